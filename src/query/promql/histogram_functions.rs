//! `histogram_quantile` and its siblings, answered from sketches wherever the argument can carry them.

use promql_parser::parser::token::{T_ADD, T_AVG, T_DIV, T_LAND, T_LOR, T_LUNLESS, T_MUL, T_SUM};
use promql_parser::parser::{Call, Expr};

use super::evaluate::{Direct, Scope};
use super::histogram::Histogram;
use super::labels::{BOUND, Grouping, Labels, NAME};
use super::matching::{Form, Matchers, Sketches};
use super::parse::{operands, string, without_parentheses};
use super::series::{Series, Value, Vector, distinct, grouped};
use super::statistic::Statistic;
use super::{Promql, Result, invalid};

/// Whether `expr` may give all the classic buckets of a timer.
fn has_buckets(expr: &Expr) -> bool {
    let selector = match expr {
        Expr::VectorSelector(selector) => selector,
        Expr::MatrixSelector(matrix) => &matrix.vs,
        Expr::Call(call) if call.func.name.starts_with("histogram_") => return false,
        _ => return operands(expr).into_iter().any(has_buckets),
    };
    let matchers = Matchers::of(selector);
    matchers.name.is_none_or(|name| name.ends_with("_bucket")) && matchers.required(BOUND).is_none()
}

/// Whether all that `expr` does to classic buckets can be done to their sketch: adding and scaling them.
fn is_linear(expr: &Expr) -> bool {
    if !has_buckets(expr) {
        return true;
    }
    let is_allowed = match expr {
        Expr::Aggregate(aggregation) => matches!(aggregation.op.id(), T_SUM | T_AVG),
        Expr::Binary(binary) => match binary.op.id() {
            T_ADD => has_buckets(&binary.lhs) && has_buckets(&binary.rhs),
            T_MUL => !has_buckets(&binary.lhs) || !has_buckets(&binary.rhs),
            T_DIV => !has_buckets(&binary.rhs),
            operator => matches!(operator, T_LAND | T_LOR | T_LUNLESS),
        },
        Expr::Call(call) => match call.func.name {
            "rate" | "irate" | "increase" => Direct::of(expr).is_some(),
            "sum_over_time" | "avg_over_time" | "first_over_time" | "last_over_time" => true,
            "label_replace" | "label_join" => {
                !call.args.args.iter().any(|arg| string(arg).is_ok_and(|label| label == BOUND))
            }
            _ => false,
        },
        Expr::Unary(_) => false,
        _ => true,
    };
    is_allowed && operands(expr).into_iter().all(is_linear)
}

/// The share of the values above `lower` and up to `upper`, from how many are at most each of the two.
fn fraction(
    lower: f64,
    upper: f64,
    count: f64,
    counts_at_most: impl FnOnce([f64; 2]) -> Vec<f64>,
) -> f64 {
    if count == 0.0 || lower.is_nan() || upper.is_nan() {
        return f64::NAN;
    }
    if lower >= upper {
        return 0.0;
    }
    // Prometheus's lowest bucket starts at zero and holds it, and `histogram_fraction(0, x, h)` relies on that.
    let counts = counts_at_most([if lower == 0.0 { lower.next_down() } else { lower }, upper]);
    (counts[1] - counts[0]) / count
}

/// Upper bounds, ascending to infinity, with the count at or below each.
struct ClassicBuckets(Vec<(f64, f64)>);

impl ClassicBuckets {
    /// `None` without a bound at infinity. `buckets` are in order of bound.
    fn new(mut buckets: Vec<(f64, f64)>) -> Option<Self> {
        buckets.dedup_by(|later, earlier| {
            let is_same = later.0 == earlier.0;
            earlier.1 += if is_same { later.1 } else { 0.0 };
            is_same
        });
        for index in 1..buckets.len() {
            buckets[index].1 = buckets[index].1.max(buckets[index - 1].1);
        }
        (buckets.last()?.0 == f64::INFINITY).then_some(Self(buckets))
    }

    fn count(&self) -> f64 {
        self.0[self.0.len() - 1].1
    }

    /// The bound and the count at which a bucket starts.
    fn start_of(&self, index: usize) -> (f64, f64) {
        index.checked_sub(1).map_or((self.0[0].0.min(0.0), 0.0), |before| self.0[before])
    }

    fn quantile(&self, q: f64) -> f64 {
        if self.0.len() < 2 || self.count() == 0.0 {
            return f64::NAN;
        }
        let rank = q * self.count();
        let index = self.0[..self.0.len() - 1].partition_point(|bucket| bucket.1 < rank);
        let ((lower, below), (upper, count)) = (self.start_of(index), self.0[index]);
        if upper == f64::INFINITY || lower == upper {
            return lower;
        }
        lower + (upper - lower) * ((rank - below) / (count - below))
    }

    fn count_at_most(&self, value: f64) -> f64 {
        let index = self.0.partition_point(|bucket| bucket.0 <= value);
        let ((lower, below), bucket) = (self.start_of(index), self.0.get(index));
        match bucket {
            Some(&(upper, count)) if value > lower => {
                below + (count - below) * ((value - lower) / (upper - lower))
            }
            _ => below,
        }
    }
}

type OfSketch<'f> = &'f (dyn Fn(usize, &Histogram) -> f64 + Sync);
type OfBuckets<'f> = &'f dyn Fn(usize, &ClassicBuckets) -> f64;

