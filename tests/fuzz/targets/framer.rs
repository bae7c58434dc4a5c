#![no_main]

use sketchd::fuzzing::{framer, within_budget};

libfuzzer_sys::fuzz_target!(|data: &[u8]| within_budget(framer, data));
