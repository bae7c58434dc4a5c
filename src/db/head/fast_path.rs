//! The cache from a line's fingerprint to all that parsing and the rules would make of it, but its value.
//!
//! It outlives flushes, and receive threads read it side by side. A fingerprint costs 16 bytes of a
//! bucket, which is one cache line.

use foldhash::HashMap;
use serde::Serialize;

use super::update::{Update, Verdict};
use crate::base::{metrics, prefetch};
use crate::model::{Dialect, Fingerprint, MetricType, Unit};

const SLOTS: usize = 4;
/// The table grows when it holds this many fingerprints for ten slots, and then holds [`SPARSE`].
const CROWDED: usize = 5;
const SPARSE: usize = 3;
/// Buckets are fetched for this many lines at once, since a prefetch that misses the TLB overlaps only with its neighbours.
const GROUP: usize = 32;
/// The most memory that a fingerprint takes.
pub const BYTES_PER_FINGERPRINT: usize = size_of::<Bucket>() / SLOTS * 10 / SPARSE;

/// The fast path's part of `/api/v1/status`.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct FastPathStatus {
    pub hits: u64,
    pub misses: u64,
    pub fingerprints: usize,
    pub bytes: usize,
}

metrics! { FastPathStatus:
    "fast_path_hits_total" = hits, "Lines that were known by their fingerprint.";
    "fast_path_misses_total" = misses, "Lines that had to be parsed.";
    "fast_path_fingerprints" = fingerprints, "Fingerprints in the cache.";
    "fast_path_bytes" = bytes, "Memory of the cache of fingerprints.";
}

/// Why a fingerprint is cached. Each class has a limit of its own, so that a flood of one evicts no other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Class {
    /// The first of an open series.
    First,
    /// A further one: with another sample rate, container, order of tags or dropped tag.
    Further,
    /// Of a series that is dropped or refused.
    Unstored,
}

/// What many fingerprints have in common.
#[derive(Clone, Copy)]
struct Form {
    /// It lacks only the series and the value.
    update: Update,
    class: Class,
    /// Whether a number is all that the line needs besides.
    is_numeric: bool,
}

/// Slots fill from the front, and overflow into the next bucket.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Bucket {
    wide: [u64; SLOTS],
    series: [u32; SLOTS],
    narrow: [u16; SLOTS],
    /// Indexes of `FastPath::forms`. A free slot has 0, the form of unknown lines.
    form: [u16; SLOTS],
}

pub struct FastPath {
    /// How lines are read. The cache holds only for this one.
    pub dialect: Dialect,
    /// Changes whenever what was looked up before may no longer hold.
    pub generation: u64,
    buckets: Vec<Bucket>,
    forms: Vec<Form>,
    form_indexes: HashMap<(Verdict, MetricType, Unit, u64, Class), u16>,
    /// By class.
    counts: [usize; 3],
}

impl FastPath {
    pub fn new(dialect: Dialect, generation: u64) -> Self {
        Self {
            dialect,
            generation,
            buckets: buckets_for(0),
            forms: vec![Form { update: Update::UNKNOWN, class: Class::First, is_numeric: false }],
            form_indexes: HashMap::default(),
            counts: [0; 3],
        }
    }

    /// Gives each line an update. Those that it does not complete, by a number that is not NaN, are listed in `others`.
    pub fn look_up(
        &self,
        lines: &[impl AsRef<Fingerprint>],
        numbers: &[f64],
        updates: &mut Vec<Update>,
        others: &mut Vec<usize>,
    ) {
        let mut groups = lines.chunks(GROUP);
        let mut fetch_next = || {
            for line in groups.next().unwrap_or_default() {
                self.prefetch(*line.as_ref());
            }
        };
        fetch_next();
        for (lines, numbers) in lines.chunks(GROUP).zip(numbers.chunks(GROUP)) {
            fetch_next();
            let (first, mut incomplete) = (updates.len(), 0_u32);
            updates.extend(lines.iter().zip(numbers).map(|(line, &number)| {
                let (series, form) = self.find(*line.as_ref());
                incomplete =
                    incomplete >> 1 | u32::from(!form.is_numeric | number.is_nan()) << (GROUP - 1);
                Update { series, number, ..form.update }
            }));
            incomplete >>= GROUP - lines.len();
            while incomplete != 0 {
                others.push(first + incomplete.trailing_zeros() as usize);
                incomplete &= incomplete - 1;
            }
        }
    }

    /// The update of lines with this fingerprint, without a value.
    pub fn get(&self, fingerprint: Fingerprint) -> Update {
        let (series, form) = self.find(fingerprint);
        Update { series, ..form.update }
    }

