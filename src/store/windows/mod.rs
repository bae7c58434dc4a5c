//! The layout of windows on disk. Other modules reach their keys and records only through it.
//!
//! A commit writes *loose* windows, in *blocks* or a record for each, to a tier's open *generation*. Packing
//! rewrites a frozen generation as *parts*, in which a record is a *run* of one series' windows.

mod append;
mod block;
mod column;
mod combine;
pub mod extent;
mod gauge_hints;
mod key;
mod pack;
mod plan;
mod read;
pub mod record;
mod relist;
mod rollup;
pub mod run;
mod schedule;
mod section;
mod wide;

pub use append::{Changed, Placed, append};
pub use block::FirstWrites;
pub use combine::CombinedWindows;
pub use key::Address;
pub use pack::{Packer, Packing};
pub use plan::Resolution;
pub use read::{Source, StoredWindows};
pub use relist::relist;
pub use rollup::RollupPosition;
pub use wide::{WideScan, WindowsOfEach};

use super::keys::SeriesId;
use super::layout::Place;
use crate::base::codec::DecodeError;

/// A step of a rollup or of packing ends with the first series that takes it past this much reading.
const STEP_BYTES: usize = if cfg!(test) { 256 } else { 4 << 20 };

/// Decodes all of the record at `address`, and gives how many windows it has of each series.
pub fn verify(address: Address, value: &[u8]) -> Result<Vec<(SeriesId, usize)>, DecodeError> {
    let loose =
        |address: Address, value| record::decode(value, address.time).map(|_| (address.series, 1));
    match address.place {
        Place::Loose(_) => Ok(vec![loose(address, value)?]),
        Place::Packed(_) => Ok(vec![(address.series, run::verify(value, address.time)?)]),
        Place::Blocks(_) => {
            let mut windows = Vec::new();
            block::visit(address, value, |address, value| windows.push(loose(address, value)))?;
            windows.into_iter().collect()
        }
    }
}

/// Decodes any bytes as a run and as a block.
#[cfg(any(test, fuzzing))]
pub fn fuzz(data: &[u8]) {
    run::fuzz(data);
    let _ = verify(
        Address { tier: 0, place: Place::Blocks(1), partition: 0, series: 1, time: 0 },
        data,
    );
}
