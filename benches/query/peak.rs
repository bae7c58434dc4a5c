//! How far one query raises peak memory. Each gets a process of its own, since an allocator keeps what was freed.

use std::process::Command;

use bytesize::ByteSize;

use crate::data::Dataset;
use crate::run_query;

/// The argument that makes the benchmark measure one query.
pub const MODE: &str = "peak-of";

/// The growth in KiB. No engine may have `dataset` open.
pub fn growth_of(dataset: &Dataset<'_>, query: &str) -> i64 {
    let mut child = Command::new(std::env::current_exe().unwrap());
    let output = child.args([MODE, dataset.name, dataset.retention, query]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).trim().parse().unwrap()
}

/// The block cache is tiny, since it would otherwise fill up with whatever was read.
pub fn print_growth(name: &str, retention: &str, query: &str) {
    let engine = Dataset { name, retention, windows: 0 }.reopen(ByteSize::kib(256));
    run_query(&engine, r#"count(fetch("*", -1m))"#);
    std::fs::write("/proc/self/clear_refs", "5").expect("resetting the peak needs Linux");
    let before = own_figure("status", "VmHWM:");
    run_query(&engine, query);
    println!("{}", own_figure("status", "VmHWM:") - before);
}

/// The number after `label` in one of this process's files in `/proc`.
pub fn own_figure(file: &str, label: &str) -> i64 {
    let text = std::fs::read_to_string(format!("/proc/self/{file}")).unwrap();
    let line = text.lines().find_map(|line| line.strip_prefix(label)).unwrap();
    line.trim_end_matches("kB").trim().parse().unwrap()
}
