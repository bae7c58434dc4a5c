//! DDSketch (Masson, Rim and Lee 2019): weights in buckets whose width grows with their value, so
//! that every quantile is within a fraction `alpha` of the true value.
//!
//! Buckets are kept in pages, and only pages in use count towards the limit. Pages add as fast as
//! a dense array does, yet one wild value cannot push all the others out of range.

mod mapping;

use super::algorithm::{Algorithm, Envelope, Range};
use super::arithmetic::{read_weight, saturate};
use super::coins::Coins;
use super::estimate::{Estimate, weight_to_reach};
use super::kernels;
use super::raw_values::RawValues;
use super::runs::Coding;
use crate::base::codec::{DecodeError, Reader, ensure, put_number, put_signed_varint, put_varint};
use mapping::Mapping;

const PAGE_BITS: u32 = 5;
const PAGE: usize = 1 << PAGE_BITS;
/// A limit above the key of any float at the smallest `alpha`.
const MAX_KEY: i64 = 1 << 24;

#[derive(Debug, Clone)]
pub struct DdSketch {
    alpha: f64,
    mapping: Mapping,
    max_pages: usize,
    /// The pages' numbers, ascending. A page's number is the key of its first bucket divided by `PAGE`.
    numbers: Vec<i32>,
    pages: Vec<[f64; PAGE]>,
    /// Buckets up to this key may hold weight that belongs lower.
    collapsed_through: Option<i32>,
}

/// Sums a page as a tree of additions, which the processor can overlap.
fn page_weight(page: &[f64; PAGE]) -> f64 {
    let lanes: [f64; 8] = std::array::from_fn(|lane| {
        (page[lane] + page[lane + 8]) + (page[lane + 16] + page[lane + 24])
    });
    ((lanes[0] + lanes[4]) + (lanes[2] + lanes[6]))
        + ((lanes[1] + lanes[5]) + (lanes[3] + lanes[7]))
}

impl DdSketch {
    pub fn new(alpha: f64, bins: u32) -> Self {
        Self {
            alpha,
            mapping: Mapping::new(alpha),
            max_pages: (bins as usize).div_ceil(PAGE),
            numbers: Vec::new(),
            pages: Vec::new(),
            collapsed_through: None,
        }
    }

    /// How far a point may lie from the values it stands for, as a fraction of them.
    pub fn value_error(&self) -> f64 {
        self.collapsed_through.map_or(self.alpha, |_| f64::INFINITY)
    }

    /// Adds a sketch of the same `alpha`.
    pub fn merge(&mut self, other: &Self) {
        kernels::vectorised(
            #[inline(always)]
            || {
                let mut index = 0;
                for (&number, theirs) in other.numbers.iter().zip(&other.pages) {
                    if self.numbers.get(index) != Some(&number) {
                        index = self.find_or_add_page(number);
                    }
                    let ours = self.pages[index].iter_mut();
                    ours.zip(theirs).for_each(|(ours, theirs)| *ours = saturate(*ours + theirs));
                    index += 1;
                }
            },
        );
        self.collapsed_through = self.collapsed_through.max(other.collapsed_through);
        self.collapse();
    }

    fn find_or_add_page(&mut self, number: i32) -> usize {
        self.numbers.binary_search(&number).unwrap_or_else(|index| {
            self.numbers.insert(index, number);
            self.pages.insert(index, [0.0; PAGE]);
            index
        })
    }

    fn add(&mut self, keys: &[i32], weight: impl Fn(usize) -> f64) {
        const UNKNOWN: [(i32, u32); 32] = [(i32::MIN, 0); 32];
        let mut recent = UNKNOWN;
        for (position, &key) in keys.iter().enumerate() {
            let number = key >> PAGE_BITS;
            let slot = number as usize % recent.len();
            if recent[slot].0 != number {
                let pages = self.pages.len();
                let index = self.find_or_add_page(number) as u32;
                if self.pages.len() > pages {
                    recent.iter_mut().for_each(|(_, moved)| *moved += u32::from(*moved >= index));
                }
                recent[slot] = (number, index);
            }
            self.pages[recent[slot].1 as usize][key as usize % PAGE] += weight(position);
        }
    }

    /// Moves the weight of the lowest pages into the first bucket of the lowest that may stay.
    fn collapse(&mut self) {
        let excess = self.pages.len().saturating_sub(self.max_pages);
        if excess > 0 {
            let weight: f64 = self.pages.drain(..excess).map(|page| page_weight(&page)).sum();
            self.numbers.drain(..excess);
            self.pages[0][0] = saturate(self.pages[0][0] + weight);
            self.collapsed_through = self.collapsed_through.max(Some(self.numbers[0] << PAGE_BITS));
        }
    }

    /// The key and weight of each bucket in use, from the page at `index` up.
    fn buckets_from(&self, index: usize) -> impl Iterator<Item = (i32, f64)> {
        let pages = self.numbers[index..].iter().zip(&self.pages[index..]);
        let buckets =
            pages.flat_map(|(number, page)| (number << PAGE_BITS..).zip(page.iter().copied()));
        buckets.filter(|bucket| bucket.1 > 0.0)
    }

    fn estimate(&self, key: i32, range: Range) -> Estimate {
        let (low, value, high) = self.extent(key, range);
        Estimate { value, bounds: Some((low, high)) }
    }

    /// The least value that a bucket may hold, the one that stands for it, and the greatest.
    fn extent(&self, key: i32, (min, max): Range) -> (f64, f64, f64) {
        let (low, high) = self.mapping.bounds(key);
        let value = Mapping::centre((low, high)).clamp(min, max);
        let low = if Some(key) <= self.collapsed_through { min } else { low.clamp(min, max) };
        (low.min(value), value, high.clamp(value, max))
    }

