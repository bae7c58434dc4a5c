//! Chooses the platform's fast paths, and looks at the RocksDB that will be linked.

use std::path::{Path, PathBuf};
use std::{env, fs};

/// Debian 12's library lacks this destructor, of a type that sketchd never creates.
const OPTIONAL_FUNCTION: &str = "rocksdb_write_buffer_manager_destroy";

fn main() {
    choose_fast_paths();
    // The bindings read these two variables in the same way.
    let compile = variable("ROCKSDB_COMPILE").unwrap_or_default().to_lowercase();
    if compile != "1" && compile != "true" {
        match variable("ROCKSDB_LIB_DIR") {
            Some(directory) => supply_optional_function(Path::new(&directory)),
            None => warn_of_long_build(),
        }
    }
}

fn variable(name: &str) -> Option<String> {
    println!("cargo::rerun-if-env-changed={name}");
    env::var(name).ok()
}

/// `SKETCHD_PORTABLE=1` builds what other systems and processors get, so that it can be tested on any.
fn choose_fast_paths() {
    let is_portable = variable("SKETCHD_PORTABLE").is_some_and(|value| value == "1");
    for (path, key, value) in [("linux_calls", "OS", "linux"), ("x86_kernels", "ARCH", "x86_64")] {
        println!("cargo::rustc-check-cfg=cfg({path})");
        if !is_portable && env::var(format!("CARGO_CFG_TARGET_{key}")).is_ok_and(|it| it == value) {
            println!("cargo::rustc-cfg={path}");
        }
    }
}

/// Cargo gives a package no way to set its dependencies' variables, so only the user can.
fn warn_of_long_build() {
    let debian = format!("/usr/lib/{}-linux-gnu", env::consts::ARCH);
    let places = [&debian, "/usr/lib64", "/usr/lib", "/usr/local/lib", "/opt/homebrew/lib"];
    let library = format!("librocksdb.{}", env::consts::DLL_EXTENSION);
    let way_out = match places.iter().find(|place| Path::new(place).join(&library).exists()) {
        Some(place) => format!("run the command again with ROCKSDB_LIB_DIR={place}"),
        None => {
            "install it (librocksdb-dev on Debian), and set ROCKSDB_LIB_DIR to its folder".into()
        }
    };
    println!("cargo::warning=Compiling the bundled RocksDB takes over half an hour of CPU.");
    println!("cargo::warning=To link the system's, which must be 7.8 or later, {way_out}.");
}

/// It goes in a library, since a linker argument would not reach the crates that depend on this one.
fn supply_optional_function(directory: &Path) {
    let path = directory.join("librocksdb.so");
    let Ok(library) = fs::read(&path) else { return };
    println!("cargo::rerun-if-changed={}", path.display());
    let name = OPTIONAL_FUNCTION.as_bytes();
    if library.windows(name.len()).any(|bytes| bytes == name) {
        return;
    }
    let source = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets it")).join("optional.c");
    fs::write(&source, format!("void {OPTIONAL_FUNCTION}(void *unused) {{ (void)unused; }}\n"))
        .expect("the build's own folder is writable");
    // The bindings come later among the linker's inputs, so GNU ld would otherwise leave it out.
    cc::Build::new().file(source).link_lib_modifier("+whole-archive").compile("rocksdb_optional");
}
