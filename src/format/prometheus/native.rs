//! The buckets of Prometheus's native histograms: at schema *s*, bucket *i* ends at 2^(*i* ÷ 2^*s*).

use std::sync::LazyLock;

/// The coarsest schema.
pub const MIN_SCHEMA: i32 = -4;
/// The finest schema, with 256 buckets from one power of two to the next.
const MAX_SCHEMA: i32 = 8;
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
pub fn coarser_index(index: i32, steps: i32) -> i32 {
    ((index - 1) >> steps) + 1
}

/// The coarsest schema whose buckets grow by `factor` at most. A factor up to 1 turns native buckets off.
pub(super) fn schema_for_factor(factor: f64) -> Option<i32> {
    (factor > 1.0).then(|| (-factor.log2().log2().floor() as i32).clamp(MIN_SCHEMA, MAX_SCHEMA))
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
