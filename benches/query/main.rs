//! The query benchmark.

fn main() {}
