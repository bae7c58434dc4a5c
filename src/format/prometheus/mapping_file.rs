//! Reads statsd_exporter's mapping file, in its present spelling and in those of earlier releases.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_saphyr::{DuplicateKeyPolicy, Spanned};

use super::go_syntax::parse_duration;
use super::mapping::{Mapping, Rule};
use super::matcher::Matcher;
use super::metric::{MetricOptions, ObserverType};
use super::native::schema_for_factor;
use super::template::{Template, is_name_character};
use crate::model::MetricType;

/// Each age bucket of a summary holds a sketch.
const MAX_AGE_BUCKETS: u32 = 1000;

/// A key's value with its line, if the key is there.
type Key<T> = Option<Spanned<T>>;
type UnknownKeys = BTreeMap<String, IgnoredAny>;

#[derive(Default, Deserialize)]
struct File {
    defaults: Key<Entry>,
    mappings: Option<Vec<Spanned<Entry>>>,
    #[serde(flatten)]
    unknown: UnknownKeys,
}

/// A rule, or the defaults.
#[derive(Deserialize)]
struct Entry {
    r#match: Key<String>,
    match_type: Option<MatchType>,
    match_metric_type: Option<MatchedType>,
    action: Option<Action>,
    name: Key<String>,
    labels: Option<BTreeMap<String, Spanned<Option<String>>>>,
    honor_labels: Option<bool>,
    help: Option<String>,
    scale: Key<f64>,
    ttl: Key<String>,
    observer_type: Option<ObserverType>,
    summary_options: Key<SummaryOptions>,
    histogram_options: Key<HistogramOptions>,
    glob_disable_ordering: Option<bool>,
    /// This key and the next two are the old spellings.
    timer_type: Option<ObserverType>,
    quantiles: Key<Vec<Quantile>>,
    buckets: Key<Vec<f64>>,
    #[serde(flatten)]
    unknown: UnknownKeys,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum MatchType {
    Glob,
    Regex,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum MatchedType {
    Counter,
    Gauge,
    #[serde(alias = "timer")]
    Observer,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Action {
    Map,
    Drop,
}

#[derive(Deserialize)]
struct SummaryOptions {
    quantiles: Key<Vec<Quantile>>,
    max_age: Key<String>,
    age_buckets: Key<u32>,
    /// It sizes a buffer that only statsd_exporter has.
    #[serde(rename = "buf_cap")]
    _buf_cap: Option<u32>,
    #[serde(flatten)]
    unknown: UnknownKeys,
}

/// Its `error` is not read: one sketch answers every quantile.
#[derive(Deserialize)]
struct Quantile {
    quantile: f64,
}

#[derive(Deserialize)]
struct HistogramOptions {
    buckets: Key<Vec<f64>>,
    native_histogram_bucket_factor: Option<f64>,
    native_histogram_max_buckets: Option<u32>,
    #[serde(flatten)]
    unknown: UnknownKeys,
}

impl Mapping {
    /// Reads a mapping file. An error starts with its line.
    pub fn parse(yaml: &str) -> Result<Self, String> {
        let mut documents = read_yaml(yaml)?.into_iter();
        let file = documents.next().unwrap_or_default();
        let mut warnings: Vec<_> = file.unknown.keys().map(|key| ignored(key)).collect();
        if documents.next().is_some() {
            warnings.push("only the first YAML document is used".into());
        }
        let (mut defaults, mut match_type) = (MetricOptions::default(), MatchType::Glob);
        let mut prefers_literals = false;
        if let Some(entry) = &file.defaults {
            defaults = read_options(entry, &defaults, &mut warnings)?;
            match_type = entry.value.match_type.unwrap_or(match_type);
            prefers_literals = entry.value.glob_disable_ordering.unwrap_or_default();
        }
        let mut rules = Vec::new();
        for entry in file.mappings.iter().flatten() {
            let options = read_options(entry, &defaults, &mut warnings)?;
            check_observer(&entry.value, &options, &mut warnings)?;
            rules.push(read_rule(entry, match_type, options, &mut warnings)?);
        }
        if prefers_literals {
            rules.sort_by_cached_key(|rule| match &rule.matcher {
                Matcher::Glob(segments) => segments.iter().map(|it| it == "*").collect(),
                Matcher::Regex(_) => Vec::new(),
            });
        }
        Ok(Self::new(rules, defaults, warnings))
    }
}

/// The documents that are not empty.
fn read_yaml(yaml: &str) -> Result<Vec<File>, String> {
    let options = serde_saphyr::options! {
        duplicate_keys: DuplicateKeyPolicy::LastWins,
        // Many rules may share one anchor's options.
        budget: serde_saphyr::budget! { enforce_alias_anchor_ratio: false },
        with_snippet: false,
    };
    serde_saphyr::from_multiple_with_options(yaml, options).map_err(|error| {
        let text = error.render_with_formatter(&serde_saphyr::UserMessageFormatter);
        match error.location() {
            Some(location) => {
                let message = text.rsplit_once(" at line ").map_or(&*text, |(message, _)| message);
                format!("line {}: {message}", location.line())
            }
            None => text,
        }
    })
}

fn at<T>(place: &Spanned<T>, message: impl Display) -> String {
    format!("line {}: {message}", place.referenced.line())
}

fn ignored(key: &str) -> String {
    format!("the unknown key {key:?} is ignored")
}

fn read_rule(
    place: &Spanned<Entry>,
    default_match_type: MatchType,
    mut options: MetricOptions,
    warnings: &mut Vec<String>,
) -> Result<Rule, String> {
    let entry = &place.value;
    let source = entry.r#match.as_ref().ok_or_else(|| at(place, "the rule has no match"))?;
    let matcher = match entry.match_type.unwrap_or(default_match_type) {
        MatchType::Glob => Matcher::glob(&source.value),
        MatchType::Regex => Matcher::regex(&source.value),
    };
    let matcher = matcher.map_err(|message| at(source, message))?;
    let mut template = |text: &str, line: u64| {
        Template::new(text, |name| {
            let number = matcher.capture_number(name);
            if number.is_none() {
                let fault = format!("the match has no capture {name:?}, so it gives nothing");
                warnings.push(format!("line {line}: in {text:?}, {fault}"));
            }
            number
        })
    };

    let written = entry.name.as_ref().filter(|name| !name.value.is_empty());
    let written = written.ok_or_else(|| at(place, "the rule has no name"))?;
    let name = template(&written.value, written.referenced.line());
    if !name.has_only_name_characters() || starts_with_digit(&written.value) {
        let rule = "use letters, digits, _ and references such as ${1}, and start with no digit";
        return Err(at(written, format!("invalid name {:?}: {rule}", written.value)));
    }
    let mut labels = Vec::new();
    for (key, value) in entry.labels.iter().flatten() {
        if key.len() < 2 || starts_with_digit(key) || !key.chars().all(is_name_character) {
            let rule = "use two or more letters, digits and _, and start with no digit";
            return Err(at(value, format!("invalid label key {key:?}: {rule}")));
        }
        let text = value.value.as_deref().unwrap_or_default();
        labels.push((key.clone(), template(text, value.referenced.line())));
    }

    if let Some(scale) = &entry.scale {
        if !scale.value.is_finite() {
            return Err(at(scale, "the scale must be finite"));
        }
        options.scale = scale.value;
    }
    options.help = entry.help.clone().filter(|help| !help.is_empty()).unwrap_or(options.help);
    options.honor_labels = entry.honor_labels.unwrap_or_default();
    let kind = entry.match_metric_type.map(|matched| match matched {
        MatchedType::Counter => MetricType::Counter,
        MatchedType::Gauge => MetricType::Gauge,
        MatchedType::Observer => MetricType::Timer,
    });
    let drops = entry.action == Some(Action::Drop);
    Ok(Rule { matcher, kind, drops, name, labels, options: Arc::new(options) })
}

fn starts_with_digit(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_digit())
}

/// The options that both a rule and the defaults may have. Zero and an empty list mean `inherited`'s.
fn read_options(
    place: &Spanned<Entry>,
    inherited: &MetricOptions,
    warnings: &mut Vec<String>,
) -> Result<MetricOptions, String> {
    let (entry, mut options) = (&place.value, inherited.clone());
    warnings.extend(entry.unknown.keys().map(|key| at(place, ignored(key))));
    options.ttl = read_duration(&entry.ttl)?.or(options.ttl);
    options.observer_type =
        entry.observer_type.or(entry.timer_type).unwrap_or(options.observer_type);
    let (mut quantiles, mut buckets) = (entry.quantiles.as_ref(), entry.buckets.as_ref());

    if let Some(block @ Spanned { value: summary, .. }) = &entry.summary_options {
        warnings.extend(summary.unknown.keys().map(|key| at(block, ignored(key))));
        quantiles = either_spelling(quantiles, &summary.quantiles, "quantiles")?;
        options.max_age = read_duration(&summary.max_age)?.unwrap_or(options.max_age);
        if let Some(count) = summary.age_buckets.as_ref().filter(|count| count.value > 0) {
            if count.value > MAX_AGE_BUCKETS {
                return Err(at(count, format!("age_buckets may be {MAX_AGE_BUCKETS} at most")));
            }
            options.age_buckets = count.value;
        }
    }
    if let Some(block @ Spanned { value: histogram, .. }) = &entry.histogram_options {
        warnings.extend(histogram.unknown.keys().map(|key| at(block, ignored(key))));
        buckets = either_spelling(buckets, &histogram.buckets, "buckets")?;
        if let Some(factor) = histogram.native_histogram_bucket_factor.filter(|&it| it > 0.0) {
            options.native_schema = schema_for_factor(factor);
        }
        let max_buckets = histogram.native_histogram_max_buckets.filter(|&count| count > 0);
        options.native_max_buckets = max_buckets.unwrap_or(options.native_max_buckets);
    }

    if let Some(list) = quantiles.filter(|list| !list.value.is_empty()) {
        options.quantiles = list.value.iter().map(|it| it.quantile).collect();
        if !options.quantiles.iter().all(|quantile| (0.0..=1.0).contains(quantile)) {
            return Err(at(list, "each quantile must be from 0 to 1"));
        }
        options.quantiles.sort_by(f64::total_cmp);
        options.quantiles.dedup();
    }
    if let Some(list) = buckets.filter(|list| !list.value.is_empty()) {
        let bounds = list.value.strip_suffix(&[f64::INFINITY]).unwrap_or(&list.value);
        if !bounds.is_sorted_by(|a, b| a < b) || !bounds.iter().all(|bound| bound.is_finite()) {
            return Err(at(list, "each bucket's bound must be finite, and above the one before"));
        }
        options.buckets = bounds.to_vec();
    }
    Ok(options)
}

fn either_spelling<'a, T>(
    old: Option<&'a Spanned<T>>,
    new: &'a Key<T>,
    key: &str,
) -> Result<Option<&'a Spanned<T>>, String> {
    match (old, new) {
        (Some(old), Some(_)) => Err(at(old, format!("{key} are given here and in the options"))),
        _ => Ok(old.or(new.as_ref())),
    }
}

/// `None` if the key is absent or zero.
fn read_duration(key: &Key<String>) -> Result<Option<Duration>, String> {
    let Some(text) = key else { return Ok(None) };
    let duration = parse_duration(&text.value).ok_or_else(|| {
        at(text, format!("{:?} is not a duration such as 30s, 10m or 1h30m", text.value))
    })?;
    Ok(Some(duration).filter(|duration| !duration.is_zero()))
}

/// Options of the other observer type are an error, unless the rule is a summary only by default.
fn check_observer(
    entry: &Entry,
    options: &MetricOptions,
    warnings: &mut Vec<String>,
) -> Result<(), String> {
    match (options.observer_type, &entry.summary_options, &entry.histogram_options) {
        (ObserverType::Histogram, Some(block), _) => {
            return Err(at(block, "a histogram cannot have summary_options"));
        }
        (ObserverType::Summary, _, Some(block)) => {
            if entry.observer_type.or(entry.timer_type).is_some() {
                return Err(at(block, "a summary cannot have histogram_options"));
            }
            warnings.push(at(block, "histogram_options need observer_type: histogram"));
        }
        _ => {}
    }
    Ok(())
}
