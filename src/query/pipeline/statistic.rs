//! The operators that turn a window into numbers.

use super::coverage::Coverage;
use crate::model::{Aggregate, MetricType, Timer, Window};
use crate::sketch::{Estimate, View};

/// Three standard errors of the HyperLogLog that counts a large set.
const LARGE_SET_ERROR: f64 = 0.025;

#[derive(Clone, Debug, PartialEq)]
pub enum Statistic {
    Quantiles(Vec<f64>),
    Ranks(Vec<f64>),
    /// The upper edges of all bins but the last.
    Histogram(Vec<f64>),
    TrimmedMean(f64, f64),
    Count,
    Sum,
    Mean,
    Min,
    Max,
    Stddev,
    Rate,
    Last,
    Unique,
}

/// The statistics that take no numbers.
const PLAIN: [(&str, Statistic); 9] = [
    ("count", Statistic::Count),
    ("sum", Statistic::Sum),
    ("mean", Statistic::Mean),
    ("min", Statistic::Min),
    ("max", Statistic::Max),
    ("stddev", Statistic::Stddev),
    ("rate", Statistic::Rate),
    ("last", Statistic::Last),
    ("unique", Statistic::Unique),
];

impl Statistic {
    pub fn plain(name: &str) -> Option<Self> {
        PLAIN.into_iter().find(|plain| plain.0 == name).map(|plain| plain.1)
    }

    /// What a pipeline that ends without a statistic gives.
    pub fn usual(kind: MetricType) -> Self {
        match kind {
            MetricType::Timer => Self::Quantiles(vec![0.5, 0.9, 0.99]),
            MetricType::Counter => Self::Sum,
            MetricType::Gauge => Self::Last,
            MetricType::Set => Self::Unique,
        }
    }

    pub fn serves(&self, kind: MetricType) -> bool {
        use MetricType::{Counter, Gauge, Set, Timer};
        match self {
            Self::Count => true,
            Self::Sum | Self::Rate => matches!(kind, Timer | Counter),
            Self::Mean | Self::Min | Self::Max | Self::Stddev => matches!(kind, Timer | Gauge),
            Self::Last => kind == Gauge,
            Self::Unique => kind == Set,
            _ => kind == Timer,
        }
    }

    /// Whether it counts or totals, and so is 0 for a time without values.
    pub fn is_zero_when_idle(&self) -> bool {
        matches!(self, Self::Count | Self::Sum | Self::Rate | Self::Unique | Self::Histogram(_))
    }

    /// Whether its answers come from a timer's sketch.
    pub fn uses_sketch(&self) -> bool {
        !PLAIN.iter().any(|plain| plain.1 == *self)
    }

    /// The `stat` of each number that [`Self::measure`] gives.
    pub fn names(&self) -> Vec<String> {
        let numbered = |prefix: &str, number: f64| {
            let mut buffer = ryu_js::Buffer::new();
            format!("{prefix}{}", if number.is_finite() { buffer.format(number) } else { "inf" })
        };
        match self {
            Self::Quantiles(fractions) => fractions
                .iter()
                .map(|fraction| numbered("p", (fraction * 1e14).round() / 1e12))
                .collect(),
            Self::Ranks(values) => values.iter().map(|&value| numbered("rank_", value)).collect(),
            Self::Histogram(edges) => {
                edges.iter().chain([&f64::INFINITY]).map(|&edge| numbered("bin_", edge)).collect()
            }
            Self::TrimmedMean(..) => vec!["trimmed_mean".to_owned()],
            _ => PLAIN.iter().filter(|plain| plain.1 == *self).map(|p| p.0.to_owned()).collect(),
        }
    }

    /// Appends one answer for each name, or none if the window has nothing to measure.
    pub fn measure(&self, window: &Window, coverage: &Coverage, out: &mut Vec<Estimate>) {
        match &window.aggregate {
            Aggregate::Timer(timer) if self.uses_sketch() => self.measure_sketch(timer, out),
            Aggregate::Set(set) if *self == Self::Unique && !set.is_exact() => {
                let value = set.unique();
                let margin = (value * LARGE_SET_ERROR).ceil();
                out.push(Estimate { value, bounds: Some((value - margin, value + margin)) });
            }
            _ => out.extend(self.exact_value(window, coverage).map(Estimate::exact)),
        }
    }

