//! The real binary beside Prometheus, `promtool` and `vmalert`.

mod clients;
mod comparison;
mod exporter;
mod programs;
#[path = "../support/mod.rs"]
mod support;
