#![no_main]

use sketchd::fuzzing::{fast_path, within_budget};

libfuzzer_sys::fuzz_target!(|data: &[u8]| within_budget(fast_path, data));
