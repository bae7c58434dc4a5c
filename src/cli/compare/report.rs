//! The results of a comparison as a table or JSON, and the advice that follows from them.

use comfy_table::{CellAlignment, Table, presets};
use serde_json::json;

use super::trial::Score;
use crate::cli::quantile::Percentile;
use crate::estimator::Algorithm;

pub struct Report {
    pub count: usize,
    pub windows: usize,
    pub percentiles: Vec<Percentile>,
    /// The value error allowed, as a fraction.
    pub tolerance: f64,
    pub scores: Vec<Score>,
}

impl Report {
    fn is_tolerable(&self, score: &Score) -> bool {
        score.value_error() <= self.tolerance * (1.0 + 1e-9)
    }

    /// The stored kind to use: the smallest within the tolerance, with bounds if possible, or else the most accurate.
    pub fn recommended(&self) -> Option<&Score> {
        let stored = || {
            self.scores
                .iter()
                .filter(|score| score.stored_bytes.is_some() && !score.is_over_limit())
        };
        let smallest = stored()
            .filter(|score| self.is_tolerable(score))
            .min_by_key(|score| (!score.has_bounds, score.stored_bytes));
        smallest.or_else(|| stored().min_by(|a, b| a.value_error().total_cmp(&b.value_error())))
    }

    /// What was measured, in one line.
    pub fn subject(&self) -> String {
        let percentiles: Vec<String> = self.percentiles.iter().map(Percentile::to_string).collect();
        let split = if self.windows > 1 {
            format!(", merged from {} windows", self.windows)
        } else {
            String::new()
        };
        format!("{} values{split}, at {}", self.count, percentiles.join(", "))
    }

    fn advice(&self) -> String {
        let Some(best) = self.recommended() else {
            return "None of these can store such data, so there is no setting to recommend."
                .to_owned();
        };
        let tolerance = percent(self.tolerance);
        let reason = match (self.is_tolerable(best), best.has_bounds) {
            (true, true) => format!(
                "It is the smallest stored kind with bounds that stayed within {tolerance} of the true values."
            ),
            (true, false) => format!(
                "It stayed within {tolerance} of the true values, but it has no guarantee and reports no bounds."
            ),
            (false, _) => format!(
                "No stored kind stayed within {tolerance} of the true values; this came closest, at {}.",
                percent(best.value_error())
            ),
        };
        let default = self.scores.iter().find(|score| {
            score.algorithm == Algorithm::default() && score.algorithm != best.algorithm
        });
        let default = default.map(|score| {
            format!(
                "\nThe default, {}, was within {}.",
                score.algorithm,
                percent(score.value_error())
            )
        });
        format!(
            "Recommended: --sketch '**={}'\n{reason}{}",
            best.algorithm,
            default.unwrap_or_default()
        )
    }

    pub fn text(&self) -> String {
        let mut table = Table::new();
        let errors = self.percentiles.iter().map(Percentile::to_string);
        let headings = ["algorithm", "rank error"].map(String::from).into_iter().chain(errors);
        table
            .load_style(presets::NOTHING)
            .set_header(headings.chain(["stored B", "memory B", "ns/value", ""].map(String::from)));
        for score in &self.scores {
            let mut row = vec![score.algorithm.to_string(), percent(score.rank_error)];
            row.extend(score.value_errors.iter().copied().map(percent));
            row.push(score.stored_bytes.map_or("-".to_owned(), |bytes| bytes.to_string()));
            row.extend([
                score.memory_bytes.to_string(),
                format!("{:.0}", score.nanoseconds),
                self.remark(score).to_owned(),
            ]);
            table.add_row(row);
        }
        for column in table.column_iter_mut().skip(1).take(self.percentiles.len() + 4) {
            column.set_cell_alignment(CellAlignment::Right);
        }
        let legend = "Each percentile's column is the error in its value. Errors are the worst seen; stored bytes are for one window.";
        format!("{}\n\n{}\n\n{legend}\n\n{}", self.subject(), table.trim_fmt(), self.advice())
    }

