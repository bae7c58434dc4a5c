//! What statsd would have sent for a series, and Carbon kept.

use crate::format::graphite::{Leaf, Measure, Statistic, TimerFigures};
use crate::model::{MetricType, Summary};

/// One of the numbers that statsd reports for a series.
#[derive(Clone, Debug, PartialEq)]
pub enum Figure {
    CounterRate,
    CounterTotal,
    /// With its name.
    Timer(String, Statistic),
    Gauge,
    SetSize,
}

impl Figure {
    pub fn leaf(&self) -> Leaf<'_> {
        match self {
            Self::CounterRate => Leaf::CounterRate,
            Self::CounterTotal => Leaf::CounterTotal,
            Self::Timer(name, _) => Leaf::Timer(name),
            Self::Gauge => Leaf::Gauge,
            Self::SetSize => Leaf::SetSize,
        }
    }

    pub fn kind(&self) -> MetricType {
        match self {
            Self::CounterRate | Self::CounterTotal => MetricType::Counter,
            Self::Timer(..) => MetricType::Timer,
            Self::Gauge => MetricType::Gauge,
            Self::SetSize => MetricType::Set,
        }
    }

    /// Whether a mean of its points would not be what its name says.
    pub fn is_percentile(&self) -> bool {
        matches!(self, Self::Timer(_, Statistic::Median | Statistic::Within(Measure::Bound, _)))
    }

    /// Whether it is a level, which part of an interval shows as fairly as the whole.
    pub fn is_level(&self) -> bool {
        use Statistic::{Lower, Mean, Std, Upper, Within};
        self.is_percentile()
            || matches!(
                self,
                Self::Gauge | Self::Timer(_, Lower | Upper | Mean | Std | Within(Measure::Mean, _))
            )
    }

    /// Its value for `summary`, which covers `seconds`: one flush, or several that Carbon rolled up.
    pub fn of(&self, summary: &Summary, seconds: i64, is_one_flush: bool) -> Option<f64> {
        match (self, summary) {
            (Self::CounterRate, Summary::Counter(counter)) => Some(counter.sum / seconds as f64),
            (Self::CounterTotal, Summary::Counter(counter)) => Some(counter.sum),
            (Self::Timer(_, statistic), Summary::Timer(timer)) => {
                TimerFigures::new(timer).value(statistic, seconds as f64)
            }
            (Self::Gauge, Summary::Gauge(gauge)) if is_one_flush => Some(gauge.last),
            (Self::Gauge, Summary::Gauge(gauge)) => gauge.totals.mean(),
            (Self::SetSize, Summary::Set(set)) => Some(set.unique()),
            _ => None,
        }
    }

    /// Its value in an interval without samples, given a gauge's last value.
    pub fn when_idle(&self, last: Option<f64>) -> Option<f64> {
        match self {
            Self::Timer(_, statistic) => TimerFigures::IDLE.value(statistic, 1.0),
            Self::Gauge => last,
            Self::CounterRate | Self::CounterTotal | Self::SetSize => Some(0.0),
        }
    }
}
