#![no_main]

use sketchd::fuzzing::{query, within_budget};

libfuzzer_sys::fuzz_target!(|data: &[u8]| within_budget(query, data));
