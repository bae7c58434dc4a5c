//! Which kind of sketch to keep, with its parameters, and how that is written in settings.

use std::fmt;
use std::str::FromStr;

use super::kll::Kll;
use super::levels::Policy;
use super::parameters::{Arguments, Parameter, defaults, describe, parse_arguments, parse_name};
use super::req::Req;

/// A kind of sketch with its parameters, written as text such as `kll` or `kll(k=400,tail=0)`.
#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct SketchSpec(pub(crate) Kind);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Kll(Kll),
    DdSketch { alpha: f64, bins: u32 },
    Req(Req),
    TDigest { compression: u16 },
    Moments { k: u8 },
    Iq { levels: u16 },
    Exact { limit: u32 },
}

/// Each kind's name and parameters. Its position here is its stored code.
pub(crate) const KINDS: [(&str, &[Parameter]); 7] = [
    (
        "kll",
        &[
            Parameter::new("k", Kll::DEFAULT.k as f64, 8.0, 32_768.0),
            Parameter::new("tail", Kll::DEFAULT.tail as f64, 0.0, 8_192.0),
        ],
    ),
    (
        "ddsketch",
        &[
            Parameter::new("alpha", 0.01, 0.0001, 0.25),
            Parameter::new("bins", 2_048.0, 64.0, 262_144.0),
        ],
    ),
    ("req", &[Parameter::new("k", 12.0, 4.0, 1_024.0)]),
    ("tdigest", &[Parameter::new("compression", 100.0, 10.0, 5_000.0)]),
    ("moments", &[Parameter::new("k", 10.0, 2.0, 15.0)]),
    ("iq", &[Parameter::new("levels", 41.0, 5.0, 1_000.0)]),
    ("exact", &[Parameter::new("limit", 100_000.0, 1.0, 10_000_000.0)]),
];

impl Kind {
    /// The kind with a code from `KINDS` and arguments that its parameters allow.
    pub fn from_parts(code: usize, [first, second]: Arguments) -> Self {
        match code {
            0 => Self::Kll(Kll { k: first as u16, tail: second as u16 }),
            1 => Self::DdSketch { alpha: first, bins: second as u32 },
            2 => Self::Req(Req { k: first as u16 }),
            3 => Self::TDigest { compression: first as u16 },
            4 => Self::Moments { k: first as u8 },
            5 => Self::Iq { levels: first as u16 },
            _ => Self::Exact { limit: first as u32 },
        }
    }

    pub fn parts(self) -> (usize, Arguments) {
        match self {
            Self::Kll(Kll { k, tail }) => (0, [k.into(), tail.into()]),
            Self::DdSketch { alpha, bins } => (1, [alpha, bins.into()]),
            Self::Req(Req { k }) => (2, [k.into(), 0.0]),
            Self::TDigest { compression } => (3, [compression.into(), 0.0]),
            Self::Moments { k } => (4, [k.into(), 0.0]),
            Self::Iq { levels } => (5, [levels.into(), 0.0]),
            Self::Exact { limit } => (6, [limit.into(), 0.0]),
        }
    }

    pub fn defaults(code: usize) -> Arguments {
        defaults(KINDS[code].1)
    }

    /// Up to this many values are stored as they are.
    #[inline]
    pub fn exact_limit(self) -> usize {
        match self {
            Self::Kll(kll) => kll.capacity(0, 0),
            Self::Req(req) => req.capacity(0, 0),
            Self::DdSketch { .. } | Self::Moments { .. } => 64,
            Self::TDigest { compression } => compression.into(),
            Self::Iq { levels } => levels.into(),
            Self::Exact { limit } => limit as usize,
        }
    }

    /// Whether the kind guarantees anything about its answers.
    pub fn has_bounds(self) -> bool {
        !matches!(self, Self::TDigest { .. } | Self::Moments { .. } | Self::Iq { .. })
    }
}

impl SketchSpec {
    /// Every kind, with its default parameters.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..KINDS.len()).map(|code| Self(Kind::from_parts(code, Kind::defaults(code))))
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
        f.pad(&describe(name, parameters, arguments))
    }
}

impl FromStr for SketchSpec {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let code = code_of(&parse_name(text))?;
        Ok(Self(Kind::from_parts(code, parse_arguments(text, KINDS[code].1)?)))
    }
}

fn code_of(name: &str) -> Result<usize, String> {
    KINDS.iter().position(|kind| kind.0 == name).ok_or_else(|| {
        let problem = match why_not_stored(name) {
            Some(reason) => format!("{name} cannot be stored: {reason}"),
            None => format!("unknown sketch {name:?}"),
        };
        format!("{problem}; choose one of {}", KINDS.map(|kind| kind.0).join(", "))
    })
}

/// Why one of the `estimator` folder's algorithms cannot be stored. `None` for any other name.
fn why_not_stored(name: &str) -> Option<&'static str> {
    Some(match name {
        "gk" | "gk-kg" | "elastic" | "linear" | "kll-gk" | "p2" => {
            "it follows a single stream and cannot merge, as stored windows must"
        }
        "p2-extended" | "ewsa" | "monotone-sa" => {
            "it follows a single stream and cannot merge, as stored windows must (it runs as a live signal instead)"
        }
        "sampler" => {
            "it is kll for a single very long stream, and kll is what stored windows merge in"
        }
        "rss" => {
            "it is a large table of a single stream's inserts and deletes, too costly to merge for each window (it runs as a live signal instead)"
        }
        _ => return None,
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
