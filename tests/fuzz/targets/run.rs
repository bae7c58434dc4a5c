#![no_main]

use sketchd::fuzzing::{run, within_budget};

libfuzzer_sys::fuzz_target!(|data: &[u8]| within_budget(run, data));
