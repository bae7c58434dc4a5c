//! The series that statsd would make of one that is stored as it was sent.

use super::sanitize::{is_sanitized_tag, sanitize_name, sanitize_tag};
use super::{SeriesBuilder, SeriesRef};

/// Gives series the identity that statsd would, in buffers that it reuses.
#[derive(Debug, Default)]
pub struct Sanitizer {
    builder: SeriesBuilder,
}

impl Sanitizer {
    /// `series` as statsd spells it. `None` if nothing is left of the name.
    pub fn series<'a>(&'a mut self, series: SeriesRef<'a>) -> Option<SeriesRef<'a>> {
        if is_sanitized_tag(series.text) {
            return Some(series);
        }
        for (key, value) in series.tags() {
            self.builder.tag(&sanitize_tag(key), &sanitize_tag(value));
        }
        let sanitized = self.builder.finish(series.kind, &sanitize_name(series.name()));
        (!sanitized.name().is_empty()).then_some(sanitized)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{MetricType, SeriesKey};

    fn sanitized(name: &str, tags: &[(&str, &str)]) -> Option<String> {
        let key = SeriesKey::new(MetricType::Timer, name, tags.iter().copied());
        Sanitizer::default().series(key.as_ref()).map(|series| series.to_string())
    }

    #[test]
    fn series_are_spelled_as_statsd_spells_them() {
        assert_eq!(sanitized("a b\t c/d+é$\x1b", &[]).unwrap(), "a_b_c-d");
        assert_eq!(sanitized("a;b", &[("p", "/a;b"), ("k", "x:y")]).unwrap(), "a;b;k=xy;p=-a_b");
        let tags = [("city", "東京"), ("city", "大阪"), ("市", "x"), ("éa", "1")];
        assert_eq!(sanitized("v", &tags).unwrap(), "v;a=1;city");
        assert_eq!(sanitized("東京", &[("k", "v")]), None);
    }
}
