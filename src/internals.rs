//! What the benchmarks reach into. Not part of the API: any of it may change.
#![allow(missing_docs)]

pub mod db {
    pub use crate::db::{Db, Settings, WriteTarget};
}

pub mod input {
    pub use crate::cli::push_mixed_line;
    pub use crate::input::packets::Packets;
    pub use crate::input::turns::Turns;
}

pub mod model {
    pub use crate::base::{Clock, Micros, TimeRange};
    pub use crate::model::{
        Aggregate, Batch, Counter, Gauge, MetricType, SeriesKey, Timer, Window,
    };
}

pub mod query {
    pub use crate::query::diff;
    pub use crate::query::pipeline::evaluate;
    pub use crate::query::{Answer, Engine, Format, Options, Output, Settings};
}

pub mod sketch {
    use crate::base::codec::Reader;
    use crate::sketch::Sketch;

    pub fn encode(sketch: &Sketch, out: &mut Vec<u8>) {
        sketch.encode(out);
    }

    pub fn decode(bytes: &[u8]) -> Option<Sketch> {
        Sketch::decode(&mut Reader::new(bytes)).ok()
    }

    pub fn quantile_exceeds(sketch: &Sketch, q: f64, threshold: f64) -> bool {
        sketch.quantile_exceeds(q, threshold)
    }
}

pub mod store {
    pub use crate::base::short_duration;
    pub use crate::store::{Refused, Settings, Store};
}
