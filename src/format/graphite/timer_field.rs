//! The names of statsd's timer fields, and which of them a timer is reported with.

use std::fmt;
use std::str::FromStr;

use serde::Deserialize;

/// One of statsd's `percentThreshold`s. A negative one counts from the top.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "f64")]
pub struct Percentile(f64);

impl Percentile {
    pub const DEFAULT: Self = Self(90.0);

    /// From -100 to 100.
    pub fn get(self) -> f64 {
        self.0
    }
}

impl TryFrom<f64> for Percentile {
    type Error = String;

    fn try_from(percent: f64) -> Result<Self, String> {
        let is_valid = percent.abs() <= 100.0;
        is_valid.then_some(Self(percent)).ok_or(format!("{percent} is not from -100 to 100"))
    }
}

impl FromStr for Percentile {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.trim().parse::<f64>().map_err(|_| format!("{text:?} is not a number"))?.try_into()
    }
}

/// The bins of the timers whose key holds some text.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Histogram {
    /// The text that a timer's key must hold. If it is empty, every timer has the bins.
    #[serde(default)]
    pub metric: String,
    /// Exclusive upper limits.
    pub bins: Vec<BinLimit>,
}

/// Where a bin ends.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "WrittenLimit")]
pub struct BinLimit {
    value: f64,
    /// The limit as it was written, since `inf` and `Infinity` name different paths.
    label: String,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a number or \"inf\"")]
enum WrittenLimit {
    Number(f64),
    Text(String),
}

impl TryFrom<WrittenLimit> for BinLimit {
    type Error = String;

    fn try_from(written: WrittenLimit) -> Result<Self, String> {
        match written {
            WrittenLimit::Number(f64::INFINITY) => "inf".parse(),
            WrittenLimit::Number(number) => ryu_js::Buffer::new().format(number).parse(),
            WrittenLimit::Text(text) => text.parse(),
        }
    }
}

impl FromStr for BinLimit {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse::<f64>() {
            Ok(value) if !value.is_nan() => Ok(Self { value, label: text.replace('.', "_") }),
            _ => Err(format!("the bin limit {text:?} is not a number or \"inf\"")),
        }
    }
}

/// What statsd reports about the values within a percentile.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PercentileField {
    Count,
    Mean,
    /// `upper_90`, or `lower_top10`.
    Bound,
    Sum,
    SumSquares,
}

/// A field that statsd reports for a timer.
#[derive(Clone, Debug, PartialEq)]
pub enum TimerField {
    Std,
    Upper,
    Lower,
    Count,
    CountPerSecond,
    Sum,
    SumSquares,
    Mean,
    Median,
    Within(PercentileField, Percentile),
    /// The values from `from`, where the earlier bins end, up to `to`.
    Bin {
        from: f64,
        to: f64,
        label: String,
    },
}

const PERCENTILE_FIELDS: [PercentileField; 5] = [
    PercentileField::Count,
    PercentileField::Mean,
    PercentileField::Bound,
    PercentileField::Sum,
    PercentileField::SumSquares,
];

const OVERALL: [(&str, TimerField); 9] = [
    ("std", TimerField::Std),
    ("upper", TimerField::Upper),
    ("lower", TimerField::Lower),
    ("count", TimerField::Count),
    ("count_ps", TimerField::CountPerSecond),
    ("sum", TimerField::Sum),
    ("sum_squares", TimerField::SumSquares),
    ("mean", TimerField::Mean),
    ("median", TimerField::Median),
];

impl TimerField {
    /// Reads a name such as `mean` or `upper_99_9`, for any percentile. Bins depend on the timer,
    /// so only a [`TimerPlan`] knows them.
    pub fn parse(name: &str) -> Option<Self> {
        if let Some((_, field)) = OVERALL.iter().find(|(known, _)| *known == name) {
            return Some(field.clone());
        }
        let label = name.strip_prefix("sum_squares_").or(name.split_once('_').map(|it| it.1))?;
        let percentile = label.replacen("top", "-", 1).replacen('_', ".", 1).parse().ok()?;
        let within = PERCENTILE_FIELDS.map(|measure| Self::Within(measure, percentile));
        within.into_iter().find(|field| field.to_string() == name)
    }
}

impl fmt::Display for TimerField {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Within(measure, Percentile(percent)) => {
                let measure = match measure {
                    PercentileField::Count => "count",
                    PercentileField::Mean => "mean",
                    PercentileField::Bound if *percent > 0.0 => "upper",
                    PercentileField::Bound => "lower",
                    PercentileField::Sum => "sum",
                    PercentileField::SumSquares => "sum_squares",
                };
                let label = ryu_js::Buffer::new().format(*percent).replace('.', "_");
                write!(f, "{measure}_{}", label.replacen('-', "top", 1))
            }
            Self::Bin { label, .. } => write!(f, "histogram.bin_{label}"),
            _ => f.write_str(OVERALL.iter().find(|it| it.1 == *self).map_or("", |it| it.0)),
        }
    }
}