    /// The fraction of the weight in the buckets up to `key`.
    fn fraction_through(&self, key: i32) -> f64 {
        let low = self.buckets_from(0).take_while(|bucket| bucket.0 <= key);
        low.fold(0.0, |sum, bucket| sum + bucket.1) / self.total_weight()
    }

    pub fn decode(alpha: f64, bins: u32, reader: &mut Reader) -> Result<Self, DecodeError> {
        let mut sketch = Self::new(alpha, bins);
        let header = reader.count(2 * sketch.max_pages + 1)?;
        let (page_count, is_collapsed) = (header / 2, header % 2 == 1);
        ensure(page_count > 0 && page_count <= reader.remaining(), "a page count is wrong")?;
        let key_in_range = |key: i64| {
            ensure((-MAX_KEY..MAX_KEY).contains(&key), "a bucket is out of range")
                .map(|()| key as i32)
        };
        if is_collapsed {
            sketch.collapsed_through = Some(key_in_range(reader.signed_varint()?)?);
        }
        sketch.numbers.reserve_exact(page_count);
        sketch.pages.reserve_exact(page_count);
        for _ in 0..page_count {
            let previous = sketch.numbers.last().copied();
            let number = key_in_range(reader.signed_varint()?)? + previous.unwrap_or(0);
            key_in_range(i64::from(number) << PAGE_BITS)?;
            ensure(Some(number) > previous, "pages are out of order")?;
            sketch.numbers.push(number);
            sketch.pages.push(read_page(reader)?);
        }
        Ok(sketch)
    }
}

fn read_page(reader: &mut Reader) -> Result<[f64; PAGE], DecodeError> {
    let mut used = reader.count(u32::MAX as usize)?;
    ensure(used != 0, "a page is empty")?;
    let mut page = [0.0; PAGE];
    while used != 0 {
        page[used.trailing_zeros() as usize] = read_weight(reader)?;
        used &= used - 1;
    }
    Ok(page)
}

impl Algorithm for DdSketch {
    fn absorb(&mut self, raw: &mut RawValues, _: &mut Coins) {
        let mapping = self.mapping;
        let mut keys = vec![0; raw.len()];
        kernels::vectorised(
            #[inline(always)]
            || {
                for (key, &value) in keys.iter_mut().zip(raw.values()) {
                    *key = mapping.key(value);
                }
            },
        );
        match raw.common_weight() {
            Some(weight) => self.add(&keys, |_| weight),
            None => self.add(&keys, |position| raw.weight(position)),
        }
        self.collapse();
    }

    fn total_weight(&self) -> f64 {
        self.pages.iter().map(page_weight).sum()
    }

    fn quantile(&self, q: f64, range: Range) -> Estimate {
        let target = weight_to_reach(q, self.total_weight());
        let (mut below, mut first) = (0.0, 0);
        for weight in self.pages[..self.pages.len() - 1].iter().map(page_weight) {
            if below + weight >= target {
                break;
            }
            below += weight;
            first += 1;
        }
        let mut reached = 0;
        for (key, weight) in self.buckets_from(first) {
            (reached, below) = (key, below + weight);
            if below >= target {
                break;
            }
        }
        self.estimate(reached, range)
    }

    fn fraction_below(&self, value: f64, range: Range) -> f64 {
        let own = self.mapping.key(value);
        self.fraction_through(own - i32::from(self.estimate(own, range).value >= value))
    }

    fn fraction_bounds(&self, value: f64, range: Range) -> Option<(f64, f64)> {
        let own = self.mapping.key(value);
        let (low, _, high) = self.extent(own, range);
        let surely = own - i32::from(high >= value);
        let possibly =
            (own - i32::from(low >= value)).max(self.collapsed_through.unwrap_or(i32::MIN));
        Some((self.fraction_through(surely), self.fraction_through(possibly)))
    }

    fn envelope(&self, range: Range) -> Option<Envelope> {
        let total: f64 = self.buckets_from(0).map(|bucket| bucket.1).sum();
        let (mut low, mut high, mut below) = (Vec::new(), Vec::new(), 0.0);
        for (key, weight) in self.buckets_from(0) {
            let (least, _, greatest) = self.extent(key, range);
            below += weight;
            low.push((least, below / total));
            high.push((greatest, below / total));
        }
        Some(Envelope { low, high })
    }

    fn points(&self, range: Range) -> Vec<(f64, f64)> {
        self.buckets_from(0)
            .map(|(key, weight)| (self.estimate(key, range).value, weight))
            .collect()
    }

    fn heap_bytes(&self) -> usize {
        self.numbers.capacity() * size_of::<i32>()
            + self.pages.capacity() * size_of::<[f64; PAGE]>()
    }

    fn encode(&self, out: &mut Vec<u8>, _: Range, _: Coding) {
        put_varint(out, 2 * self.pages.len() as u64 + u64::from(self.collapsed_through.is_some()));
        if let Some(key) = self.collapsed_through {
            put_signed_varint(out, key.into());
        }
        let mut previous = 0;
        for (&number, page) in self.numbers.iter().zip(&self.pages) {
            put_signed_varint(out, (number - previous).into());
            previous = number;
            let mut used =
                page.iter().rfold(0, |used, &weight| used << 1 | u64::from(weight > 0.0));
            put_varint(out, used);
            while used != 0 {
                put_number(out, page[used.trailing_zeros() as usize]);
                used &= used - 1;
            }
        }
    }
}
