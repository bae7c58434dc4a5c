//! Evaluates targets over a range.

use super::call::{Call, Function};
use super::series::Series;
use super::target::Expression;
use super::time::Calendar;
use super::view::{TargetView, Thinning};
use super::{Graphite, Result, invalid};
use crate::base::TimeRange;

/// A request for points.
#[derive(Clone, Copy, Debug, Default)]
pub struct Render<'a> {
    /// The targets. Blank ones are skipped.
    pub targets: &'a [&'a str],
    /// Points come after this time, which is a day ago unless given.
    pub from: Option<&'a str>,
    /// Points come up to and at this time, which is now unless given.
    pub until: Option<&'a str>,
    /// The zone of dates, if not UTC.
    pub zone: Option<&'a str>,
    /// How many points a series may have. Zero is any number.
    pub max_points: usize,
}

impl Graphite<'_> {
    /// The series of all the targets, in order.
    pub fn render(&self, request: &Render<'_>) -> Result<Vec<Series>> {
        let calendar = Calendar::new(self.now, request.zone)?;
        let TimeRange { from, to: until } = calendar.range(request.from, request.until)?;
        if from == until {
            return Err(invalid("the range is empty: from and until are the same"));
        }
        let max_points = request.max_points;
        let thinning = (max_points > 0).then_some(Thinning { max_points, drawn: None });
        let mut list = Vec::new();
        for target in request.targets.iter().filter(|target| !target.trim().is_empty()) {
            let view = TargetView { from, until, thinning };
            list.extend(self.evaluate(&Expression::parse(target)?, view, &calendar)?);
        }
        for series in &mut list {
            if max_points > 0 {
                series.thin(max_points);
            }
            self.context.budget.add_points(series.values.len())?;
        }
        Ok(list)
    }

    pub(super) fn evaluate(
        &self,
        expression: &Expression,
        view: TargetView,
        calendar: &Calendar,
    ) -> Result<Vec<Series>> {
        self.context.budget.check()?;
        match expression {
            Expression::Path(path) => {
                let metrics = self.leaves(path)?;
                if metrics.is_empty() {
                    self.unmatched.lock().insert(path.clone());
                }
                self.fetch(metrics, path, view)
            }
            Expression::Call(call) => {
                Call::new(Function::named(&call.name)?, call, self, view, calendar)?.run()
            }
            _ => Err(invalid("a target must be a path or a function call")),
        }
    }
}
