#![no_main]

use sketchd::fuzzing::{graphite, within_budget};

libfuzzer_sys::fuzz_target!(|data: &[u8]| within_budget(graphite, data));
