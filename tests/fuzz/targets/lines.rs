#![no_main]

use sketchd::fuzzing::{lines, within_budget};

libfuzzer_sys::fuzz_target!(|data: &[u8]| within_budget(lines, data));
