//! The `[ingest]` table of the config file.

use std::str::FromStr;
use std::time::Duration;

use bytesize::ByteSize;
use serde::Deserialize;

use super::SignalRule;
use crate::base::Micros;
use crate::model::{Dialect, Pattern, Selector};
use crate::sketch::SketchSpec;

/// How lines become windows. `config/sketchd.toml` explains each setting.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[allow(missing_docs, reason = "the example config documents them")]
pub struct Settings {
    #[serde(with = "humantime_serde")]
    pub flush_interval: Duration,
    pub dialect: Dialect,
    pub sketches: Vec<SketchRule>,
    pub signals: Vec<SignalRule>,
    pub drop_series: Vec<Selector>,
    pub drop_tags: Vec<DropTags>,
    pub max_series: usize,
    pub max_memory: ByteSize,
    pub max_unwritten: ByteSize,
    #[serde(with = "humantime_serde")]
    pub forget_series_after: Duration,
    #[serde(with = "humantime_serde")]
    pub max_future: Duration,
    /// After this many flushes without an update, a change to a gauge starts from zero.
    /// It follows the backends' delete options.
    #[serde(skip)]
    pub gauge_lifetime_flushes: Option<u32>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            flush_interval: Duration::from_secs(10),
            dialect: Dialect::default(),
            sketches: Vec::new(),
            signals: Vec::new(),
            drop_series: Vec::new(),
            drop_tags: Vec::new(),
            max_series: 2_000_000,
            max_memory: ByteSize::gib(1),
            max_unwritten: ByteSize::mib(512),
            forget_series_after: Duration::from_secs(300),
            max_future: Duration::from_secs(3600),
            gauge_lifetime_flushes: None,
        }
    }
}

impl Settings {
    /// The moment before which a gauge that was last set has lapsed by `now`.
    pub fn gauges_lapsed_before(&self, now: Micros) -> Micros {
        let Some(flushes) = self.gauge_lifetime_flushes else { return Micros(0) };
        let earlier_flushes = self.flush_interval.saturating_mul(flushes - 1);
        now.align_down(self.flush_interval.into()) - earlier_flushes.into()
    }
}

/// The kind of sketch for some timers, written as `api.*=ddsketch(alpha=0.01)`.
#[derive(Clone, Debug)]
pub struct SketchRule {
    pub series: Selector,
    pub spec: SketchSpec,
}

impl FromStr for SketchRule {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Both tag filters and parameters hold `=`. The kind follows the last one before the parameters.
        let has_parameters = text.trim_end().ends_with(')');
        let end = text.rfind('(').filter(|_| has_parameters).unwrap_or(text.len());
        let split = text[..end]
            .rfind('=')
            .ok_or_else(|| format!("{text:?} is not PATTERN=KIND, as in api.*=req"))?;
        Ok(Self {
            series: text[..split].trim().parse::<Selector>().map_err(|error| error.to_string())?,
            spec: text[split + 1..].trim().parse()?,
        })
    }
}

crate::base::deserialize_from_str!(SketchRule);

/// Tags to remove, so that series which differ only in them become one.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DropTags {
    /// The series that the rule applies to. Unset, all of them.
    pub series: Option<Selector>,
    pub keys: Pattern,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sketch_rule_splits_before_the_kind() {
        let rule: SketchRule = "(a|b).*;env=prod=kll(k=400,tail=0)".parse().unwrap();
        assert_eq!(
            (rule.series.name.to_string(), rule.series.filters.len()),
            ("(a|b).*".into(), 1)
        );
        assert_eq!(rule.spec, "kll(k=400,tail=0)".parse().unwrap());
        assert!("api.*".parse::<SketchRule>().unwrap_err().contains("PATTERN=KIND"));
    }
}
