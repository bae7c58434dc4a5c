//! The start times of sessions still open: the histogram of random subset sums of Gilbert and others (2005, section 5).
//!
//! Time is cut into intervals. A recent or crowded interval has random subset sums; one that is old and
//! nearly empty has only a counter, and neighbouring counters join.

use super::rss::{Rss, RssShape};
use crate::sketch::weight_to_reach;

#[derive(Clone, Copy, Debug)]
pub struct SessionLimits {
    /// An interval lasts `2^shape.bits` ticks.
    pub shape: RssShape,
    /// An old interval with no more sessions than this becomes a counter: the paper's `epsilon * N_min`.
    pub sparse: i64,
    /// The most intervals with subset sums, 1 at least. Beyond it the oldest becomes a counter.
    pub most_detailed: usize,
}

#[derive(Clone, Debug)]
struct Bucket {
    /// The intervals covered, both included. Only a counter covers more than one.
    first: u64,
    last: u64,
    count: i64,
    detail: Option<Rss>,
}

/// Quantiles of the start times of open sessions. An end names the start time that it cancels.
#[derive(Clone, Debug)]
pub struct OpenSessions {
    limits: SessionLimits,
    seed: u64,
    buckets: Vec<Bucket>,
}

impl OpenSessions {
    pub fn new(limits: SessionLimits, seed: u64) -> Self {
        Self { limits, seed, buckets: Vec::new() }
    }

    pub fn count(&self) -> u64 {
        self.buckets.iter().map(|bucket| bucket.count as u64).sum()
    }

    fn locate(&self, tick: u64) -> (Result<usize, usize>, u32) {
        let bits = self.limits.shape.bits;
        let index = self.buckets.partition_point(|bucket| bucket.last < tick >> bits);
        let found = self.buckets.get(index).is_some_and(|bucket| bucket.first <= tick >> bits);
        (if found { Ok(index) } else { Err(index) }, (tick & ((1 << bits) - 1)) as u32)
    }

    pub fn start(&mut self, tick: u64) {
        let (place, key) = self.locate(tick);
        let index = place.unwrap_or_else(|index| {
            self.make_room();
            let interval = tick >> self.limits.shape.bits;
            let detail = Rss::new(self.limits.shape, self.seed);
            self.buckets.insert(
                index,
                Bucket { first: interval, last: interval, count: 0, detail: Some(detail) },
            );
            index
        });
        self.buckets[index].change(key, 1);
    }

    /// Closes a session that started at `tick`. Returns false, and does nothing, if none started near then.
    pub fn end(&mut self, tick: u64) -> bool {
        let (Ok(index), key) = self.locate(tick) else {
            return false;
        };
        let bucket = &mut self.buckets[index];
        let open = bucket.detail.as_ref().map_or(bucket.count, |detail| detail.count_near(key));
        if open > 0 {
            bucket.change(key, -1);
        }
        open > 0
    }

    fn make_room(&mut self) {
        let newest_first = self.buckets.iter_mut().rev().filter(|bucket| bucket.detail.is_some());
        newest_first.skip(self.limits.most_detailed - 1).for_each(|bucket| bucket.detail = None);
    }

    /// Forgets the intervals that ended before `oldest`, and shrinks those that ended before `settled`,
    /// in which no more starts are expected.
    pub fn tidy(&mut self, oldest: u64, settled: u64) {
        let (bits, sparse) = (self.limits.shape.bits, self.limits.sparse);
        self.buckets.retain(|bucket| bucket.count > 0 && bucket.last >= oldest >> bits);
        for bucket in &mut self.buckets {
            if bucket.last < settled >> bits && bucket.count <= sparse {
                bucket.detail = None;
            }
            bucket.detail.iter_mut().for_each(Rss::settle);
        }
        self.buckets.dedup_by(|later, earlier| {
            let join = earlier.detail.is_none()
                && later.detail.is_none()
                && earlier.count + later.count <= sparse;
            if join {
                (earlier.last, earlier.count) = (later.last, earlier.count + later.count);
            }
            join
        });
    }

