//! The samples of one series in one range, and Prometheus's arithmetic on them.

use super::histogram::Histogram;
use super::series::Value;
use super::spans::Interval;
use super::statistic::{mean, sum};
use crate::base::Millis;

/// All samples of a series, laid out so that those of any range are slices.
#[derive(Default)]
pub struct Columns<'s> {
    times: Vec<Millis>,
    values: Vec<&'s Value>,
    floats: Vec<f64>,
    histograms: Vec<&'s Histogram>,
    /// For each sample, and for the end, how many floats come before it.
    floats_before: Vec<usize>,
}

impl<'s> Columns<'s> {
    pub const BYTES_PER_SAMPLE: usize = 4 * size_of::<f64>();

    pub fn new(times: &[Millis], points: &'s [Option<Value>]) -> Self {
        let mut columns = Self { floats_before: vec![0], ..Self::default() };
        for (&time, point) in times.iter().zip(points) {
            let Some(value) = point else { continue };
            columns.times.push(time);
            columns.values.push(value);
            columns.floats.extend(value.float());
            columns.histograms.extend(value.histogram());
            columns.floats_before.push(columns.floats.len());
        }
        columns
    }

    pub fn within(&self, interval: Interval) -> Samples<'_> {
        let [first, end] =
            [interval.from, interval.to].map(|edge| self.times.partition_point(|&it| it <= edge));
        let (first_float, end_float) = (self.floats_before[first], self.floats_before[end]);
        Samples {
            times: &self.times[first..end],
            values: &self.values[first..end],
            floats: &self.floats[first_float..end_float],
            histograms: &self.histograms[first - first_float..end - end_float],
        }
    }
}

/// Samples in order of time.
#[derive(Clone, Copy)]
pub struct Samples<'s> {
    pub times: &'s [Millis],
    pub values: &'s [&'s Value],
    /// The values again, by type.
    pub floats: &'s [f64],
    pub histograms: &'s [&'s Histogram],
}

/// One of the functions that measure how far a series moved.
#[derive(Clone, Copy)]
pub struct Change {
    /// Whether a fall is a restart from zero.
    is_counter: bool,
    is_per_second: bool,
    /// Whether only the last two samples count. Otherwise the change is extrapolated to the whole range.
    is_of_last_two: bool,
}

impl Change {
    pub const DELTA: Self = Self { is_counter: false, is_per_second: false, is_of_last_two: false };
    pub const IDELTA: Self = Self { is_of_last_two: true, ..Self::DELTA };
    pub const INCREASE: Self = Self { is_counter: true, ..Self::DELTA };
    pub const RATE: Self = Self { is_per_second: true, ..Self::INCREASE };
    pub const IRATE: Self = Self { is_of_last_two: true, ..Self::RATE };
}

/// A float, or a histogram's count.
fn size(value: &Value) -> f64 {
    match value {
        Value::Float(float) => *float,
        Value::Histogram(histogram) => histogram.count(),
    }
}

impl Samples<'_> {
    pub fn changes(self) -> f64 {
        let is_nan = |value: &Value| value.float().is_some_and(f64::is_nan);
        let differ = |pair: &&[&Value]| pair[0] != pair[1] && !(is_nan(pair[0]) && is_nan(pair[1]));
        self.values.windows(2).filter(differ).count() as f64
    }

    pub fn resets(self) -> f64 {
        self.values.windows(2).filter(|pair| size(pair[1]) < size(pair[0])).count() as f64
    }

    /// The line of least squares: its value at `origin`, and its slope for each second.
    pub fn line(self, origin: Millis) -> Option<(f64, f64)> {
        if self.floats.len() < 2 || !self.histograms.is_empty() {
            return None;
        }
        let seconds: Vec<_> = self.times.iter().map(|&it| (it - origin).as_seconds_f64()).collect();
        // Measuring from the first value gives equal values a slope of exactly zero.
        let rises: Vec<_> = self.floats.iter().map(|value| value - self.floats[0]).collect();
        let (mean_time, mean_rise) = (mean(&seconds), mean(&rises));
        let products =
            seconds.iter().zip(&rises).map(|(time, rise)| (time - mean_time) * (rise - mean_rise));
        let slope = sum(products) / sum(seconds.iter().map(|time| (time - mean_time).powi(2)));
        Some((self.floats[0] + mean_rise - slope * mean_time, slope))
    }

    /// `None` unless there are two samples or more, all of one type.
    pub fn change(self, change: Change, interval: Interval) -> Option<Value> {
        let second_last = self.values.len().checked_sub(2)?;
        let skipped = if change.is_of_last_two { second_last } else { 0 };
        let (times, values) = (&self.times[skipped..], &self.values[skipped..]);
        let (first, last) = (values[0], values[values.len() - 1]);
        let resets =
            values.windows(2).filter(|pair| change.is_counter && size(pair[1]) < size(pair[0]));
        let before_resets = resets.map(|pair| pair[0]);
        let difference = match (first, last) {
            (Value::Float(first), Value::Float(last)) if self.histograms.is_empty() => {
                Value::Float(last - first + sum(before_resets.map(size)))
            }
            (Value::Histogram(first), Value::Histogram(last)) if self.floats.is_empty() => {
                let mut difference = last.plus(&first.times(-1.0));
                for lost in before_resets.filter_map(Value::histogram) {
                    difference.add(lost);
                }
                difference.into()
            }
            _ => return None,
        };

        let sampled = (times[times.len() - 1] - times[0]).as_seconds_f64();
        let (mut factor, mut seconds) = (1.0, sampled);
        if !change.is_of_last_two {
            // A series that ends well inside the range is taken to last half an interval more.
            let spacing = sampled / (times.len() - 1) as f64;
            let margin = |gap: Millis| match gap.as_seconds_f64() {
                gap if gap >= 1.1 * spacing => spacing / 2.0,
                gap => gap,
            };
            let mut before = margin(times[0] - interval.from);
            // A counter cannot have been below zero.
            if change.is_counter && size(&difference) > 0.0 && size(first) >= 0.0 {
                before = before.min(sampled * (size(first) / size(&difference)));
            }
            factor = (before + sampled + margin(interval.to - times[times.len() - 1])) / sampled;
            seconds = (interval.to - interval.from).as_seconds_f64();
        }
        let divisor = if change.is_per_second { seconds } else { 1.0 };
        Some(match difference {
            Value::Float(float) => Value::Float(float * factor / divisor),
            Value::Histogram(histogram) => histogram.times(factor / divisor).into(),
        })
    }
}
