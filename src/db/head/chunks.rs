//! The raw values of many series, in chains of chunks that are one cache line each.
//!
//! A series wastes less than a chunk, nothing is copied to grow, and one memtable's pages serve the next.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::base::prefetch;

const VALUES: usize = 8;
const CHUNKS_IN_PAGE: usize = 256;
const READ_AT_ONCE: usize = 32;
/// How many chunks before its use a chunk is fetched.
const LOOK_AHEAD: usize = 12;

#[repr(align(64))]
struct Page([[f64; VALUES]; CHUNKS_IN_PAGE]);

/// The pages of memtables that are gone. Fresh memory costs a page fault, which is dearer than filling it.
#[derive(Clone, Default)]
#[allow(clippy::vec_box, reason = "pages change hands without being copied")]
pub struct SparePages(Arc<Mutex<Vec<Box<Page>>>>);

impl SparePages {
    pub fn clear(&self) {
        let pages = std::mem::take(&mut *self.0.lock());
        drop(pages);
    }
}

/// Some values in order of arrival.
#[derive(Clone, Copy, Debug, Default)]
#[repr(Rust, packed(2))]
pub struct Chain {
    last_chunk: u32,
    pub length: u16,
}

#[allow(clippy::vec_box, reason = "pages change hands without being copied")]
pub struct Chunks {
    pages: Vec<Box<Page>>,
    /// For each chunk, the one before it in its chain. Apart from the values, they stay in the cache.
    previous: Vec<u32>,
    free: Vec<u32>,
    spare: SparePages,
}

impl Chunks {
    pub fn new(spare: SparePages) -> Self {
        Self { pages: Vec::new(), previous: Vec::new(), free: Vec::new(), spare }
    }

    #[inline(always)]
    pub fn push(&mut self, chain: &mut Chain, value: f64) {
        let offset = usize::from(chain.length) % VALUES;
        if offset == 0 {
            chain.last_chunk = self.allocate(chain.last_chunk);
        }
        let chunk = chain.last_chunk as usize;
        self.pages[chunk / CHUNKS_IN_PAGE].0[chunk % CHUNKS_IN_PAGE][offset] = value;
        chain.length += 1;
    }

    #[inline]
    fn allocate(&mut self, previous: u32) -> u32 {
        if let Some(chunk) = self.free.pop() {
            // Freed chunks are scattered, so the processor cannot guess the next ones.
            if let Some(&later) = self.free.get(self.free.len().wrapping_sub(LOOK_AHEAD)) {
                self.prefetch(Chain { last_chunk: later, length: 0 });
            }
            self.previous[chunk as usize] = previous;
            return chunk;
        }
        let ahead = self.previous.len() + LOOK_AHEAD;
        if ahead >= self.pages.len() * CHUNKS_IN_PAGE {
            self.add_page();
        }
        self.prefetch(Chain { last_chunk: ahead as u32, length: 0 });
        prefetch(self.previous.as_ptr().wrapping_add(ahead + LOOK_AHEAD));
        self.previous.push(previous);
        self.previous.len() as u32 - 1
    }

    #[cold]
    fn add_page(&mut self) {
        let spare = self.spare.0.lock().pop();
        self.pages.push(spare.unwrap_or_else(|| Box::new(Page([[0.0; VALUES]; CHUNKS_IN_PAGE]))));
    }

    /// Starts to fetch the place of the next value of `chain`.
    #[inline(always)]
    pub fn prefetch(&self, chain: Chain) {
        let chunk = chain.last_chunk as usize;
        if let Some(page) = self.pages.get(chunk / CHUNKS_IN_PAGE) {
            prefetch(&page.0[chunk % CHUNKS_IN_PAGE]);
        }
    }

    /// Replaces `values` with those of `chain`.
    pub fn read(&self, chain: Chain, values: &mut Vec<f64>) {
        let length = usize::from(chain.length);
        values.resize(length.next_multiple_of(VALUES), 0.0);
        let mut chunk = chain.last_chunk as usize;
        // Following the links first lets the chunks' cache misses overlap.
        for places in values.as_chunks_mut().0.rchunks_mut(READ_AT_ONCE) {
            let mut chunks = [&[0.0; VALUES]; READ_AT_ONCE];
            for found in &mut chunks[..places.len()] {
                *found = &self.pages[chunk / CHUNKS_IN_PAGE].0[chunk % CHUNKS_IN_PAGE];
                prefetch(*found);
                chunk = self.previous[chunk] as usize;
            }
            for (place, found) in places.iter_mut().rev().zip(chunks) {
                *place = *found;
            }
        }
        values.truncate(length);
    }

    /// Empties `chain`, so that its chunks can serve others.
    pub fn release(&mut self, chain: &mut Chain) {
        let mut chunk = chain.last_chunk;
        for _ in 0..usize::from(chain.length).div_ceil(VALUES) {
            self.free.push(chunk);
            chunk = self.previous[chunk as usize];
        }
        *chain = Chain::default();
    }

    pub fn heap_bytes(&self) -> usize {
        self.previous.len() * size_of::<([f64; VALUES], u32)>()
    }
}

impl Drop for Chunks {
    fn drop(&mut self) {
        self.spare.0.lock().append(&mut self.pages);
    }
}
