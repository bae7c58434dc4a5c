//! Randomness for what must differ between processes. Sketches have seeds of their own.

use std::hash::{BuildHasher, RandomState};

/// A number that no other process draws. The standard library seeds its hashers from the system.
pub fn random() -> u64 {
    RandomState::new().hash_one(())
}
