#![no_main]

use sketchd::fuzzing::{archive, within_budget};

libfuzzer_sys::fuzz_target!(|data: &[u8]| within_budget(archive, data));
