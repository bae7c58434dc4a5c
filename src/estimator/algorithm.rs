//! Every algorithm by name, with its parameters.

use std::fmt;
use std::str::FromStr;

use super::Streaming;
use super::elastic::Elastic;
use super::gk::Gk;
use super::gk_kg::GkKg;
use super::kll_gk::KllGk;
use super::linear::Linear;
use super::p2::{Markers, P2};
use super::rss::FloatRss;
use super::sampler_kll::SamplerKll;
use super::smooth::{Batched, Smoother, Smoothing};
use crate::sketch::parameters::{Arguments, Parameter, describe, parse_arguments, parse_name};
use crate::sketch::spec::KINDS;
use crate::sketch::{Sketch, SketchSpec};

/// The algorithms, by what they can do besides taking values.
pub(super) enum State {
    Stored(Sketch),
    Sampler(SamplerKll),
    Weighted(GkKg),
    Deleting(FloatRss),
    Single(Box<dyn Streaming>),
}

impl State {
    fn single(algorithm: impl Streaming + 'static) -> Self {
        Self::Single(Box::new(algorithm))
    }

    /// `None` for a stored kind, which has a richer interface.
    pub fn unstored(&mut self) -> Option<&mut dyn Streaming> {
        match self {
            Self::Stored(_) => None,
            Self::Sampler(algorithm) => Some(algorithm),
            Self::Weighted(algorithm) => Some(algorithm),
            Self::Deleting(algorithm) => Some(algorithm),
            Self::Single(algorithm) => Some(algorithm.as_mut()),
        }
    }
}

/// An algorithm that is not stored.
struct Entry {
    name: &'static str,
    parameters: &'static [Parameter],
    /// Takes the arguments, the quantiles that will be asked for, and a seed.
    build: fn(Arguments, &[f64], u64) -> State,
}

const EPSILON: Parameter = Parameter::new("epsilon", 0.001, 0.000_001, 0.25);
const K: Parameter = Parameter::new("k", 200.0, 8.0, 32_768.0);
const SMOOTHING: &[Parameter] =
    &[Parameter::new("weight", 0.05, 0.0, 0.5), Parameter::new("batch", 100.0, 1.0, 1e9)];

fn smoothed(method: Smoothing, [weight, batch]: Arguments, targets: &[f64]) -> State {
    State::single(Batched::new(Smoother::new(method, targets, weight), batch as usize))
}

static ENTRIES: [Entry; 11] = [
    Entry {
        name: "gk",
        parameters: &[EPSILON, Parameter::new("bands", 0.0, 0.0, 1.0)],
        build: |[epsilon, bands], _, _| State::single(Gk::new(epsilon, bands > 0.0)),
    },
    Entry {
        name: "gk-kg",
        parameters: &[EPSILON],
        build: |[epsilon, _], _, _| State::Weighted(GkKg::new(epsilon)),
    },
    Entry {
        name: "elastic",
        parameters: &[Parameter::new("k", 32.0, 8.0, 1_024.0)],
        build: |[k, _], _, seed| {
            State::single(Elastic::new((k as usize).next_power_of_two(), seed))
        },
    },
    Entry {
        name: "linear",
        parameters: &[Parameter::new("k", 200.0, 8.0, 4_096.0), Parameter::new("t", 2.0, 1.0, 3.0)],
        build: |[k, t], _, seed| State::single(Linear::new(k as usize, t as usize, seed)),
    },
    Entry {
        name: "kll-gk",
        parameters: &[K],
        build: |[k, _], _, seed| State::single(KllGk::new(k as usize, seed)),
    },
    Entry {
        name: "sampler",
        parameters: &[K, Parameter::new("top", 1.0, 1.0, 8.0)],
        build: |[k, top], _, seed| {
            State::Sampler(SamplerKll::new(k as usize, top as usize, 0, seed))
        },
    },
    Entry { name: "p2", parameters: &[], build: |_, targets, _| State::single(P2::new(targets)) },
    Entry {
        name: "p2-extended",
        parameters: &[],
        build: |_, targets, _| State::single(Markers::new(targets, 100)),
    },
    Entry {
        name: "ewsa",
        parameters: SMOOTHING,
        build: |arguments, targets, _| smoothed(Smoothing::Ewsa, arguments, targets),
    },
    Entry {
        name: "monotone-sa",
        parameters: SMOOTHING,
        build: |arguments, targets, _| smoothed(Smoothing::Monotone, arguments, targets),
    },
    Entry {
        name: "rss",
        parameters: &[
            Parameter::new("digits", 8.0, 1.0, 18.0),
            Parameter::new("subsets", 128.0, 8.0, 16_384.0),
        ],
        // Sketches add up only if their subsets are the same, so the seed is not the caller's.
        build: |[digits, subsets], _, _| {
            State::Deleting(FloatRss::new(digits as u32, subsets as usize, 0))
        },
    },
];

