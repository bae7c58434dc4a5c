//! Guesses the totals of a run's gauges from their other columns, so that only the differences are stored.

use super::column::Hint;

/// The columns of gauges from which their totals are guessed.
#[derive(Clone, Copy)]
pub struct GaugeColumns<'a> {
    pub lasts: &'a [f64],
    pub mins: &'a [f64],
    pub maxes: &'a [f64],
    pub counts: &'a [f64],
    /// Whether the values are taken to spread between the extremes. Otherwise they are taken to rest at the last.
    pub is_centred: bool,
}

impl GaugeColumns<'_> {
    pub fn sum_hints(self) -> impl ExactSizeIterator<Item = Hint> + Clone {
        (0..self.counts.len()).map(move |row| {
            let middle = (self.mins[row] + self.maxes[row]) / 2.0;
            Hint::near(if self.is_centred { middle } else { self.lasts[row] } * self.counts[row])
        })
    }

    /// The squared deviation of decimals is a decimal divided by their count.
    pub fn deviation_hints(self) -> impl ExactSizeIterator<Item = Hint> + Clone {
        (0..self.counts.len()).map(move |row| {
            let (width, count) = (self.maxes[row] - self.mins[row], self.counts[row]);
            let guess = if self.is_centred { width * width * (count + 4.0) / 14.0 } else { 0.0 };
            Hint { guess, divisor: count }
        })
    }
}
