//! What the benchmarks and fuzz targets reach into. Not part of the API: any of it may change.
#![allow(missing_docs)]

pub mod sketch {
    pub use crate::sketch::*;
}

pub mod ingest {
    pub use crate::ingest::*;
}

pub mod model {
    pub use crate::model::*;
}

pub mod query {
    pub use crate::query::*;
}

pub mod statsd {
    pub use crate::statsd::*;
}

pub mod store {
    pub use crate::store::*;
}
