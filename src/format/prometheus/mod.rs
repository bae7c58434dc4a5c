//! Prometheus's view of statsd series: statsd_exporter's mapping file, and the formats of a scrape.

mod go_syntax;
mod mapping;
mod mapping_file;
mod matcher;
mod metric;
mod native;
mod template;
#[cfg(test)]
mod tests;

pub use go_syntax::push_float;
pub use mapping::{CurrentMapping, Mapping};
pub use metric::{Labels, Metric, MetricOptions, ObserverType, Scale};
pub use native::native_index;
