//! The `sketchd` binary.

fn main() {}
