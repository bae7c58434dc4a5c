//! The layout of windows on disk. No other module knows their keys or records.
//!
//! A commit writes *loose* windows, a record for each, to a tier's open *generation*. Packing rewrites a frozen
//! generation as *parts*, in which a record is a *run* of one series' windows.

mod append;
mod column;
mod combine;
pub mod extent;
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

pub use append::{Placed, append};
pub use combine::CombinedWindows;
pub use key::Address;
pub use pack::{Packer, Packing};
pub use plan::Resolution;
pub use read::{Source, StoredWindows};
pub use relist::relist;
pub use rollup::RollupPosition;

use super::layout::Place;
use crate::base::codec::DecodeError;

/// A step of a rollup or of packing ends with the first series that takes it past this much reading.
const STEP_BYTES: usize = if cfg!(test) { 256 } else { 8 << 20 };

/// Decodes all of the record at `address`, and gives how many windows it has.
pub fn verify(address: Address, value: &[u8]) -> Result<usize, DecodeError> {
    match address.place {
        Place::Loose(_) => record::decode(value, address.time).map(|_| 1),
        Place::Packed(_) => run::verify(value, address.time),
    }
}
