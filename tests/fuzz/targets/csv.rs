#![no_main]

use sketchd::fuzzing::{csv, within_budget};

libfuzzer_sys::fuzz_target!(|data: &[u8]| within_budget(csv, data));
