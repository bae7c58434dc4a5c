//! Every algorithm by name, with its parameters and what it promises.

use std::fmt;
use std::str::FromStr;

use super::elastic::Elastic;
use super::gk::Gk;
use super::gk_kg::GkKg;
use super::instance::{Estimator, State};
use super::kll_gk::KllGk;
use super::linear::Linear;
use super::p2::{Markers, P2};
use super::ranks::{exact_quantile, rank_error};
use super::rss::FloatRss;
use super::sampler_kll::SamplerKll;
use super::smooth::{Batched, Smoother, Smoothing};
use crate::sketch::parameters::{Parameter, describe, parse_arguments, parse_name};
use crate::sketch::spec::KINDS;
use crate::sketch::{Estimate, Sketch, SketchSpec};

/// What an algorithm promises about an estimate of the `q` quantile.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(not(test), allow(dead_code, reason = "the property suite holds each algorithm to it"))]
pub enum Guarantee {
    /// Nothing.
    None,
    /// The truth is within the estimate's own bounds, if it has any, 99% of the time.
    OwnBounds,
    /// The rank error is never more than this.
    CertainRank(f64),
    /// The rank error is at most this 99% of the time.
    LikelyRank(f64),
    /// The rank error is at most this share of `1 - q`, 99% of the time.
    LikelyTailRank(f64),
    /// The rank error is at most `rank` 99% of the time, once values are rounded towards zero by up to `rounding`.
    LikelyRoundedRank {
        /// A share of all values.
        rank: f64,
        /// A share of the value.
        rounding: f64,
    },
}

#[cfg_attr(not(test), allow(dead_code, reason = "the property suite holds each algorithm to it"))]
impl Guarantee {
    /// Whether an estimate of the `q` quantile of `sorted` is as good as promised.
    pub fn holds(self, sorted: &[f64], q: f64, estimate: Estimate) -> bool {
        let within = |allowed: f64| rank_error(sorted, q, estimate.value) <= allowed + 1e-12;
        match self {
            Self::None => true,
            Self::OwnBounds => estimate
                .bounds
                .is_none_or(|(lower, upper)| (lower..=upper).contains(&exact_quantile(sorted, q))),
            Self::CertainRank(epsilon) | Self::LikelyRank(epsilon) => within(epsilon),
            Self::LikelyTailRank(epsilon) => within(epsilon * (1.0 - q)),
            Self::LikelyRoundedRank { rank, rounding } => {
                let [low, high] = [q - rank, q + rank].map(|q| exact_quantile(sorted, q));
                let leeway = |value: f64| value.abs().max(f64::MIN_POSITIVE) * rounding;
                (low - leeway(low)..=high + leeway(high)).contains(&estimate.value)
            }
        }
    }
}

/// The values of an algorithm's parameters, in order, padded with zeros.
type Arguments = [f64; 2];

/// An algorithm that is not stored.
struct Entry {
    name: &'static str,
    parameters: &'static [Parameter],
    /// Takes the arguments, the quantiles that will be asked for, and a seed.
    build: fn(Arguments, &[f64], u64) -> State,
    #[cfg_attr(
        not(test),
        allow(dead_code, reason = "the property suite holds each algorithm to it")
    )]
    guarantee: fn(Arguments) -> Guarantee,
    why_not_stored: &'static str,
}

const EPSILON: Parameter = Parameter::new("epsilon", 0.001, 0.000_001, 0.25);
const K: Parameter = Parameter::new("k", 200.0, 8.0, 32_768.0);
const SMOOTHING: &[Parameter] =
    &[Parameter::new("weight", 0.05, 0.0, 0.5), Parameter::new("batch", 100.0, 1.0, 1e9)];

const NO_MERGE: &str = "it follows a single stream and cannot merge, as stored windows must";
const A_SIGNAL: &str = "it follows a single stream and cannot merge, as stored windows must (it runs as a live signal instead)";

fn smoothed(method: Smoothing, [weight, batch]: Arguments, targets: &[f64]) -> State {
    State::single(Batched::new(Smoother::new(method, targets, weight), batch as usize))
}

