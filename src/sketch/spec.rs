//! Which kind of sketch to keep, with its parameters, and how that is written in settings.

use std::fmt;
use std::str::FromStr;

use super::kll::Kll;

/// A kind of sketch with its parameters, written as text such as `kll` or `kll(k=400,tail=0)`.
#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct SketchSpec(pub(super) Kind);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Kll(Kll),
}

/// A parameter's name, default and range. It takes whole numbers if its default is one.
pub(super) struct Parameter {
    name: &'static str,
    pub default: f64,
    low: f64,
    high: f64,
}

const fn parameter(name: &'static str, default: f64, low: f64, high: f64) -> Parameter {
    Parameter {
        name,
        default,
        low,
        high,
    }
}

impl Parameter {
    fn is_whole(&self) -> bool {
        self.default.fract() == 0.0
    }

    pub fn allows(&self, value: f64) -> bool {
        (self.low..=self.high).contains(&value) && (!self.is_whole() || value.fract() == 0.0)
    }
}

/// The values of a kind's parameters, in order, padded with zeros.
pub(super) type Arguments = [f64; 2];

/// Each kind's name and parameters. Its position here is its stored code.
pub(super) const KINDS: [(&str, &[Parameter]); 1] = [(
    "kll",
    &[
        parameter("k", Kll::DEFAULT.k as f64, 8.0, 32_768.0),
        parameter("tail", Kll::DEFAULT.tail as f64, 0.0, 8_192.0),
    ],
)];

/// Algorithms that follow a single stream.
const UNMERGEABLE: [&str; 11] = [
    "gk",
    "gk-kg",
    "elastic",
    "linear",
    "kll-gk",
    "sampler",
    "p2",
    "p2-extended",
    "ewsa",
    "monotone-sa",
    "rss",
];

impl Kind {
    /// The kind with a code from `KINDS` and arguments that its parameters allow.
    pub fn from_parts(_code: usize, [first, second]: Arguments) -> Self {
        Self::Kll(Kll {
            k: first as u16,
            tail: second as u16,
        })
    }

    pub fn parts(self) -> (usize, Arguments) {
        match self {
            Self::Kll(Kll { k, tail }) => (0, [k.into(), tail.into()]),
        }
    }

    pub fn defaults(code: usize) -> Arguments {
        std::array::from_fn(|index| KINDS[code].1.get(index).map_or(0.0, |known| known.default))
    }

    /// Up to this many values are stored as they are.
    #[inline]
    pub fn exact_limit(self) -> usize {
        match self {
            Self::Kll(Kll { k, tail }) => usize::from(k) + usize::from(tail),
        }
    }
}

impl Default for SketchSpec {
    fn default() -> Self {
        Self(Kind::Kll(Kll::DEFAULT))
    }
}

impl fmt::Display for SketchSpec {
    /// Leaves out the parameters if all have their defaults.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (code, arguments) = self.0.parts();
        let (name, parameters) = KINDS[code];
        if arguments == Kind::defaults(code) {
            return f.pad(name);
        }
        let settings = parameters.iter().zip(arguments);
        let settings: Vec<_> = settings
            .map(|(known, value)| format!("{}={value}", known.name))
            .collect();
        f.pad(&format!("{name}({})", settings.join(",")))
    }
}

impl FromStr for SketchSpec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lowered = text.trim().to_ascii_lowercase();
        let (name, settings) = lowered.split_once('(').unwrap_or((&lowered, ")"));
        let code = code_of(name.trim_end())?;
        let settings = settings.strip_suffix(')');
        let settings = settings.ok_or_else(|| format!("sketch {text:?} must end with `)`"))?;
        let mut arguments = Kind::defaults(code);
        let mut given = [false; 2];
        for setting in settings
            .split(',')
            .filter(|setting| !setting.trim().is_empty())
        {
            let (index, value) = parse_setting(code, setting)?;
            if std::mem::replace(&mut given[index], true) {
                return Err(format!(
                    "sketch {text:?} sets {} twice",
                    KINDS[code].1[index].name
                ));
            }
            arguments[index] = value;
        }
        Ok(Self(Kind::from_parts(code, arguments)))
    }
}

fn code_of(name: &str) -> Result<usize, String> {
    KINDS.iter().position(|kind| kind.0 == name).ok_or_else(|| {
        let problem = if UNMERGEABLE.contains(&name) {
            format!(
                "{name} cannot be stored: it follows a single stream, and stored windows must merge"
            )
        } else {
            format!("unknown sketch {name:?}")
        };
        format!(
            "{problem}; choose one of {}",
            KINDS.map(|kind| kind.0).join(", ")
        )
    })
}

/// Reads `name=value` as the index of a parameter and its value.
fn parse_setting(code: usize, setting: &str) -> Result<(usize, f64), String> {
    let (kind, parameters) = KINDS[code];
    let (name, value) = setting.split_once('=').unwrap_or((setting, ""));
    let (name, value) = (name.trim(), value.trim());
    let Some(index) = parameters.iter().position(|known| known.name == name) else {
        let known = parameters
            .iter()
            .map(|known| format!("{}={}", known.name, known.default));
        let example = known.collect::<Vec<_>>().join(",");
        return Err(format!(
            "{kind} has no parameter {name:?}; write it like {kind}({example})"
        ));
    };
    let known = &parameters[index];
    let number = value.parse().ok().filter(|&number| known.allows(number));
    number.map(|number| (index, number)).ok_or_else(|| {
        let what = if known.is_whole() {
            "a whole number"
        } else {
            "a number"
        };
        format!(
            "{kind}'s {name} must be {what} from {} to {}, not {value:?}",
            known.low, known.high
        )
    })
}

impl TryFrom<String> for SketchSpec {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<SketchSpec> for String {
    fn from(spec: SketchSpec) -> Self {
        spec.to_string()
    }
}
