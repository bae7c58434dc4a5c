//! How lines are read. It is set together with the rules, since the head caches what both make of a name.

use serde::Deserialize;

/// The choices on which statsd servers disagree.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Dialect {
    /// Stores names and tags as statsd spells them. Unset, it does whatever the existing store does.
    pub sanitize_names: Option<bool>,
    /// `a:1:2|ms` is two values of `a`, and not one of `a:1`.
    pub packed_values: bool,
    /// Reads `|#key:value` as a tag, and does not pass over it.
    pub dogstatsd_tags: bool,
    /// Reads `|c:ID` as the tag `container_id`.
    pub container_tags: bool,
    /// Reads `name,key=value` as a tag.
    pub influxdb_tags: bool,
    /// Reads `name#key=value` as a tag.
    pub librato_tags: bool,
    /// Reads `name[key=value]` as a tag.
    pub signalfx_tags: bool,
    /// `-5|g` sets a gauge to -5, as DogStatsD clients expect, and does not subtract 5.
    pub absolute_gauges: bool,
    /// An unknown type is a counter, as in statsd, and not a bad line.
    pub unknown_types_are_counters: bool,
}

impl Default for Dialect {
    fn default() -> Self {
        Self {
            sanitize_names: None,
            packed_values: true,
            dogstatsd_tags: true,
            container_tags: false,
            influxdb_tags: true,
            librato_tags: true,
            signalfx_tags: true,
            absolute_gauges: false,
            unknown_types_are_counters: false,
        }
    }
}
