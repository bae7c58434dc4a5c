//! The range and the number of points that a part of a target is asked for.

use crate::base::{Seconds, TimeRange};

/// What an expression is asked for.
#[derive(Clone, Copy)]
pub struct TargetView {
    /// Points come after this time.
    pub from: Seconds,
    /// Points come up to and at this time.
    pub until: Seconds,
    /// How the points will be thinned. Set while no function above needs every point.
    pub thinning: Option<Thinning>,
}

#[derive(Clone, Copy)]
pub struct Thinning {
    pub max_points: usize,
    /// Where a shifted series will be drawn.
    pub drawn: Option<TimeRange>,
}

impl TargetView {
    pub fn shifted(self, seconds: Seconds, drawn: TimeRange) -> Self {
        let moved =
            |thinning: Thinning| Thinning { drawn: thinning.drawn.or(Some(drawn)), ..thinning };
        Self {
            from: self.from + seconds,
            until: self.until + seconds,
            thinning: self.thinning.map(moved),
        }
    }
}
