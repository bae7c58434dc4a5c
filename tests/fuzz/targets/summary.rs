#![no_main]

use sketchd::fuzzing::{aggregate, within_budget};

libfuzzer_sys::fuzz_target!(|data: &[u8]| within_budget(aggregate, data));