    fn exact_value(&self, window: &Window, coverage: &Coverage) -> Option<f64> {
        let seconds = || coverage.seconds_of(window);
        match (self, &window.aggregate) {
            (Self::Count, aggregate) => Some(aggregate.count()),
            (Self::Sum, Aggregate::Counter(counter)) => Some(counter.sum),
            (Self::Sum, Aggregate::Timer(timer)) => Some(timer.weighted.sum),
            (Self::Rate, Aggregate::Counter(counter)) => Some(counter.sum / seconds()),
            (Self::Rate, Aggregate::Timer(timer)) => Some(timer.weighted.count / seconds()),
            (Self::Mean, Aggregate::Timer(timer)) => timer.weighted.mean(),
            (Self::Mean, Aggregate::Gauge(gauge)) => gauge.totals.mean(),
            (Self::Stddev, Aggregate::Timer(timer)) => timer.weighted.stddev(),
            (Self::Stddev, Aggregate::Gauge(gauge)) => gauge.totals.stddev(),
            (Self::Min, Aggregate::Timer(timer)) => timer.sketch.min(),
            (Self::Min, Aggregate::Gauge(gauge)) => Some(gauge.min),
            (Self::Max, Aggregate::Timer(timer)) => timer.sketch.max(),
            (Self::Max, Aggregate::Gauge(gauge)) => Some(gauge.max),
            (Self::Last, Aggregate::Gauge(gauge)) => Some(gauge.last),
            (Self::Unique, Aggregate::Set(set)) => Some(set.unique()),
            _ => None,
        }
    }

    fn measure_sketch(&self, timer: &Timer, out: &mut Vec<Estimate>) {
        if let Self::Quantiles(fractions) = self
            && let [fraction] = fractions[..]
        {
            return out.extend(timer.sketch.quantile(fraction));
        }
        let view = timer.sketch.view();
        match self {
            Self::Quantiles(fractions) => {
                out.extend(fractions.iter().map_while(|&q| view.quantile(q)))
            }
            Self::Ranks(values) => {
                let rank = |&at| Estimate { value: view.rank(at), bounds: view.rank_bounds(at) };
                out.extend(values.iter().map(rank));
            }
            Self::Histogram(edges) => count_bins(&view, edges, timer.weighted.count, out),
            &Self::TrimmedMean(low, high) => {
                let bounds = view.trimmed_mean_bounds(low, high);
                out.extend(view.trimmed_mean(low, high).map(|value| Estimate { value, bounds }));
            }
            _ => {}
        }
    }

    /// Whether any answer is over `threshold`. A sketch can often tell without computing the quantile.
    pub fn exceeds(&self, window: &Window, coverage: &Coverage, threshold: f64) -> bool {
        if let (Self::Quantiles(fractions), Aggregate::Timer(timer)) = (self, &window.aggregate) {
            let highest = fractions.iter().copied().fold(0.0, f64::max);
            return timer.sketch.quantile_exceeds(highest, threshold);
        }
        let mut answers = Vec::new();
        self.measure(window, coverage, &mut answers);
        answers.iter().any(|answer| answer.value > threshold)
    }
}

/// Appends counts that add up to `total`, and are whole where the weights can have been.
fn count_bins(view: &View, edges: &[f64], total: f64, out: &mut Vec<Estimate>) {
    let is_exact = view.is_exact();
    let is_whole_estimate = !is_exact && total.fract() == 0.0;
    let weight_of = |fraction: f64, round: fn(f64) -> f64| {
        let weight = fraction * total;
        if (weight - weight.round()).abs() <= total * 1e-12 {
            weight.round().min(total)
        } else if is_whole_estimate {
            round(weight).min(total)
        } else {
            weight
        }
    };
    // The weight up to the previous edge, and its bounds.
    let (mut counted, mut before) = (0.0, Some((0.0, 0.0)));
    for &edge in edges.iter().chain([&f64::MAX]) {
        let through = if edge == f64::MAX { total } else { weight_of(view.rank(edge), f64::round) };
        let through = through.max(counted);
        let value = through - counted;
        counted = through;
        if is_exact {
            out.push(Estimate::exact(value));
            continue;
        }
        let after = (view.rank_bounds(edge))
            .map(|(lower, upper)| (weight_of(lower, f64::floor), weight_of(upper, f64::ceil)));
        let bounds = before.zip(after).map(|(before, after)| {
            ((after.0 - before.1).max(0.0).min(value), (after.1 - before.0).max(value))
        });
        out.push(Estimate { value, bounds });
        before = after;
    }
}
