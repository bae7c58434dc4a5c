//! The range and the number of points that a part of a target is asked for.

use crate::base::TimeRange;

/// What an expression is asked for.
#[derive(Clone, Copy)]
pub struct View {
    /// Exclusive.
    pub from: i64,
    /// Inclusive.
    pub until: i64,
    /// Set while no function above needs every point.
    pub thinning: Option<Thinning>,
}

/// How the result will be thinned.
#[derive(Clone, Copy)]
pub struct Thinning {
    pub max_points: usize,
    /// Where a shifted series will be drawn.
    pub drawn: Option<TimeRange>,
}

impl View {
    pub fn shifted(self, seconds: i64, drawn: TimeRange) -> Self {
        let moved =
            |thinning: Thinning| Thinning { drawn: thinning.drawn.or(Some(drawn)), ..thinning };
        Self {
            from: self.from + seconds,
            until: self.until + seconds,
            thinning: self.thinning.map(moved),
        }
    }
}
