//! Prometheus's view of statsd series: statsd_exporter's mapping file, and the formats of a scrape.

mod go_syntax;
mod mapping;
mod mapping_file;
mod matcher;
mod metric;
mod native;
mod page;
mod protobuf;
mod template;
#[cfg(test)]
mod tests;
mod text;

pub use go_syntax::push_float;
pub use mapping::{CurrentMapping, Mapping, Outcome};
pub use metric::{Metric, MetricOptions, ObserverType, Scale};
pub use native::{NativeBuckets, native_index};
pub use page::{FamilyType, LabelText, PageWriter, Reading};
pub use protobuf::ProtobufWriter;
pub use text::TextWriter;
