//! Tells a client whether the time zone matters to a request.

use jiff::tz::TimeZone;

use super::arguments::Moment;
use super::language;
use super::tree::{Measure, Query, Source};
use crate::base::Seconds;
use crate::query::steps::Steps;
use crate::query::{parse_length, parse_time};

/// Whether a query, its `times` or its step would mean something else in `zone` than in UTC.
pub fn depends_on_zone(
    query: Option<&str>,
    times: [Option<&str>; 2],
    step: Option<&str>,
    now: Seconds,
    zone: &TimeZone,
) -> bool {
    let meaning = |zone: &TimeZone| {
        let mut instants: Vec<_> =
            times.iter().map(|&time| parse_time(time?, now, zone).ok()).collect();
        if let Some(Ok(length)) = step.map(parse_length) {
            instants.push(Some(Steps::new(length, zone.clone()).around(now).from));
        }
        match query.map(|text| language::parse(text, Moment { now, zone })) {
            Some(Ok(Query::Search(fetch))) => instants.extend([fetch.from, fetch.to]),
            Some(Ok(Query::Results(expression))) => {
                for measure in expression.measures() {
                    add_instants(measure, now, &mut instants);
                }
            }
            Some(Err(_)) | None => {}
        }
        instants
    };
    meaning(zone) != meaning(&TimeZone::UTC)
}

/// The times of each fetch, and the start of each group's present step.
fn add_instants(measure: &Measure<'_>, now: Seconds, instants: &mut Vec<Option<Seconds>>) {
    let rolling_steps = measure.rolling.as_ref().and_then(|rolling| rolling.steps.as_ref());
    instants.push(rolling_steps.map(|steps| steps.around(now).from));
    for (part, _) in measure.source.parts() {
        match part {
            Source::Fetch(fetch) => instants.extend([fetch.from, fetch.to]),
            Source::Group(steps, _) => instants.push(Some(steps.around(now).from)),
            Source::Coalesce(_) | Source::Combine(..) | Source::Shift(..) => {}
        }
    }
}
