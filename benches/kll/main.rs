//! The kll benchmark.

fn main() {}
