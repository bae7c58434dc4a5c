//! Lets the bindings link against a system RocksDB older than the bundled one.

use std::{env, fs, path::Path};

/// Debian 12's library lacks this destructor, of a type that sketchd never creates.
const OPTIONAL_SYMBOL: &str = "rocksdb_write_buffer_manager_destroy";

fn main() {
    println!("cargo::rerun-if-env-changed=ROCKSDB_LIB_DIR");
    let Some(directory) = env::var_os("ROCKSDB_LIB_DIR") else {
        return;
    };
    let path = Path::new(&directory).join("librocksdb.so");
    let Ok(library) = fs::read(&path) else {
        return;
    };
    println!("cargo::rerun-if-changed={}", path.display());
    let symbol = OPTIONAL_SYMBOL.as_bytes();
    if !library.windows(symbol.len()).any(|bytes| bytes == symbol) {
        println!("cargo::rustc-link-arg=-Wl,--defsym={OPTIONAL_SYMBOL}=0");
    }
}
