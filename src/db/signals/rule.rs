//! One `[[ingest.signals]]` table of the config file. `docs/signals.md` explains each setting.

use std::time::Duration;

use serde::Deserialize;

use crate::estimator::Smoothing;
use crate::model::Selector;

const DAY: Duration = Duration::from_secs(86_400);
const MAX_PERCENTILES: usize = 16;

/// Which timers get which signal.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Written")]
pub struct SignalRule {
    pub(in crate::db) series: Selector,
    pub(super) kind: Kind,
    pub(super) quantiles: Vec<f64>,
    /// The name of each quantile, such as `p99_9`.
    pub(super) labels: Vec<String>,
    pub(super) max_series: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Smooth { method: Smoothing, weight: f64 },
    Changes { false_alarms: f64 },
    Ages { max_age: Duration, min_open: u32 },
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum KindName {
    Ewsa,
    MonotoneSa,
    P2Extended,
    Rss,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    series: Selector,
    kind: KindName,
    percentiles: Option<Vec<f64>>,
    weight: Option<f64>,
    false_alarms: Option<f64>,
    #[serde(default, with = "humantime_serde")]
    max_age: Option<Duration>,
    min_open: Option<u32>,
    max_series: Option<usize>,
}

fn require(holds: bool, problem: &'static str) -> Result<(), &'static str> {
    holds.then_some(()).ok_or(problem)
}

impl Written {
    /// Takes the settings that belong to the kind.
    fn take_kind(&mut self) -> Result<Kind, &'static str> {
        let method = match self.kind {
            KindName::Ewsa => Smoothing::Ewsa,
            KindName::MonotoneSa => Smoothing::Monotone,
            KindName::P2Extended => {
                let false_alarms = self.false_alarms.take().unwrap_or(1e-6);
                require(
                    false_alarms > 0.0 && false_alarms <= 0.1,
                    "false_alarms must be over 0 and at most 0.1",
                )?;
                require(self.percentiles.is_none(), "p2-extended learns its own percentiles")?;
                return Ok(Kind::Changes { false_alarms });
            }
            KindName::Rss => {
                let max_age = self.max_age.take().unwrap_or(DAY);
                require(
                    (DAY / 24..=DAY * 90).contains(&max_age),
                    "max_age must be from 1h to 90d",
                )?;
                return Ok(Kind::Ages { max_age, min_open: self.min_open.take().unwrap_or(0) });
            }
        };
        let weight = self.weight.take().unwrap_or(0.05);
        require(weight > 0.0 && weight <= 0.5, "weight must be over 0 and at most 0.5")?;
        Ok(Kind::Smooth { method, weight })
    }
}

impl TryFrom<Written> for SignalRule {
    type Error = &'static str;

    fn try_from(mut written: Written) -> Result<Self, Self::Error> {
        let kind = written.take_kind()?;
        require(written.weight.is_none(), "weight is a setting of ewsa and monotone-sa only")?;
        require(written.false_alarms.is_none(), "false_alarms is a setting of p2-extended only")?;
        require(
            written.max_age.is_none() && written.min_open.is_none(),
            "max_age and min_open are settings of rss only",
        )?;

        let mut percentiles = written.percentiles.unwrap_or_else(|| vec![50.0, 90.0, 99.0]);
        percentiles.sort_by(f64::total_cmp);
        percentiles.dedup();
        require(
            (1..=MAX_PERCENTILES).contains(&percentiles.len()),
            "list from 1 to 16 percentiles",
        )?;
        let is_allowed =
            |&p: &f64| p > 0.0 && (p < 100.0 || p == 100.0 && matches!(kind, Kind::Ages { .. }));
        require(
            percentiles.iter().all(is_allowed),
            "percentiles must be over 0 and under 100; only rss takes 100",
        )?;

        let max_series = written.max_series.unwrap_or(1_000);
        require((1..=1_000_000).contains(&max_series), "max_series must be from 1 to 1000000")?;
        Ok(Self {
            series: written.series,
            kind,
            quantiles: percentiles.iter().map(|p| p / 100.0).collect(),
            labels: percentiles.iter().map(|p| format!("p{p}").replace('.', "_")).collect(),
            max_series,
        })
    }
}
