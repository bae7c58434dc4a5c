//! What a running query may still spend: time, series, points and memory.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use parking_lot::Mutex;

use super::{Point, QueryError, QueryFault, Result, Settings};

/// The most series in one scan, which cannot be stopped within a slice of time.
pub(super) const SERIES_PER_SCAN: usize = 1024;
/// About what a scan holds for each timer or set that it merges, and for all of them at most.
const SCAN_BYTES_PER_SKETCH: usize = 16 << 10;
const MOST_SCAN_BYTES: usize = 8 << 20;
/// About what an entry of a tree takes besides its text.
pub(super) const BYTES_PER_ENTRY: usize = 64;
/// About what a compiled pattern takes for each byte of its text.
const PATTERN_BYTES_PER_BYTE: usize = 128;
/// What a regular expression may take however short it is, since it can repeat large classes.
const REGEX_BYTES: usize = 8 << 20;
/// This many regular expressions are not counted, so that ordinary queries run under a small limit on memory.
const FREE_REGEXES: usize = 4;
/// How many times a request may search the series for the right spelling of a pattern.
const SPELLING_SEARCHES: usize = 3;
const ASK_FOR_LESS: &str = "ask for a longer step, a shorter range or fewer series";

/// The memory that all queries share.
#[derive(Debug)]
pub(super) struct MemoryPool {
    limit: usize,
    used: AtomicUsize,
}

impl MemoryPool {
    pub fn new(limit: ByteSize) -> Arc<Self> {
        Arc::new(Self { limit: limit.0 as usize, used: AtomicUsize::new(0) })
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    fn take(&self, bytes: usize) -> Result<()> {
        if try_add(&self.used, bytes, self.limit) {
            return Ok(());
        }
        let limit = ByteSize(self.limit as u64);
        let cause =
            format!("the queries in progress need more than {limit} of memory (query.max_memory)");
        Err(QueryError::too_large(cause).advise(ASK_FOR_LESS))
    }
}

/// A part of the queries' memory, given back when dropped.
#[derive(Debug)]
pub struct Reservation {
    pool: Arc<MemoryPool>,
    needed: usize,
    /// The bytes taken from the pool: a little more than `needed`, so that small steps rarely touch the pool.
    taken: usize,
}

impl Reservation {
    fn empty(pool: &Arc<MemoryPool>) -> Self {
        Self { pool: pool.clone(), needed: 0, taken: 0 }
    }

    pub fn grow(&mut self, bytes: usize) -> Result<()> {
        let needed = self.needed.saturating_add(bytes);
        if needed > self.taken {
            let wanted = needed.saturating_add(self.needed / 16);
            self.pool.take(wanted - self.taken)?;
            self.taken = wanted;
        }
        self.needed = needed;
        Ok(())
    }

    /// Frees `bytes` for later growth of this reservation. The pool gets them back on drop.
    pub(super) fn shrink(&mut self, bytes: usize) {
        self.needed = self.needed.saturating_sub(bytes);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.pool.used.fetch_sub(self.taken, Relaxed);
    }
}

/// The limits of one query. Its threads share it.
pub struct Budget {
    settings: Settings,
    started: Instant,
    abandoned: Arc<AtomicBool>,
    series: AtomicUsize,
    points: AtomicUsize,
    spelling_searches: AtomicUsize,
    pool: Arc<MemoryPool>,
    held: Mutex<Reservation>,
}

impl Budget {
    pub(super) fn new(settings: Settings, pool: &Arc<MemoryPool>) -> Self {
        Self {
            settings,
            started: Instant::now(),
            abandoned: Arc::default(),
            series: AtomicUsize::new(0),
            points: AtomicUsize::new(0),
            spelling_searches: AtomicUsize::new(0),
            pool: pool.clone(),
            held: Mutex::new(Reservation::empty(pool)),
        }
    }

