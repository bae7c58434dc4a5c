#![no_main]

use sketchd::fuzzing::{config, within_budget};

libfuzzer_sys::fuzz_target!(|data: &[u8]| within_budget(config, data));