    /// The start time of the session whose age is the `q` quantile of all ages. None if none is open.
    pub fn start_at_age_quantile(&mut self, q: f64) -> Option<u64> {
        let count = self.count() as f64;
        let mut rank = count + 1.0 - weight_to_reach(q, count).ceil().max(1.0);
        let bits = self.limits.shape.bits;
        for bucket in self.buckets.iter_mut().filter(|bucket| bucket.count > 0) {
            if rank > bucket.count as f64 {
                rank -= bucket.count as f64;
                continue;
            }
            let offset = match &mut bucket.detail {
                Some(sums) => u64::from(sums.key_at(rank)),
                None => {
                    (((bucket.last + 1 - bucket.first) << bits) as f64 * (rank - 0.5)
                        / bucket.count as f64) as u64
                }
            };
            return Some((bucket.first << bits) + offset);
        }
        None
    }
}

impl Bucket {
    fn change(&mut self, key: u32, change: i32) {
        self.count += i64::from(change);
        if let Some(detail) = &mut self.detail {
            detail.change(key, change);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cmp::Reverse;
    use std::collections::BinaryHeap;

    use super::*;
    use crate::estimator::samples::normal;

    /// The paper's experiment: seconds, intervals of 2,048, epsilon 0.1, a least load of 20,000, 3.7 kB a sketch.
    const PAPER: SessionLimits = SessionLimits {
        shape: RssShape { bits: 11, exact_bits: 8, subsets: 23 },
        sparse: 2_000,
        most_detailed: 8,
    };

    #[test]
    fn calls_like_the_papers_take_three_sketches_and_miss_the_median_by_seconds() {
        let mut sessions = OpenSessions::new(PAPER, 1);
        let mut open = BinaryHeap::new();
        let mut lengths = normal(400_000, 1).into_iter().map(|z| (5.7 + 0.8 * z).exp() as u64);
        let (mut misses, mut most_detailed, mut most_buckets) = (Vec::new(), 0, 0);
        for now in 0..6_000 {
            for length in lengths.by_ref().take(66) {
                sessions.start(now);
                open.push(Reverse((now + length, now)));
            }
            while let Some(&Reverse((_, start))) = open.peek().filter(|call| call.0.0 <= now) {
                assert!(sessions.end(start));
                open.pop();
            }
            if now % 150 == 149 {
                sessions.tidy(0, now);
                let mut starts: Vec<u64> = open.iter().map(|call| call.0.1).collect();
                let median = *starts.select_nth_unstable(open.len() / 2).1;
                misses.push(sessions.start_at_age_quantile(0.5).unwrap().abs_diff(median));
                most_detailed = most_detailed
                    .max(sessions.buckets.iter().filter(|b| b.detail.is_some()).count());
                most_buckets = most_buckets.max(sessions.buckets.len());
            }
        }
        let mean_miss = misses.iter().sum::<u64>() as f64 / misses.len() as f64;
        assert_eq!(sessions.count(), open.len() as u64);
        assert!(
            mean_miss <= 4.3 && most_detailed <= 3 && most_buckets <= 6,
            "{mean_miss} {most_detailed} {most_buckets}"
        );
    }

    #[test]
    fn an_end_without_a_start_is_ignored() {
        let mut sessions = OpenSessions::new(PAPER, 1);
        sessions.start(5_000);
        assert!(!sessions.end(4_500) && !sessions.end(100));
        assert_eq!(sessions.start_at_age_quantile(0.5), Some(5_000));
        assert!(sessions.end(5_000) && !sessions.end(5_000));
        assert_eq!(sessions.start_at_age_quantile(0.5), None);
    }

    #[test]
    fn detail_is_limited_and_old_sessions_are_forgotten() {
        let mut sessions = OpenSessions::new(PAPER, 1);
        (0..100).for_each(|interval| sessions.start(interval * 2_048));
        assert_eq!(sessions.buckets.iter().filter(|bucket| bucket.detail.is_some()).count(), 8);
        sessions.tidy(60 * 2_048, 99 * 2_048);
        assert_eq!((sessions.count(), sessions.buckets.len()), (40, 2));
        assert_eq!(sessions.start_at_age_quantile(1.0).map(|tick| tick / 2_048), Some(60));
    }
}
