//! The sketches benchmark.

fn main() {}
