//! Aggregations across series: `sum by (region) (x)` and its like.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use promql_parser::parser::AggregateExpr;
use xxhash_rust::xxh3::xxh3_64;

use super::evaluate::{Direct, Scope};
use super::labels::{Grouping, Labels};
use super::parse::string;
use super::series::{Series, Value, Vector, grouped};
use super::statistic::Statistic;
use super::{Promql, Result, invalid};

/// Orders values from the greatest or from the least. NaN is last either way, and then no value.
pub fn rank_order(a: Option<f64>, b: Option<f64>, is_descending: bool) -> Ordering {
    let key = |value: Option<f64>| {
        let number =
            value.filter(|it| !it.is_nan()).map_or(0.0, |it| if is_descending { -it } else { it });
        (value.is_none(), value.is_some_and(f64::is_nan), number)
    };
    key(a).partial_cmp(&key(b)).unwrap_or(Ordering::Equal)
}

impl Promql<'_> {
    pub(super) fn aggregate(
        &self,
        aggregation: &AggregateExpr,
        scope: Scope<'_>,
    ) -> Result<Vector> {
        let (name, expr) = (aggregation.op.to_string(), &*aggregation.expr);
        let grouping = Grouping::of_aggregation(aggregation.modifier.as_ref());
        let parameters = match &aggregation.param {
            Some(label) if name == "count_values" => {
                return self.count_values(string(label)?, self.vector(expr, scope)?, &grouping);
            }
            Some(parameter) => self.scalar(parameter, scope)?,
            None => Vec::new(),
        };
        let Some(statistic) = Statistic::named(&name) else {
            if parameters.iter().any(|parameter| parameter.is_nan()) {
                return Err(invalid(format!("the first argument of {name} is NaN")));
            }
            return self.choose(&name, &parameters, self.vector(expr, scope)?, &grouping);
        };
        let vector = match (statistic, Direct::of(expr)) {
            (Statistic::Sum, Some(direct)) => self.read_direct(
                direct,
                self.select_direct(direct, scope, Some(&grouping))?,
                scope,
            )?,
            (Statistic::Count | Statistic::Present, _) => self.presence(expr, scope)?,
            _ => self.vector(expr, scope)?,
        };
        self.across(statistic, &parameters, vector, &grouping)
    }

    /// A series for each group of `vector`. `quantiles` has one for each step, if `statistic` needs it.
    pub(super) fn across(
        &self,
        statistic: Statistic,
        quantiles: &[f64],
        vector: Vector,
        grouping: &Grouping<'_>,
    ) -> Result<Vector> {
        let each = grouped(vector, |series| grouping.key(&series.labels)).into_iter().map(
            |(labels, group)| {
                let (mut floats, mut histograms) = (Vec::new(), Vec::new());
                Series::build(self.budget(), labels, group[0].points.len(), |step| {
                    floats.clear();
                    histograms.clear();
                    for value in group.iter().filter_map(|series| series.points[step].as_ref()) {
                        floats.extend(value.float());
                        histograms.extend(value.histogram());
                    }
                    let q = quantiles.get(step).copied().unwrap_or_default();
                    self.statistic(statistic, q, &floats, &histograms)
                })
            },
        );
        each.collect()
    }

    /// The aggregations that keep some series of each group as they are.
    fn choose(
        &self,
        name: &str,
        parameters: &[f64],
        vector: Vector,
        grouping: &Grouping<'_>,
    ) -> Result<Vector> {
        let is_descending = match name {
            "topk" | "bottomk" => Some(name == "topk"),
            "limitk" => None,
            "limit_ratio" => return Ok(sample(parameters, vector)),
            _ => return Err(invalid(format!("the aggregation {name} is not supported"))),
        };
        let mut chosen = Vec::new();
        for (_, mut group) in grouped(vector, |series| grouping.key(&series.labels)) {
            let order = |a: &Series, b: &Series, step| {
                is_descending.map_or(Ordering::Equal, |it| {
                    rank_order(a.float_at(step), b.float_at(step), it)
                })
            };
            for (step, &count) in parameters.iter().enumerate() {
                self.budget().check()?;
                let mut present: Vec<_> =
                    group.iter_mut().filter(|it| it.points[step].is_some()).collect();
                present.sort_by(|a, b| order(a, b, step));
                for (rank, series) in present.into_iter().enumerate() {
                    let is_unranked = is_descending.is_some() && series.float_at(step).is_none();
                    if is_unranked {
                        self.inform_of_skipped_histogram();
                    }
                    series.points[step].take_if(|_| is_unranked || rank >= count as usize);
                }
            }
            // An instant query shows them by rank.
            group.sort_by(|a, b| order(a, b, 0));
            chosen.append(&mut group);
        }
        Ok(chosen)
    }

    fn count_values(&self, label: &str, vector: Vector, grouping: &Grouping<'_>) -> Result<Vector> {
        if label.is_empty() {
            return Err(invalid("count_values needs the name of a label"));
        }
        let mut counts = BTreeMap::<Labels, Series>::new();
        for series in vector {
            let (key, steps) = (grouping.key(&series.labels), series.points.len());
            self.budget().check()?;
            for (step, value) in series.points.iter().enumerate() {
                let text = match value {
                    None => continue,
                    Some(Value::Float(f64::INFINITY)) => "+Inf".to_owned(),
                    Some(Value::Float(f64::NEG_INFINITY)) => "-Inf".to_owned(),
                    Some(Value::Float(float)) => float.to_string(),
                    Some(Value::Histogram(it)) => {
                        format!("{{count:{}, sum:{}}}", it.count(), it.sum())
                    }
                };
                let labels = key.with(label, &text);
                let counted = match counts.entry(labels.clone()) {
                    Entry::Occupied(entry) => entry.into_mut(),
                    Entry::Vacant(entry) => {
                        entry.insert(Series::build(self.budget(), labels, steps, |_| None)?)
                    }
                };
                counted.points[step] =
                    Some(Value::Float(counted.float_at(step).unwrap_or(0.0) + 1.0));
            }
        }
        Ok(counts.into_values().collect())
    }
}

/// Keeps a share of the series, chosen by their labels. A ratio below zero keeps those that 1 plus it drops.
fn sample(ratios: &[f64], mut vector: Vector) -> Vector {
    for series in &mut vector {
        let hash = xxh3_64(series.labels.to_string().as_bytes());
        let place = f64::from((hash >> 32) as u32) / (f64::from(u32::MAX) + 1.0);
        for (point, &ratio) in series.points.iter_mut().zip(ratios) {
            point.take_if(|_| if ratio >= 0.0 { place >= ratio } else { place < 1.0 + ratio });
        }
    }
    vector
}
