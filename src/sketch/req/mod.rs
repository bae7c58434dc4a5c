//! REQ (Cormode, Karnin, Liberty, Thaler and Veselý 2021), turned to be accurate at the high end.
//!
//! A level never compacts its larger half. The smaller half is cut into sections, and each is
//! compacted half as often as the one below it.

use super::levels::{Policy, doublings};

const FIRST_SECTIONS: usize = 3;
const MIN_SECTION: usize = 4;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Req {
    /// The size of a section in a new level.
    pub k: u16,
}

impl Req {
    /// A level's number of sections and their even size. The length of the stream is unknown, so
    /// whenever the schedule outgrows the sections, they double in number and shrink by √2.
    fn sections(self, schedule: u64) -> (usize, usize) {
        let (mut count, mut half) = (FIRST_SECTIONS, f64::from(self.k) / 2.0);
        while doublings(schedule) >= count {
            count *= 2;
            half *= std::f64::consts::FRAC_1_SQRT_2;
        }
        (count, (2 * (half + 0.5) as usize).max(MIN_SECTION))
    }
}

impl Policy for Req {
    fn capacity(self, schedule: u64, _: usize) -> usize {
        let (count, size) = self.sections(schedule);
        2 * count * size
    }

    fn spared(self, schedule: u64) -> usize {
        let (count, size) = self.sections(schedule);
        (2 * count - (schedule.trailing_ones() as usize + 1)) * size
    }

    fn protected(self) -> usize {
        self.capacity(0, 0) / 2
    }

    fn stride(self, schedule: u64) -> usize {
        self.sections(schedule).1
    }

    fn resolution(self) -> usize {
        self.capacity(0, 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn compactions_take_sections_in_the_order_that_the_paper_prints() {
        let req = Req { k: 12 };
        let taken = |step| (req.capacity(step, 0) - req.spared(step)) / req.stride(step);
        assert_eq!((0..8).map(taken).collect::<Vec<_>>(), [1, 2, 1, 3, 1, 2, 1, 4]);
    }

    #[test]
    fn no_compaction_reaches_the_protected_half() {
        for req in (4..=1024).map(|k| Req { k }) {
            for schedule in (0..64).map(|shift| u64::MAX >> shift) {
                assert!(req.spared(schedule) >= req.protected(), "{req:?} {schedule}");
            }
        }
    }
}
