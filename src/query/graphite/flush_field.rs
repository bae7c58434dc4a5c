//! What statsd would have sent for a series, and Carbon kept.

use crate::base::Seconds;
use crate::format::graphite::{Leaf, PercentileField, TimerField, TimerValues};
use crate::model::{Aggregate, MetricType};

/// One of the numbers that statsd reports for a series.
#[derive(Clone, Debug, PartialEq)]
pub enum FlushField {
    CounterRate,
    CounterTotal,
    /// A timer's field, with its name.
    Timer(String, TimerField),
    Gauge,
    SetSize,
}

impl FlushField {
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
        matches!(
            self,
            Self::Timer(_, TimerField::Median | TimerField::Within(PercentileField::Bound, _))
        )
    }

    /// Whether it is a level, which part of an interval shows as fairly as the whole.
    pub fn is_level(&self) -> bool {
        use TimerField::{Lower, Mean, Std, Upper, Within};
        self.is_percentile()
            || matches!(
                self,
                Self::Gauge
                    | Self::Timer(_, Lower | Upper | Mean | Std | Within(PercentileField::Mean, _))
            )
    }

    /// Its value for `aggregate`, which covers `seconds`: one flush, or several that Carbon rolled up.
    pub fn of(&self, aggregate: &Aggregate, seconds: Seconds, is_one_flush: bool) -> Option<f64> {
        match (self, aggregate) {
            (Self::CounterRate, Aggregate::Counter(counter)) => Some(counter.sum / seconds as f64),
            (Self::CounterTotal, Aggregate::Counter(counter)) => Some(counter.sum),
            (Self::Timer(_, field), Aggregate::Timer(timer)) => {
                TimerValues::new(timer).value(field, seconds as f64)
            }
            (Self::Gauge, Aggregate::Gauge(gauge)) if is_one_flush => Some(gauge.last),
            (Self::Gauge, Aggregate::Gauge(gauge)) => gauge.totals.mean(),
            (Self::SetSize, Aggregate::Set(set)) => Some(set.unique()),
            _ => None,
        }
    }

    /// Its value in an interval without samples, given a gauge's last value.
    pub fn when_idle(&self, last: Option<f64>) -> Option<f64> {
        match self {
            Self::Timer(_, field) => TimerValues::IDLE.value(field, 1.0),
            Self::Gauge => last,
            Self::CounterRate | Self::CounterTotal | Self::SetSize => Some(0.0),
        }
    }
}