    #[inline(always)]
    pub fn prefetch(&self, fingerprint: Fingerprint) {
        prefetch(self.buckets.as_ptr().wrapping_add(home(fingerprint.wide, self.buckets.len())));
    }

    #[inline(always)]
    fn find(&self, Fingerprint { wide, narrow }: Fingerprint) -> (u32, &Form) {
        let mut position = home(wide, self.buckets.len());
        loop {
            let bucket = &self.buckets[position];
            // Which slot has the fingerprint cannot be predicted, so that is not a branch.
            let is_at = |slot: usize| usize::from(bucket.wide[slot] == wide);
            let slot = (is_at(1) + 2 * is_at(2) + 3 * is_at(3)) % SLOTS;
            if (bucket.wide[slot] == wide) & (bucket.narrow[slot] == narrow) {
                return (bucket.series[slot], &self.forms[usize::from(bucket.form[slot])]);
            }
            if bucket.form[SLOTS - 1] == 0 {
                return (0, &self.forms[0]);
            }
            position = if position + 1 == self.buckets.len() { 0 } else { position + 1 };
        }
    }

    /// Caches a fingerprint that is not here yet. False if there are too many different sample rates.
    pub fn insert(&mut self, fingerprint: Fingerprint, update: Update, class: Class) -> bool {
        let Update { series, verdict, kind, unit, weight, .. } = update;
        let key = (verdict, kind, unit, weight.to_bits(), class);
        let form = match (self.form_indexes.get(&key), u16::try_from(self.forms.len())) {
            (Some(&form), _) => form,
            (None, Ok(form)) => {
                let is_numeric = kind != MetricType::Set && verdict != Verdict::Refused;
                let update = Update { is_delta: false, ..update };
                self.forms.push(Form { update, class, is_numeric });
                self.form_indexes.insert(key, form);
                form
            }
            (None, Err(_)) => return false,
        };
        if (self.len() + 1) * 10 > self.buckets.len() * SLOTS * CROWDED {
            self.rebuild(|series, _, _| Some(series));
        }
        place(&mut self.buckets, fingerprint, series, form);
        self.counts[class as usize] += 1;
        true
    }

    /// Keeps the fingerprints to which `handle_of` gives a handle, and begins a new generation.
    pub fn retain(&mut self, handle_of: impl Fn(u32, Verdict, Class) -> Option<u32>) {
        self.rebuild(handle_of);
        self.generation += 1;
    }

    /// Both tables are in the order of the hash, so this reads and writes memory from end to end.
    fn rebuild(&mut self, handle_of: impl Fn(u32, Verdict, Class) -> Option<u32>) {
        let buckets = buckets_for(self.len());
        self.counts = [0; 3];
        for bucket in &std::mem::replace(&mut self.buckets, buckets) {
            for slot in (0..SLOTS).take_while(|&slot| bucket.form[slot] != 0) {
                let Form { update, class, .. } = self.forms[usize::from(bucket.form[slot])];
                if let Some(series) = handle_of(bucket.series[slot], update.verdict, class) {
                    let (wide, narrow) = (bucket.wide[slot], bucket.narrow[slot]);
                    place(
                        &mut self.buckets,
                        Fingerprint { wide, narrow },
                        series,
                        bucket.form[slot],
                    );
                    self.counts[class as usize] += 1;
                }
            }
        }
    }

    /// Whether no line with a new sample rate can be cached.
    pub fn is_out_of_forms(&self) -> bool {
        self.forms.len() > u16::MAX.into()
    }

    pub fn count(&self, class: Class) -> usize {
        self.counts[class as usize]
    }

    pub fn len(&self) -> usize {
        self.counts.iter().sum()
    }

    pub fn heap_bytes(&self) -> usize {
        size_of_val(&self.buckets[..]) + size_of_val(&self.forms[..])
    }
}

fn buckets_for(fingerprints: usize) -> Vec<Bucket> {
    vec![Bucket::default(); fingerprints * 10 / SPARSE / SLOTS + 16]
}

#[inline(always)]
fn home(wide: u64, buckets: usize) -> usize {
    ((u128::from(wide) * buckets as u128) >> 64) as usize
}

fn place(
    buckets: &mut [Bucket],
    Fingerprint { wide, narrow }: Fingerprint,
    series: u32,
    form: u16,
) {
    let mut position = home(wide, buckets.len());
    while buckets[position].form[SLOTS - 1] != 0 {
        position = (position + 1) % buckets.len();
    }
    let bucket = &mut buckets[position];
    let slot = bucket.form.iter().filter(|&&form| form != 0).count();
    (bucket.wide[slot], bucket.narrow[slot]) = (wide, narrow);
    (bucket.series[slot], bucket.form[slot]) = (series, form);
}