impl Promql<'_> {
    pub(super) fn histogram_function(&self, call: &Call, scope: Scope<'_>) -> Result<Vector> {
        let args = &call.args.args;
        let of_native = |function: fn(&Histogram) -> f64| {
            let scope = Scope { sketches: Sketches::Native, ..scope };
            Ok(self.of_sketches(&args[0], scope, &|_, histogram| function(histogram))?.0)
        };
        match call.func.name {
            "histogram_count" => of_native(Histogram::count),
            "histogram_sum" => of_native(Histogram::sum),
            "histogram_avg" => of_native(|it| it.sum() / it.count()),
            "histogram_stddev" => of_native(|it| it.variance().sqrt()),
            "histogram_stdvar" => of_native(Histogram::variance),
            "histogram_quantile" => {
                let q = self.scalar(&args[0], scope)?;
                self.estimate(
                    &args[1],
                    scope,
                    &|step, it| self.quantile_or_limit(q[step], || it.quantile(q[step])),
                    &|step, it| self.quantile_or_limit(q[step], || it.quantile(q[step])),
                )
            }
            "histogram_fraction" => {
                let (lower, upper) = (self.scalar(&args[0], scope)?, self.scalar(&args[1], scope)?);
                self.estimate(
                    &args[2],
                    scope,
                    &|step, it| {
                        fraction(lower[step], upper[step], it.count(), |ends| {
                            it.counts_at_most(&ends)
                        })
                    },
                    &|step, it| {
                        let counts =
                            |ends: [f64; 2]| ends.map(|end| it.count_at_most(end)).to_vec();
                        fraction(lower[step], upper[step], it.count(), counts)
                    },
                )
            }
            name => Err(invalid(format!("the function {name} is not supported"))),
        }
    }

    /// A function of both kinds of histogram.
    fn estimate(
        &self,
        expr: &Expr,
        scope: Scope<'_>,
        of_sketch: OfSketch<'_>,
        of_buckets: OfBuckets<'_>,
    ) -> Result<Vector> {
        let sketches = if is_linear(expr) { Sketches::NativeAndClassic } else { Sketches::Native };
        let (mut vector, floats) =
            self.of_sketches(expr, Scope { sketches, ..scope }, &|step, it| {
                if it.is_difference() {
                    self.warn(
                        "a difference of sketches has the errors of both: use rate or increase",
                    );
                }
                of_sketch(step, it)
            })?;
        for (labels, group) in grouped(floats, |series| series.labels.with(BOUND, "")) {
            vector.push(self.interpolate(labels, group, of_buckets)?);
        }
        Ok(vector)
    }

    /// `function` of the histograms in `expr`, and beside that the series of `expr` that hold floats.
    fn of_sketches(
        &self,
        expr: &Expr,
        scope: Scope<'_>,
        function: OfSketch<'_>,
    ) -> Result<(Vector, Vector)> {
        let reduce = |series: &Series| {
            let mut result = series
                .map(self.budget(), |step, it| Some(function(step, it.histogram()?).into()))?;
            result.labels.remove(BOUND);
            Ok(result)
        };
        let (inner, grouping) = match without_parentheses(expr) {
            Expr::Aggregate(sum) if sum.op.id() == T_SUM => {
                (&*sum.expr, Some(Grouping::of_aggregation(sum.modifier.as_ref())))
            }
            _ => (expr, None),
        };
        let mut vector = match Direct::of(inner) {
            None => self.vector(expr, scope)?,
            Some(direct) => {
                let selected = self.select_direct(direct, scope, grouping.as_ref())?;
                let is_whole = selected.iter().all(|it| matches!(it.form, Form::Histogram { .. }))
                    && selected.windows(2).all(|pair| pair[0].labels != pair[1].labels);
                if is_whole {
                    // Each series' sketches are dropped at once, so memory does not grow with the series.
                    let times = direct.times(scope);
                    return Ok((
                        self.read(&selected, direct.reading, &times, &|it| reduce(&it))?,
                        Vec::new(),
                    ));
                }
                let vector = self.read_direct(direct, selected, scope)?;
                match &grouping {
                    Some(grouping) => self.across(Statistic::Sum, &[], vector, grouping)?,
                    None => distinct(vector, self.budget())?,
                }
            }
        };
        let reduced = vector.iter().map(reduce).collect::<Result<_>>()?;
        vector.retain(|series| series.points.iter().flatten().any(|it| it.float().is_some()));
        Ok((reduced, vector))
    }

    /// A function of classic buckets that no sketch stands behind, which can only be interpolated.
    fn interpolate(
        &self,
        labels: Labels,
        group: Vector,
        function: OfBuckets<'_>,
    ) -> Result<Series> {
        let bound_of =
            |series: &Series| series.labels.get(BOUND).parse().ok().filter(|it: &f64| !it.is_nan());
        let mut bounded: Vec<_> = group.iter().filter_map(|it| Some((bound_of(it)?, it))).collect();
        bounded.sort_by(|a, b| a.0.total_cmp(&b.0));
        if bounded.len() < group.len() {
            self.warn("a series that is no histogram, and has no number as its le, was left out");
        }
        if !bounded.is_empty() {
            self.inform(
                "an estimate was interpolated in buckets, since they were not a timer's, or were \
                 filtered or changed other than by adding and scaling",
            );
        }
        Series::build(self.budget(), labels.with(NAME, ""), group[0].points.len(), |step| {
            let buckets =
                bounded.iter().filter_map(|(bound, it)| Some((*bound, it.float_at(step)?)));
            let buckets = Some(Vec::from_iter(buckets)).filter(|buckets| !buckets.is_empty())?;
            Some(Value::Float(
                ClassicBuckets::new(buckets).map_or(f64::NAN, |it| function(step, &it)),
            ))
        })
    }
}
