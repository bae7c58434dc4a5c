//! The aggregate of a set: member hashes while there are few, then a HyperLogLog.

use datasketches::hll::{HllSketch, HllType, HllUnion};

use super::totals::{read_non_negative, storable};
use crate::base::codec::{DecodeError, Reader, put_number, put_varint};

/// The most members that are counted exactly.
const EXACT_MEMBERS: usize = 2048;
/// 16,384 registers: a standard error of 0.8% in 8 KiB stored.
const LOG_REGISTERS: u8 = 14;

const STORED_EXACT: u8 = 0;
const STORED_ESTIMATED: u8 = 1;

/// The distinct members seen.
#[derive(Clone, Debug, Default)]
pub struct Set {
    /// How many members were sent, repeats included.
    pub count: f64,
    /// The members' hashes, sorted and distinct. Empty once `estimator` exists.
    hashes: Vec<u64>,
    estimator: Option<Box<HllUnion>>,
}

impl Set {
    /// The hash that stands for a member. It is stored, so it can never change.
    pub fn hash(member: &[u8]) -> u64 {
        xxhash_rust::xxh3::xxh3_64(member)
    }

    /// Adds members by their [`Set::hash`].
    pub fn extend(&mut self, hashes: &[u64]) {
        self.count += hashes.len() as f64;
        self.add_hashes(hashes);
    }

    /// The number of distinct members.
    pub fn unique(&self) -> f64 {
        match &self.estimator {
            // Unlike the default estimate, this one does not depend on the order of merges.
            Some(estimator) => estimator.composite_estimate().round(),
            None => self.hashes.len() as f64,
        }
    }

    /// Whether [`Set::unique`] is a count and not an estimate.
    pub fn is_exact(&self) -> bool {
        self.estimator.is_none()
    }

    /// The memory that it holds beyond its own size.
    pub fn heap_bytes(&self) -> usize {
        let estimator = self.estimator.as_ref().map_or(0, |union| union.estimated_size());
        self.hashes.capacity() * size_of::<u64>() + estimator
    }

    pub(super) fn merge(&mut self, other: &Self) {
        self.count = storable(self.count + other.count);
        match &other.estimator {
            Some(theirs) => self.estimator().update(&theirs.to_sketch(HllType::Hll8)),
            None => self.add_hashes(&other.hashes),
        }
    }

    fn add_hashes(&mut self, hashes: &[u64]) {
        self.hashes.extend_from_slice(hashes);
        if self.is_exact() {
            self.hashes.sort();
            self.hashes.dedup();
        }
        if !self.is_exact() || self.hashes.len() > EXACT_MEMBERS {
            self.estimator();
        }
    }

    /// The estimator, once every exact member has moved into it.
    fn estimator(&mut self) -> &mut HllUnion {
        let estimator = self.estimator.get_or_insert_with(|| {
            Box::new(HllUnion::new(LOG_REGISTERS).expect("the register count is in range"))
        });
        for hash in std::mem::take(&mut self.hashes) {
            estimator.update_value(hash);
        }
        estimator
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        put_number(out, self.count);
        let (form, bytes) = match &self.estimator {
            Some(estimator) => (STORED_ESTIMATED, estimator.serialize(HllType::Hll4)),
            None => {
                (STORED_EXACT, self.hashes.iter().flat_map(|hash| hash.to_le_bytes()).collect())
            }
        };
        out.push(form);
        put_varint(out, bytes.len() as u64);
        out.extend_from_slice(&bytes);
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        const INVALID: DecodeError = DecodeError::Invalid("a set's members are malformed");
        let mut set = Self { count: read_non_negative(reader)?, ..Self::default() };
        let form = reader.byte()?;
        let bytes = reader.prefixed()?;
        match (form, bytes.as_chunks::<8>()) {
            (STORED_EXACT, (hashes, [])) if hashes.len() <= EXACT_MEMBERS => {
                set.hashes = hashes.iter().copied().map(u64::from_le_bytes).collect();
                if !set.hashes.is_sorted_by(|a, b| a < b) {
                    return Err(INVALID);
                }
            }
            (STORED_ESTIMATED, _) => {
                let sketch = HllSketch::deserialize(bytes).map_err(|_| INVALID)?;
                if sketch.lg_config_k() != LOG_REGISTERS {
                    return Err(INVALID);
                }
                set.estimator().update(&sketch);
            }
            _ => return Err(INVALID),
        }
        Ok(set)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stored(members: std::ops::Range<u32>) -> Set {
        let mut set = Set::default();
        set.extend(&members.map(|n| Set::hash(n.to_string().as_bytes())).collect::<Vec<_>>());
        let mut bytes = Vec::new();
        set.encode(&mut bytes);
        Set::decode(&mut Reader::new(&bytes)).unwrap()
    }

    #[test]
    fn small_sets_merge_exactly() {
        let mut set = stored(0..1500);
        set.merge(&stored(1000..2048));
        assert_eq!((set.unique(), set.count, set.is_exact()), (2048.0, 2548.0, true));
    }

    #[test]
    fn large_sets_are_estimated_alike_in_any_order() {
        let parts = [stored(0..100), stored(50..60_000), stored(40_000..100_000)];
        let unique = |order: [usize; 3]| {
            let mut set = Set::default();
            order.iter().for_each(|&index| set.merge(&parts[index]));
            set.unique()
        };
        assert!((unique([0, 1, 2]) / 100_000.0 - 1.0).abs() < 0.025);
        assert_eq!(unique([0, 1, 2]), unique([2, 1, 0]));
    }

    #[test]
    fn the_member_hash_is_xxh3() {
        assert_eq!(Set::hash(b""), 0x2d06_8005_38d3_94c2);
    }
}