type Named = Vec<(String, TimerField)>;

/// The fields that the settings ask for, worked out once.
#[derive(Clone, Debug)]
pub struct TimerPlan {
    common: Named,
    /// For each histogram, its `metric` and the common fields followed by its bins.
    with_bins: Vec<(String, Named)>,
}

impl TimerPlan {
    /// An empty `wanted` keeps every field.
    pub fn new(percentiles: &[Percentile], histograms: &[Histogram], wanted: &[String]) -> Self {
        let within =
            |&percentile| PERCENTILE_FIELDS.map(|measure| TimerField::Within(measure, percentile));
        let common = percentiles.iter().flat_map(within).chain(OVERALL.map(|it| it.1));
        let named = |bins: &[BinLimit]| {
            let mut list = Named::new();
            for field in common.clone().chain(bin_fields(bins)) {
                let name = field.to_string();
                if is_wanted(&name, wanted) && list.iter().all(|it| it.0 != name) {
                    list.push((name, field));
                }
            }
            list
        };
        let with_bins = histograms.iter().map(|it| (it.metric.clone(), named(&it.bins)));
        Self { common: named(&[]), with_bins: with_bins.collect() }
    }

    /// Whether any timer may have a histogram's bins.
    pub fn has_bins(&self) -> bool {
        !self.with_bins.is_empty()
    }

    /// The names and fields that are sent, in order, for the timer `name;tag=value`.
    pub fn sent(&self, key: &str) -> &[(String, TimerField)] {
        let histogram = self.with_bins.iter().find(|(metric, _)| key.contains(metric));
        histogram.map_or(&self.common, |(_, list)| list)
    }
}

fn bin_fields(limits: &[BinLimit]) -> impl Iterator<Item = TimerField> {
    limits.iter().scan(f64::NEG_INFINITY, |reached, limit| {
        let from = std::mem::replace(reached, reached.max(limit.value));
        Some(TimerField::Bin { from, to: *reached, label: limit.label.clone() })
    })
}

/// statsd's `calculatedTimerMetrics`: a final `_90` or `_top10` is listed as `_percent`.
fn is_wanted(name: &str, wanted: &[String]) -> bool {
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|c| c.is_ascii_digit());
    let listed_as = match name.rsplit_once('_') {
        _ if name.starts_with("histogram.") => "histogram".to_owned(),
        Some((start, end)) if is_number(end.trim_start_matches("top")) => {
            format!("{start}_percent")
        }
        _ => name.to_owned(),
    };
    wanted.is_empty() || wanted.contains(&listed_as)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Default, Deserialize)]
    #[serde(default)]
    struct Lists {
        percentiles: Vec<Percentile>,
        histograms: Vec<Histogram>,
        timer_statistics: Vec<String>,
    }

    fn names(toml: &str, key: &str) -> Vec<String> {
        let Lists { percentiles, histograms, timer_statistics } = toml::from_str(toml).unwrap();
        let plan = TimerPlan::new(&percentiles, &histograms, &timer_statistics);
        for (name, field) in plan.sent(key) {
            if !name.starts_with("histogram.") {
                assert_eq!(TimerField::parse(name).as_ref(), Some(field));
            }
        }
        plan.sent(key).iter().map(|(name, _)| name.clone()).collect()
    }

    #[test]
    fn every_name_that_is_sent_reads_back() {
        let toml = "percentiles = [99.9, -0.5, 99.9]\nhistograms = [{ bins = [0.5, inf] }]";
        assert_eq!(
            names(toml, "a").join(" "),
            "count_99_9 mean_99_9 upper_99_9 sum_99_9 sum_squares_99_9 count_top0_5 mean_top0_5 \
             lower_top0_5 sum_top0_5 sum_squares_top0_5 std upper lower count count_ps sum \
             sum_squares mean median histogram.bin_0_5 histogram.bin_inf"
        );
    }

    #[test]
    fn names_that_statsd_never_sends_are_unknown() {
        for name in ["", "upper_", "upper_top10", "lower_90", "upper_101", "mean_090", "std_90"] {
            assert_eq!(TimerField::parse(name), None, "{name}");
        }
    }

    #[test]
    fn the_filter_sees_only_the_last_number() {
        let toml = "percentiles = [90, 99.9]\ntimer_statistics = ['upper_percent', 'mean_90']";
        assert_eq!(names(toml, "a"), ["upper_90"]);
    }
}