// The papers prove the likely errors only up to large constants. These are measured, with room to spare.
static ENTRIES: [Entry; 11] = [
    Entry {
        name: "gk",
        parameters: &[EPSILON, Parameter::new("bands", 0.0, 0.0, 1.0)],
        build: |[epsilon, bands], _, _| State::single(Gk::new(epsilon, bands > 0.0)),
        guarantee: |[epsilon, _]| Guarantee::CertainRank(epsilon),
        why_not_stored: NO_MERGE,
    },
    Entry {
        name: "gk-kg",
        parameters: &[EPSILON],
        build: |[epsilon, _], _, _| State::Weighted(GkKg::new(epsilon)),
        guarantee: |[epsilon, _]| Guarantee::CertainRank(epsilon),
        why_not_stored: NO_MERGE,
    },
    Entry {
        name: "elastic",
        parameters: &[Parameter::new("k", 32.0, 8.0, 1_024.0)],
        build: |[k, _], _, seed| {
            State::single(Elastic::new((k as usize).next_power_of_two(), seed))
        },
        guarantee: |[k, _]| Guarantee::LikelyTailRank(1.5 / k),
        why_not_stored: NO_MERGE,
    },
    Entry {
        name: "linear",
        parameters: &[Parameter::new("k", 200.0, 8.0, 4_096.0), Parameter::new("t", 2.0, 1.0, 3.0)],
        build: |[k, t], _, seed| State::single(Linear::new(k as usize, t as usize, seed)),
        guarantee: |_| Guarantee::None,
        why_not_stored: NO_MERGE,
    },
    Entry {
        name: "kll-gk",
        parameters: &[K],
        build: |[k, _], _, seed| State::single(KllGk::new(k as usize, seed)),
        guarantee: |[k, _]| Guarantee::LikelyRank(2.5 / k),
        why_not_stored: NO_MERGE,
    },
    Entry {
        name: "sampler",
        parameters: &[K, Parameter::new("top", 1.0, 1.0, 8.0)],
        build: |[k, top], _, seed| {
            State::Sampler(SamplerKll::new(k as usize, top as usize, 0, seed))
        },
        guarantee: |[k, _]| Guarantee::LikelyRank(3.5 / k),
        why_not_stored: "it is kll for a single very long stream, and kll is what stored windows merge in",
    },
    Entry {
        name: "p2",
        parameters: &[],
        build: |_, targets, _| State::single(P2::new(targets)),
        guarantee: |_| Guarantee::None,
        why_not_stored: NO_MERGE,
    },
    Entry {
        name: "p2-extended",
        parameters: &[],
        build: |_, targets, _| State::single(Markers::new(targets, 100)),
        guarantee: |_| Guarantee::None,
        why_not_stored: A_SIGNAL,
    },
    Entry {
        name: "ewsa",
        parameters: SMOOTHING,
        build: |arguments, targets, _| smoothed(Smoothing::Ewsa, arguments, targets),
        guarantee: |_| Guarantee::None,
        why_not_stored: A_SIGNAL,
    },
    Entry {
        name: "monotone-sa",
        parameters: SMOOTHING,
        build: |arguments, targets, _| smoothed(Smoothing::Monotone, arguments, targets),
        guarantee: |_| Guarantee::None,
        why_not_stored: A_SIGNAL,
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
        guarantee: |[digits, subsets]| Guarantee::LikelyRoundedRank {
            rank: 1.0 / subsets.sqrt(),
            rounding: (-digits).exp2(),
        },
        why_not_stored: "it is a large table of a single stream's inserts and deletes, too costly to merge for each window (it runs as a live signal instead)",
    },
];

/// Why the algorithm of this name cannot be a stored kind. `None` if it is one, or is unknown.
pub fn why_not_stored(name: &str) -> Option<&'static str> {
    ENTRIES.iter().find(|entry| entry.name == name).map(|entry| entry.why_not_stored)
}

/// Any quantile algorithm with its parameters, written as text such as `kll` or `gk(epsilon=0.01)`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Algorithm(Choice);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Choice {
    Stored(SketchSpec),
    /// An index into `ENTRIES`.
    Stream(usize, Arguments),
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
            Choice::Stream(index, _) => ENTRIES[index].name,
        }
    }

    /// The stored kind that this is, if it is one.
    pub fn stored(&self) -> Option<SketchSpec> {
        match self.0 {
            Choice::Stored(spec) => Some(spec),
            Choice::Stream(..) => None,
        }
    }

    /// Whether estimators of this algorithm can be merged.
    pub fn merges(&self) -> bool {
        self.stored().is_some() || matches!(self.name(), "sampler" | "rss")
    }

    /// Whether it estimates the latest values, and not all of them.
    pub fn forgets(&self) -> bool {
        matches!(self.name(), "ewsa" | "monotone-sa")
    }

    /// Whether a higher quantile can get a lower estimate.
    #[cfg(test)]
    pub fn may_cross(&self) -> bool {
        matches!(self.name(), "p2" | "ewsa")
    }

    /// What it promises.
    #[cfg(test)]
    pub fn guarantee(&self) -> Guarantee {
        match self.0 {
            Choice::Stored(_) => Guarantee::OwnBounds,
            Choice::Stream(index, arguments) => (ENTRIES[index].guarantee)(arguments),
        }
    }

    /// An empty estimator. P² and the smoothers follow only `targets`, and interpolate other quantiles.
    pub fn build(&self, targets: &[f64], seed: u64) -> Estimator {
        let state = match self.0 {
            Choice::Stored(spec) => State::Stored(Sketch::new(spec, seed)),
            Choice::Stream(index, arguments) => (ENTRIES[index].build)(arguments, targets, seed),
        };
        Estimator::new(*self, state)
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
            let parsed = parse_arguments(text, ENTRIES[index].parameters)?;
            let arguments = std::array::from_fn(|at| parsed.get(at).copied().unwrap_or(0.0));
            Ok(Self(Choice::Stream(index, arguments)))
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
            Choice::Stream(index, arguments) => {
                f.pad(&describe(ENTRIES[index].name, ENTRIES[index].parameters, &arguments))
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
    fn mistakes_are_named() {
        let problem = |text: &str| text.parse::<Algorithm>().unwrap_err();
        assert!(problem("gq").contains("gk-kg"));
        assert!(problem("gk(epsilon=2)").contains("epsilon must be"));
        assert!(problem("p2(k=3)").contains("no parameter"));
    }
}