    /// Fails once the time is up or the client has left. Cheap enough for every window.
    pub fn check(&self) -> Result<()> {
        if self.elapsed() >= self.settings.timeout {
            return Err(timed_out(self.settings.timeout));
        }
        if self.abandoned.load(Relaxed) {
            return Err(QueryError::new(QueryFault::Stopped, "the client left"));
        }
        Ok(())
    }

    /// As [`Budget::check`] for every 64th `index`, since the clock costs more than a small window does.
    #[inline]
    pub fn check_at(&self, index: usize) -> Result<()> {
        if index.is_multiple_of(64) { self.check() } else { Ok(()) }
    }

    /// Counts series that the query reads.
    pub fn add_series(&self, count: usize) -> Result<()> {
        let limit = self.settings.max_series;
        if try_add(&self.series, count, limit) {
            return Ok(());
        }
        let cause = format!("the query matches more than {limit} series (query.max_series)");
        Err(QueryError::too_large(cause).advise("narrow the pattern or add tag filters"))
    }

    /// Counts points that the query holds, and their memory.
    pub fn add_points(&self, count: usize) -> Result<()> {
        let limit = self.settings.max_points;
        if !try_add(&self.points, count, limit) {
            let cause = format!("the answer has more than {limit} points (query.max_points)");
            return Err(QueryError::too_large(cause).advise(ASK_FOR_LESS));
        }
        self.hold(count.saturating_mul(size_of::<Point>()))
    }

    /// Takes back points that were added and will not be in the answer.
    pub(super) fn remove_points(&self, count: usize) {
        let before = self.points.fetch_sub(count, Relaxed);
        debug_assert!(before >= count, "only points that were added are taken back");
        self.held.lock().shrink(count * size_of::<Point>());
    }

    /// Accounts for memory until the query ends.
    pub fn hold(&self, bytes: usize) -> Result<()> {
        self.held.lock().grow(bytes)
    }

    /// Accounts for memory until the reservation is dropped.
    pub fn reserve(&self, bytes: usize) -> Result<Reservation> {
        let mut reservation = Reservation::empty(&self.pool);
        reservation.grow(bytes)?;
        Ok(reservation)
    }

    /// Accounts for one scan that merges this many timers or sets.
    pub(super) fn reserve_for_scan(&self, sketches: usize) -> Result<Reservation> {
        self.reserve((sketches * SCAN_BYTES_PER_SKETCH).min(MOST_SCAN_BYTES))
    }

    /// Accounts for the compiled form of selectors or tag tests, before they are compiled.
    pub fn reserve_for_patterns(&self, texts: &[&str]) -> Result<Reservation> {
        self.check()?;
        let (mut length, mut regexes) = (0, 0);
        for text in texts {
            length += text.len();
            regexes +=
                text.split(';').filter(|test| test.contains("=~") || test.contains("!~")).count();
        }
        let counted = regexes.saturating_sub(FREE_REGEXES);
        self.reserve(length * PATTERN_BYTES_PER_BYTE + counted.saturating_mul(REGEX_BYTES))
    }

    /// Counts a search for the right spelling of a pattern. False once the request has used them all.
    pub(super) fn allows_spelling_search(&self) -> bool {
        try_add(&self.spelling_searches, 1, SPELLING_SEARCHES)
    }

    /// The time since the query arrived.
    pub(super) fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    pub(super) fn cancel_guard(&self) -> CancelGuard {
        CancelGuard(self.abandoned.clone())
    }
}

/// Stops the query when dropped. Whoever waits for the answer holds it.
pub(super) struct CancelGuard(Arc<AtomicBool>);

impl Drop for CancelGuard {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

pub(super) fn timed_out(timeout: Duration) -> QueryError {
    let timeout = humantime::format_duration(timeout);
    QueryError::new(
        QueryFault::Stopped,
        format!("the query took more than {timeout} (query.timeout)"),
    )
}

/// Adds `count` to `counter`, unless that would pass `limit`.
fn try_add(counter: &AtomicUsize, count: usize, limit: usize) -> bool {
    let add = |total: usize| total.checked_add(count).filter(|&total| total <= limit);
    counter.try_update(Relaxed, Relaxed, add).is_ok()
}
