//! What the benchmarks reach into. Not part of the API: any of it may change.
#![allow(missing_docs)]

pub mod ingest {
    pub use crate::ingest::{Ingest, Settings};
}

pub mod model {
    pub use crate::model::{Batch, Clock, MetricType, SeriesKey, Summary, Timer, Window};
}

pub mod query {
    pub use crate::query::{Answer, Engine, Format, Options, Output, Settings};
}

pub mod sketch {
    pub use crate::sketch::{Sketch, SketchSpec};

    pub mod codec {
        pub use crate::sketch::codec::Reader;
    }
}

pub mod store {
    pub use crate::store::{Refused, Settings, Store, short_duration};
}
