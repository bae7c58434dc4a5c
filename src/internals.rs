//! What the benchmarks and fuzz targets reach into. Not part of the API: any of it may change.
#![allow(missing_docs)]

pub mod sketch {
    pub use crate::sketch::*;
}
