//! The Graphite API of the real binary, beside graphite-web and our own Graphite backend.

mod backend;
mod graphite_web;
mod protocol;
#[path = "../support/mod.rs"]
mod support;

/// Equal, but for the rounding of sums taken in another order.
fn is_close(ours: f64, theirs: f64) -> bool {
    (ours - theirs).abs() <= 1e-9 * theirs.abs().max(1.0)
}
