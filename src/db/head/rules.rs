//! From a series as it was sent to the series that is stored: drop rules, then sanitising.

use foldhash::HashSet;

use super::merged_names::MergedNames;
use crate::db::{Rejection, Settings};
use crate::model::{SeriesBuilder, SeriesRef, sanitize_tag};

/// The buffers that applying the rules needs, and what sanitising has merged.
#[derive(Default)]
pub struct Rules {
    pub merged_names: MergedNames,
    as_sent: SeriesBuilder,
    sanitized: SeriesBuilder,
}

impl Rules {
    /// The series that `sent` is stored as, or `None` if a rule drops it.
    ///
    /// `sanitized` is statsd's spelling of it, if names are stored so. `was_open` is as in [`MergedNames::note`].
    pub fn apply<'a>(
        &'a mut self,
        settings: &Settings,
        sent: SeriesRef<'a>,
        sanitized: Option<Result<SeriesRef<'a>, Rejection>>,
        was_open: impl FnOnce(SeriesRef<'_>) -> bool,
    ) -> Result<Option<SeriesRef<'a>>, Rejection> {
        if settings.drop_series.iter().any(|selector| selector.matches(sent)) {
            return Ok(None);
        }
        let mut dropped_keys = Vec::new();
        for rule in &settings.drop_tags {
            if rule.series.as_ref().is_none_or(|selector| selector.matches(sent)) {
                let is_dropped =
                    |key: &&str| rule.keys.matches(key) || rule.keys.matches(&sanitize_tag(key));
                dropped_keys.extend(sent.tags().map(|tag| tag.0).filter(is_dropped));
            }
        }
        let kept = without_tags(sent, &dropped_keys, &mut self.as_sent);
        let Some(sanitized) = sanitized.transpose()? else {
            return Ok(Some(kept));
        };
        let dropped_keys: Vec<_> = dropped_keys.into_iter().map(sanitize_tag).collect();
        let stored = without_tags(sanitized, &dropped_keys, &mut self.sanitized);
        self.merged_names.note(kept, stored, was_open);
        Ok(Some(stored))
    }
}

fn without_tags<'a>(
    series: SeriesRef<'a>,
    keys: &[impl AsRef<str>],
    builder: &'a mut SeriesBuilder,
) -> SeriesRef<'a> {
    if keys.is_empty() {
        return series;
    }
    let keys: HashSet<&str> = keys.iter().map(AsRef::as_ref).collect();
    for (key, value) in series.tags().filter(|(key, _)| !keys.contains(key)) {
        builder.tag(key, value);
    }
    builder.finish(series.kind, series.name())
}

/// Warns of the rules that look at stored series, and that can match none while names are sanitised.
pub fn warn_of_unsanitized(settings: &Settings) {
    let sketches = settings.sketches.iter().map(|rule| &rule.series);
    for selector in sketches.chain(settings.signals.iter().map(|rule| &rule.series)) {
        if selector.sanitized().is_some() {
            log::warn!(
                "the rule for {:?} has characters that no stored series has, since names are \
                 sanitised: write it in statsd's spelling, or set --sanitize-names=false",
                selector.name.to_string()
            );
        }
    }
}
