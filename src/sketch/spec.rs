//! Which kind of sketch to keep, with its parameters, and how that is written in settings.

use std::fmt;
use std::str::FromStr;

use super::kll::Kll;
use super::parameters::{Parameter, describe, parse_arguments, parse_name};

/// A kind of sketch with its parameters, written as text such as `kll` or `kll(k=400,tail=0)`.
#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct SketchSpec(pub(super) Kind);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Kll(Kll),
}

/// The values of a kind's parameters, in order, padded with zeros.
pub(super) type Arguments = [f64; 2];

/// Each kind's name and parameters. Its position here is its stored code.
pub(super) const KINDS: [(&str, &[Parameter]); 1] = [(
    "kll",
    &[
        Parameter::new("k", Kll::DEFAULT.k as f64, 8.0, 32_768.0),
        Parameter::new("tail", Kll::DEFAULT.tail as f64, 0.0, 8_192.0),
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
        f.pad(&describe(name, parameters, &arguments))
    }
}

impl FromStr for SketchSpec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let code = code_of(&parse_name(text))?;
        let parsed = parse_arguments(text, KINDS[code].1)?;
        let mut arguments = Arguments::default();
        arguments[..parsed.len()].copy_from_slice(&parsed);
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
