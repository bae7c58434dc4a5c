//! Finds the stored series that a selector means, and the forms in which it asks for them.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use promql_parser::label::{MatchOp, Matcher};
use promql_parser::parser::VectorSelector;

use super::labels::{BOUND, Labels, NAME, QUANTILE};
use super::time::from_duration;
use super::{Promql, Result};
use crate::base::{Millis, TimeRange};
use crate::format::prometheus::{Metric, MetricOptions, ObserverType, push_float};
use crate::model::{MetricType, Selector, SeriesRef};

/// A search remembers what the mapping makes of this many stored names.
const NAMES_REMEMBERED: usize = 1 << 16;
/// How many bounds or quantiles one regular expression may add to those of the mapping.
const MOST_CHOICES: usize = 256;
/// The exporter's default, for a timer whose native buckets the mapping turns off.
const USUAL_SCHEMA: i32 = 3;
const SUFFIXES: [&str; 3] = ["_count", "_sum", "_bucket"];

/// Values of `le` or `quantile`, as labels and as numbers.
pub type Choices = Arc<[(String, f64)]>;

/// What is read from a stored series under one name.
#[derive(Clone, Debug, PartialEq)]
pub enum Form {
    Counter,
    Gauge,
    /// A timer's `_count`.
    Count,
    /// A timer's `_sum`.
    Sum,
    /// A timer's `_bucket`: a series for each bound.
    Buckets(Choices),
    /// A timer as a summary: a series for each quantile, over the last `max_age`.
    Quantiles {
        quantiles: Choices,
        max_age: Millis,
    },
    /// A timer's whole sketch.
    Histogram {
        schema: i32,
    },
}

impl Form {
    /// Whether its value is a total of windows, which can be added over series and over time.
    pub fn is_total(&self) -> bool {
        !matches!(self, Self::Gauge | Self::Quantiles { .. })
    }

    pub fn needs_sketches(&self) -> bool {
        matches!(self, Self::Buckets(_) | Self::Quantiles { .. } | Self::Histogram { .. })
    }

    /// The label that it adds, and that label's values.
    pub fn choices(&self) -> Option<(&'static str, &Choices)> {
        match self {
            Self::Buckets(bounds) => Some((BOUND, bounds)),
            Self::Quantiles { quantiles, .. } => Some((QUANTILE, quantiles)),
            _ => None,
        }
    }

    /// The labels of each series that it gives for a stored one with `labels`.
    pub fn expand(&self, labels: &Labels) -> Vec<Labels> {
        match self.choices() {
            Some((key, choices)) => {
                choices.iter().map(|(text, _)| labels.with(key, text)).collect()
            }
            None => vec![labels.clone()],
        }
    }
}

/// Which of a timer's names stand for its sketch. That depends on what is done with them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Sketches {
    /// The bare name, if the mapping makes the timer a histogram.
    AsMapped,
    /// The bare name.
    Native,
    /// The bare name, and `_bucket` too, as one series with `le="+Inf"`.
    NativeAndClassic,
}

/// One name under which a stored name answers.
pub struct Exposed {
    pub name: String,
    pub form: Form,
    pub metric: Metric,
}

/// A stored series that a selector means.
pub struct Match<'m> {
    pub exposed: &'m Arc<Exposed>,
    /// With the name, and without the label that the form adds.
    pub labels: Labels,
    pub series: SeriesRef<'m>,
    pub lifetime: TimeRange,
}

/// A selector's conditions. The default has none.
#[derive(Default)]
pub struct Matchers<'q> {
    /// The only name that can match.
    pub name: Option<&'q str>,
    all: &'q [Matcher],
}

impl<'q> Matchers<'q> {
    pub fn of(selector: &'q VectorSelector) -> Self {
        let mut matchers = Self { name: None, all: &selector.matchers.matchers };
        matchers.name = selector.name.as_deref().or(matchers.required(NAME));
        matchers
    }

    pub fn named(name: Option<&'q str>) -> Self {
        Self { name, all: &[] }
    }

