#![no_main]

use sketchd::fuzzing::{summary, within_budget};

libfuzzer_sys::fuzz_target!(|data: &[u8]| within_budget(summary, data));
