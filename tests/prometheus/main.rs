//! The real binary beside Prometheus, `promtool` and `vmalert`.

mod clients;
#[allow(dead_code, reason = "the tests that start a Prometheus are to come")]
mod programs;
#[path = "../support/mod.rs"]
mod support;