/// Any quantile algorithm with its parameters, written as text such as `kll` or `gk(epsilon=0.01)`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Algorithm(Choice);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Choice {
    Stored(SketchSpec),
    /// An index into `ENTRIES`.
    Unstored(usize, Arguments),
}

impl Algorithm {
    /// The names of all algorithms, stored kinds first.
    pub fn names() -> impl Iterator<Item = &'static str> {
        KINDS.iter().map(|kind| kind.0).chain(ENTRIES.iter().map(|entry| entry.name))
    }

    /// Every algorithm with its default parameters, stored kinds first.
    pub fn all() -> impl Iterator<Item = Self> {
        Self::names().filter_map(|name| name.parse().ok())
    }

    /// The name without parameters.
    pub fn name(&self) -> &'static str {
        match self.0 {
            Choice::Stored(spec) => KINDS[spec.0.parts().0].0,
            Choice::Unstored(index, _) => ENTRIES[index].name,
        }
    }

    /// The stored kind that this is, if it is one.
    pub fn stored(&self) -> Option<SketchSpec> {
        match self.0 {
            Choice::Stored(spec) => Some(spec),
            Choice::Unstored(..) => None,
        }
    }

    pub fn merges(&self) -> bool {
        self.stored().is_some() || matches!(self.name(), "sampler" | "rss")
    }

    /// Whether it estimates the latest values, and not all of them.
    pub fn forgets(&self) -> bool {
        matches!(self.name(), "ewsa" | "monotone-sa")
    }

    /// The values of the parameters of an algorithm that is not stored.
    #[cfg(test)]
    pub(super) fn arguments(&self) -> Option<Arguments> {
        match self.0 {
            Choice::Stored(_) => None,
            Choice::Unstored(_, arguments) => Some(arguments),
        }
    }

    /// The algorithm's state before any value.
    pub(super) fn empty_state(&self, targets: &[f64], seed: u64) -> State {
        match self.0 {
            Choice::Stored(spec) => State::Stored(Sketch::new(spec, seed)),
            Choice::Unstored(index, arguments) => (ENTRIES[index].build)(arguments, targets, seed),
        }
    }
}

impl Default for Algorithm {
    fn default() -> Self {
        Self(Choice::Stored(SketchSpec::default()))
    }
}

impl FromStr for Algorithm {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = parse_name(text);
        if let Some(index) = ENTRIES.iter().position(|entry| entry.name == name) {
            let arguments = parse_arguments(text, ENTRIES[index].parameters)?;
            Ok(Self(Choice::Unstored(index, arguments)))
        } else if Self::names().any(|known| known == name) {
            text.parse().map(Choice::Stored).map(Self)
        } else {
            let known: Vec<&str> = Self::names().collect();
            Err(format!("unknown algorithm {name:?}; choose one of {}", known.join(", ")))
        }
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Choice::Stored(spec) => spec.fmt(f),
            Choice::Unstored(index, arguments) => {
                f.pad(&describe(ENTRIES[index].name, ENTRIES[index].parameters, arguments))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_parameters_survive_a_round_trip() {
        let names: Vec<String> = Algorithm::all().map(|algorithm| algorithm.to_string()).collect();
        assert_eq!(names, Algorithm::names().collect::<Vec<_>>());
        for text in ["gk(epsilon=0.01,bands=1)", "kll(k=400,tail=0)", "ewsa(weight=0,batch=5)"] {
            assert_eq!(text.parse::<Algorithm>().unwrap().to_string(), text);
        }
    }

    #[test]
    fn a_sketch_spec_says_why_each_of_the_others_is_not_stored() {
        for Entry { name, .. } in &ENTRIES {
            let problem = name.parse::<SketchSpec>().unwrap_err();
            assert!(problem.starts_with(&format!("{name} cannot be stored: it ")), "{problem}");
        }
    }

    #[test]
    fn mistakes_are_named() {
        let problem = |text: &str| text.parse::<Algorithm>().unwrap_err();
        assert!(problem("gq").contains("gk-kg"));
        assert!(problem("gk(epsilon=2)").contains("epsilon must be"));
        assert!(problem("p2(k=3)").contains("no parameter"));
    }
}
