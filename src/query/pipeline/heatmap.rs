//! Counts a query's values in bins, as the rows of a heatmap.

use super::evaluate::run;
use super::statistic::Statistic;
use super::tree::{Expression, Measure, Query, Source};
use crate::query::{Answer, Options, Output, QueryContext, QueryError, Result};

/// Ten edges to each power of ten, about equally far apart in ratio.
const RATIOS: [f64; 10] = [1.0, 1.25, 1.6, 2.0, 2.5, 3.2, 4.0, 5.0, 6.3, 8.0];
/// Values this far below the greatest share the lowest bin.
const WIDEST_RATIO: f64 = 1e5;
/// The most bins of equal width, for values that are close together or negative.
const EVEN_BINS: f64 = 40.0;

/// A series for each bin, named by its upper edge, with the counts of all the timers that `query` reads.
///
/// The edges are those of a `histogram`, or else round numbers that cover the values.
pub fn evaluate(context: &QueryContext<'_>, query: Query<'_>, options: &Options) -> Result<Answer> {
    let Query::Results(Expression::Measure(measure @ Measure { above: None, .. })) = query else {
        return Err(QueryError::invalid("a heatmap needs windows or a histogram")
            .advise(r#"write fetch("api.*") or histogram(fetch("api.*"), 10, 100)"#));
    };
    let mut measure = Measure { source: measure.source.combined(Vec::new()), ..measure };
    let has_edges = matches!(measure.statistic, Some(Statistic::Histogram(_)));
    if !has_edges {
        let all = Measure::of(Source::Coalesce(measure.source.clone().into()));
        let extremes =
            run(context, all.with(Statistic::Quantiles(vec![0.0, 1.0])).into(), options)?;
        let edges = match &extremes.output {
            Output::Series(found) if found.len() == 2 => {
                edges(found[0].points[0].value, found[1].points[0].value)
            }
            _ => return Ok(extremes),
        };
        measure = measure.with(Statistic::Histogram(edges));
    }
    let mut answer = run(context, measure.into(), options)?;
    if let Output::Series(bins) = &mut answer.output {
        bins.pop_if(|last| !has_edges && last.points.iter().all(|point| point.value == 0.0));
        for bin in bins {
            bin.alias = Some(bin.stat.trim_start_matches("bin_").replace("inf", "+Inf"));
        }
    }
    Ok(answer)
}

/// Round edges, from the first at or above `least` to the first at or above `greatest`.
fn edges(least: f64, greatest: f64) -> Vec<f64> {
    // Reading a decimal gives 0.3, where multiplying gives 0.30000000000000004.
    let decimal = |digits: f64, power: i32| format!("{digits}e{power}").parse().unwrap_or(f64::MAX);
    let power_of = |value: f64| value.max(f64::MIN_POSITIVE).log10().floor() as i32;
    let (least, candidates): (f64, Vec<f64>) = if least >= 0.0 && greatest > 10.0 * least {
        let least = least.max(greatest / WIDEST_RATIO);
        let powers = power_of(least)..=power_of(greatest) + 1;
        (least, powers.flat_map(|power| RATIOS.map(|ratio| decimal(ratio, power))).collect())
    } else {
        let narrowest = (greatest - least) / EVEN_BINS;
        let power = power_of(narrowest);
        let fits = |digit: &f64| decimal(*digit, power) >= narrowest;
        let digit = [1.0, 2.0, 5.0].into_iter().find(fits).unwrap_or(10.0);
        let first = (least / decimal(digit, power)).floor();
        let multiples = (0..=EVEN_BINS as i32 + 1).map(|index| first + f64::from(index));
        (least, multiples.map(|multiple| decimal(multiple * digit, power)).collect())
    };
    let mut edges: Vec<_> =
        candidates.iter().copied().filter(|edge| (least..greatest).contains(edge)).collect();
    edges.dedup();
    let last = candidates.into_iter().find(|&edge| least < greatest && edge >= greatest);
    edges.push(last.unwrap_or(greatest));
    edges
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn edges_are_round_and_cover_the_values() {
        let wide = [0.25, 0.32, 0.4, 0.5, 0.63, 0.8, 1.0, 1.25, 1.6, 2.0, 2.5, 3.2];
        assert_eq!(edges(0.21, 3.0), wide);
        assert_eq!(edges(-0.25, 2.01)[..6], [-0.2, -0.1, 0.0, 0.1, 0.2, 0.3]);
        assert_eq!(edges(7.0, 7.0), [7.0]);
        let values = [-1e100, -3.0, 0.0, 5e-324, 1e-9, 1.0, 1.0 + f64::EPSILON, 99.0, 1e15, 1e100];
        for (position, &least) in values.iter().enumerate() {
            for &greatest in &values[position..] {
                let edges = edges(least, greatest);
                assert!(edges.len() <= 52 && edges.is_sorted_by(|a, b| a < b), "{edges:?}");
                assert!(edges[0] >= least && edges[edges.len() - 1] >= greatest, "{edges:?}");
            }
        }
    }
}
