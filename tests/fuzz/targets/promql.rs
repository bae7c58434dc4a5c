#![no_main]

use sketchd::fuzzing::{promql, within_budget};

libfuzzer_sys::fuzz_target!(|data: &[u8]| within_budget(promql, data));
