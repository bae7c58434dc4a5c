//! How far a series moved, and how far chance alone would have moved it.

/// The fewest slices that show how much a series varies.
pub const FEWEST_SLICES: usize = 4;
/// How much a reading is assumed to vary, as a share of itself, where too few slices show it.
pub const ASSUMED_DEVIATION: f64 = 0.15;

/// What is compared.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Measure {
    Median,
    Tail,
    /// The number of values, or a counter's total, per second.
    Volume,
    /// A gauge's mean, or the number of a set's members.
    Level,
}

/// How one series moved in one measure.
#[derive(Default)]
pub struct Effect {
    pub size: f64,
    /// The variance of `size` if all values are independent.
    pub variance: f64,
    /// Further variance, which does not grow if they are not: the sketches' error, or an increment at a range's edge.
    pub error: f64,
    /// The third cumulant of `size`.
    pub skew: f64,
    /// The differences between successive slices of the baseline, scaled to variance 1 for independent values.
    /// Unlike distances from a mean, they hardly grow if the baseline has a trend or a step. Empty if unknown.
    pub jitter: Vec<f64>,
    /// Whether the series has data on both sides.
    pub is_paired: bool,
}

/// One measure of every series of a family.
pub struct Column {
    pub measure: Measure,
    /// The size of a change that is too small to report.
    pub tolerance: f64,
    /// In the order of the family's profiles. `None` where a series says nothing about the measure.
    pub effects: Vec<Option<Effect>>,
}

/// The difference of a pair as a share of their mean size, from -2 to 2.
pub fn relative_change([before, after]: [f64; 2]) -> f64 {
    2.0 * (after - before) / (before.abs() + after.abs())
}