    fn on(&self, key: &str) -> impl Iterator<Item = &'q Matcher> {
        self.all.iter().filter(move |matcher| matcher.name == key)
    }

    /// The value that a matcher requires `key` to equal.
    pub fn required(&self, key: &str) -> Option<&'q str> {
        self.on(key).find(|it| matches!(it.op, MatchOp::Equal)).map(|it| it.value.as_str())
    }

    fn accept(&self, key: &str, value: &str) -> bool {
        self.on(key).all(|matcher| matcher.is_match(value))
    }

    /// The names that match, of those that `metric` answers under.
    fn expose(&self, kind: MetricType, metric: &Metric, sketches: Sketches) -> Vec<Arc<Exposed>> {
        let suffixes = if kind == MetricType::Timer { &SUFFIXES[..] } else { &[] };
        let exposed = [""].iter().chain(suffixes).filter_map(|suffix| {
            let name = format!("{}{suffix}", metric.name);
            if self.name.is_some_and(|only| only != name) || !self.accept(NAME, &name) {
                return None;
            }
            let form = match kind {
                MetricType::Counter => Form::Counter,
                MetricType::Gauge => Form::Gauge,
                MetricType::Timer => self.form_of_timer(suffix, &metric.options, sketches)?,
                MetricType::Set => return None,
            };
            Some(Arc::new(Exposed { name, form, metric: metric.clone() }))
        });
        exposed.collect()
    }

    /// `None` if no bound or quantile matches.
    fn form_of_timer(
        &self,
        suffix: &str,
        options: &MetricOptions,
        sketches: Sketches,
    ) -> Option<Form> {
        let histogram = Form::Histogram { schema: options.native_schema.unwrap_or(USUAL_SCHEMA) };
        let is_native =
            sketches >= Sketches::Native || options.observer_type == ObserverType::Histogram;
        Some(match suffix {
            "_count" => Form::Count,
            "_sum" => Form::Sum,
            "_bucket" => {
                let usual = [&options.buckets[..], &[f64::INFINITY]].concat();
                let is_whole = usual.iter().all(|&bound| self.accept_number(BOUND, bound));
                if is_whole && sketches == Sketches::NativeAndClassic {
                    return Some(histogram);
                }
                Form::Buckets(self.choices(BOUND, &usual, |bound| !bound.is_nan())?)
            }
            _ if is_native && self.accept(QUANTILE, "") => histogram,
            _ => Form::Quantiles {
                quantiles: self
                    .choices(QUANTILE, &options.quantiles, |q| (0.0..=1.0).contains(&q))?,
                max_age: from_duration(options.max_age),
            },
        })
    }

    /// The matching values of `key`, from the `usual` ones and any that a matcher spells out.
    fn choices(&self, key: &str, usual: &[f64], is_valid: fn(f64) -> bool) -> Option<Choices> {
        let mut texts = Vec::from_iter(self.required(key).map(str::to_owned));
        for matcher in self.on(key).filter(|it| matches!(it.op, MatchOp::Re(_))).take(1) {
            let alternatives = matcher.value.split('|').take(MOST_CHOICES);
            texts.extend(alternatives.map(|text| text.replace(['\\', '(', ')'], "")));
        }
        texts.extend(usual.iter().map(|&number| label_for(number)));
        let numbered = texts.into_iter().filter_map(|text| text.parse().ok().map(|it| (text, it)));
        let mut choices: Vec<(String, f64)> = numbered.collect();
        choices.retain(|&(_, number)| is_valid(number) && self.accept_number(key, number));
        choices.sort_by(|a, b| a.1.total_cmp(&b.1));
        choices.dedup_by_key(|choice| choice.1);
        (!choices.is_empty()).then(|| choices.into())
    }

    /// Whether `key` may be `number`. A scrape writes 1 as `1`, and Prometheus 3 stores it as `1.0`.
    fn accept_number(&self, key: &str, number: f64) -> bool {
        let spellings = [label_for(number), format!("{number:?}")];
        self.on(key).all(|matcher| match &matcher.op {
            MatchOp::Equal => matcher.value.parse() == Ok(number),
            MatchOp::NotEqual => matcher.value.parse() != Ok(number),
            MatchOp::Re(regex) => spellings.iter().any(|text| regex.is_match(text)),
            MatchOp::NotRe(regex) => !spellings.iter().any(|text| regex.is_match(text)),
        })
    }

    /// The labels of `series` under the name `exposed`, if they match.
    fn labels(&self, exposed: &Exposed, series: SeriesRef<'_>) -> Option<Labels> {
        let mut labels = Labels(exposed.metric.labels(series));
        let is_classic = exposed.name.len() > exposed.metric.name.len();
        let mut chosen = exposed.form.choices().map(|(key, _)| key);
        if is_classic && matches!(exposed.form, Form::Histogram { .. }) {
            labels.set(BOUND, "+Inf");
            chosen = Some(BOUND);
        }
        let mut untested =
            self.all.iter().filter(|it| it.name != NAME && Some(&*it.name) != chosen);
        if !untested.all(|matcher| matcher.is_match(labels.get(&matcher.name))) {
            return None;
        }
        labels.set(NAME, &exposed.name);
        Some(labels)
    }
}

fn label_for(number: f64) -> String {
    let mut text = String::new();
    push_float(&mut text, number);
    text
}

impl Promql<'_> {
    /// Visits, in no order, every match of any time, until `visit` breaks. It must not use the snapshot.
    pub(super) fn find(
        &self,
        matchers: &Matchers<'_>,
        sketches: Sketches,
        mut visit: impl FnMut(Match<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut by_kind: [HashMap<String, Vec<Arc<Exposed>>>; MetricType::ALL.len()] =
            Default::default();
        let stored = self.stored_selector(matchers);
        let search = self.context.find_series(&stored, TimeRange::ALL, |series, lifetime| {
            let (known, name) = (&mut by_kind[series.kind as usize], series.name());
            if !known.contains_key(name) {
                if known.len() == NAMES_REMEMBERED {
                    known.clear();
                }
                let metric = self.mapping.metric(series.kind, name);
                let exposed = metric.map(|metric| matchers.expose(series.kind, &metric, sketches));
                known.insert(name.to_owned(), exposed.unwrap_or_default());
            }
            for exposed in &known[name] {
                if let Some(labels) = matchers.labels(exposed, series)
                    && visit(Match { exposed, labels, series, lifetime })?.is_break()
                {
                    return Ok(ControlFlow::Break(()));
                }
            }
            Ok(ControlFlow::Continue(()))
        });
        search.map(drop)
    }

    /// A selector of stored series that takes in all that `matchers` can mean, so that the index skips the rest.
    fn stored_selector(&self, matchers: &Matchers<'_>) -> Selector {
        let narrowed = matchers.name.and_then(|name| {
            let stem = SUFFIXES.iter().find_map(|it| name.strip_suffix(it)).unwrap_or(name);
            if self.mapping.may_rename_to(name) || self.mapping.may_rename_to(stem) {
                return None;
            }
            // Escaping keeps a name's letters and digits, in their order.
            let words = stem.split(|c: char| !c.is_ascii_alphanumeric());
            let words: Vec<_> = words.filter(|word| !word.is_empty()).collect();
            format!("**{}**", words.join("**")).parse().ok()
        });
        narrowed.map_or_else(Selector::everything, Selector::named)
    }
}