    fn remark(&self, score: &Score) -> &'static str {
        match score.algorithm {
            _ if score.is_over_limit() => "over its limit, so kll",
            algorithm if algorithm.forgets() => "follows the latest values",
            algorithm if !algorithm.merges() && self.windows > 1 => "cannot merge, so not split",
            algorithm if algorithm.stored().is_some() && !score.has_bounds => "no bounds",
            _ => "",
        }
    }

    pub fn json(&self) -> String {
        let entry = |score: &Score| {
            json!({
                "algorithm": score.algorithm.to_string(),
                "merges": score.algorithm.merges(),
                "bounds": score.has_bounds,
                "rank_error": score.rank_error,
                "value_errors": score.value_errors,
                "stored_bytes": score.stored_bytes,
                "memory_bytes": score.memory_bytes,
                "ns_per_value": score.nanoseconds,
            })
        };
        let report = json!({
            "count": self.count,
            "windows": self.windows,
            "quantiles": self.percentiles.iter().map(|percentile| percentile.q()).collect::<Vec<_>>(),
            "results": self.scores.iter().map(entry).collect::<Vec<_>>(),
            "recommended": self.recommended().map(|score| score.algorithm.to_string()),
        });
        report.to_string()
    }
}

/// A fraction as a percentage, to two significant digits at least.
pub fn percent(fraction: f64) -> String {
    let percent = fraction * 100.0;
    match percent {
        0.0 => "0".to_owned(),
        ..0.0001 => "<0.0001%".to_owned(),
        ..10.0 => {
            let digits = (1.0 - percent.log10().floor()) as usize;
            format!(
                "{}%",
                format!("{percent:.digits$}").trim_end_matches('0').trim_end_matches('.')
            )
        }
        ..10_000.0 => format!("{percent:.0}%"),
        _ => ">9999%".to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each contender is its `k`, value error, stored bytes and whether it has bounds.
    fn recommended(contenders: &[(u32, f64, Option<usize>, bool)]) -> Option<String> {
        let score =
            |&(k, error, stored_bytes, has_bounds): &(u32, f64, Option<usize>, bool)| Score {
                algorithm: format!("sampler(k={k})").parse().unwrap(),
                rank_error: 0.0,
                value_errors: vec![0.0, error],
                has_bounds,
                memory_bytes: 1,
                stored_bytes,
                nanoseconds: 1.0,
            };
        let scores = contenders.iter().map(score).collect();
        let report =
            Report { count: 1, windows: 1, percentiles: Vec::new(), tolerance: 0.01, scores };
        report.recommended().map(|score| score.algorithm.to_string()[10..12].to_owned())
    }

    #[test]
    fn the_smallest_tolerable_kind_with_bounds_wins_or_else_the_most_accurate() {
        let (large, small, unbounded) =
            ((10, 0.001, Some(900), true), (11, 0.01, Some(500), true), (12, 0.0, Some(90), false));
        let (rough, rougher, unstored) =
            ((13, 0.02, Some(50), true), (14, 0.5, Some(9), true), (15, 0.0, None, true));
        assert_eq!(recommended(&[large, small, unbounded, rough, unstored]).unwrap(), "11");
        assert_eq!(recommended(&[unbounded, rough]).unwrap(), "12");
        assert_eq!(recommended(&[rougher, rough, unstored]).unwrap(), "13");
        assert_eq!(recommended(&[unstored]), None);
    }

    #[test]
    fn percentages_are_short() {
        let fractions = [0.0, 1e-9, 0.000_123, 0.01, 0.0999, 0.425_1, 1e300];
        assert_eq!(
            fractions.map(percent),
            ["0", "<0.0001%", "0.012%", "1%", "10%", "43%", ">9999%"]
        );
    }
}
