//! The buckets of Prometheus's native histograms: at schema *s*, bucket *i* ends at 2^(*i* ÷ 2^*s*).

use std::sync::LazyLock;

/// The coarsest schema.
const MIN_SCHEMA: i32 = -4;
/// The finest schema, with 256 buckets from one power of two to the next.
const MAX_SCHEMA: i32 = 8;
/// Values no further from zero share one bucket. It is 2⁻¹²⁸, as in Prometheus's clients.
pub(super) const ZERO_THRESHOLD: f64 = 2.938735877055719e-39;
const FRACTION_BITS: u32 = 52;
/// How many leading bits of a fraction pick its cell. A cell is narrower than any bucket.
const CELL_BITS: u32 = 9;

/// For each cell of the numbers from 1 to 2: the finest bucket of its least, and the fraction of that bucket's bound.
static CELLS: LazyLock<[(i32, u64); 1 << CELL_BITS]> = LazyLock::new(|| {
    let bound = |index: i32| (f64::from(index) / f64::from(1 << MAX_SCHEMA)).exp2();
    let (one, mut index) = (1_f64.to_bits(), 0);
    std::array::from_fn(|cell| {
        let least = f64::from_bits(one + ((cell as u64) << (FRACTION_BITS - CELL_BITS)));
        while bound(index) < least {
            index += 1;
        }
        (index, bound(index).to_bits() - one)
    })
});

/// The bucket of a value's magnitude. A bucket holds its upper bound.
#[inline]
pub fn native_index(value: f64, schema: i32) -> i32 {
    let bits = value.abs().to_bits();
    let (exponent, fraction) = ((bits >> FRACTION_BITS) as i32 - 1023, bits % (1 << FRACTION_BITS));
    let (index, bound) = CELLS[(fraction >> (FRACTION_BITS - CELL_BITS)) as usize];
    let finest = (exponent << MAX_SCHEMA) + index + i32::from(fraction > bound);
    coarser_index(finest, MAX_SCHEMA - schema)
}

/// The bucket that holds bucket `index`, at a schema that is lower by `steps`.
#[inline]
fn coarser_index(index: i32, steps: i32) -> i32 {
    ((index - 1) >> steps) + 1
}

/// The coarsest schema whose buckets grow by `factor` at most. A factor up to 1 turns native buckets off.
pub(super) fn schema_for_factor(factor: f64) -> Option<i32> {
    (factor > 1.0).then(|| (-factor.log2().log2().floor() as i32).clamp(MIN_SCHEMA, MAX_SCHEMA))
}

/// Exact counts in native buckets.
#[derive(Debug)]
pub struct NativeBuckets {
    pub(super) schema: i32,
    max_buckets: usize,
    pub(super) zero_count: u64,
    /// The index and count of each bucket that has values, ascending.
    pub(super) negative: Vec<(i32, u64)>,
    pub(super) positive: Vec<(i32, u64)>,
}

impl NativeBuckets {
    pub fn new(schema: i32, max_buckets: u32) -> Self {
        let (negative, positive) = (Vec::new(), Vec::new());
        Self { schema, max_buckets: max_buckets as usize, zero_count: 0, negative, positive }
    }

    /// Counts `value` `weight` times. Past the limit on buckets, neighbours are joined.
    pub fn add(&mut self, value: f64, weight: u64) {
        if value.abs() <= ZERO_THRESHOLD {
            self.zero_count += weight;
            return;
        }
        let index = native_index(value, self.schema);
        let buckets = if value < 0.0 { &mut self.negative } else { &mut self.positive };
        match buckets.binary_search_by_key(&index, |bucket| bucket.0) {
            Ok(position) => buckets[position].1 += weight,
            Err(position) => {
                buckets.insert(position, (index, weight));
                self.fit_limit();
            }
        }
    }

    fn fit_limit(&mut self) {
        while self.negative.len() + self.positive.len() > self.max_buckets
            && self.schema > MIN_SCHEMA
        {
            self.schema -= 1;
            for buckets in [&mut self.negative, &mut self.positive] {
                let pairs = buckets.chunk_by(|a, b| coarser_index(a.0, 1) == coarser_index(b.0, 1));
                *buckets = pairs
                    .map(|pair| (coarser_index(pair[0].0, 1), pair.iter().map(|it| it.1).sum()))
                    .collect();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_holds_its_upper_bound_and_nothing_above() {
        for schema in MIN_SCHEMA..=MAX_SCHEMA {
            for index in -50..=if schema > 0 { 600 } else { 50 } {
                let bound = (f64::from(index) / f64::from(schema).exp2()).exp2();
                let found = [bound.next_down(), bound, -bound, bound.next_up()]
                    .map(|value| native_index(value, schema));
                assert_eq!(found, [index, index, index, index + 1], "schema {schema}");
            }
        }
    }

    #[test]
    fn a_factor_picks_its_schema() {
        let schemas = [1.0, 1.00001, 1.1, 2.0, 4.0, 1e9].map(schema_for_factor);
        assert_eq!(schemas, [None, Some(8), Some(3), Some(0), Some(-1), Some(-4)]);
    }
}
