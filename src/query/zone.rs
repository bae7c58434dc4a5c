//! Tells a client whether the time zone matters to a request.

use jiff::tz::TimeZone;

use super::pipeline::language::{self, Moment, Query, Source};
use super::steps::Steps;
use super::{parse_length, parse_time};
use crate::base::Seconds;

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
            Some(Ok(Query::Measure(measure))) => add_instants(&measure.source, now, &mut instants),
            Some(Err(_)) | None => {}
        }
        instants
    };
    meaning(zone) != meaning(&TimeZone::UTC)
}

/// The times of each fetch, and the start of each group's present step.
fn add_instants(source: &Source<'_>, now: Seconds, instants: &mut Vec<Option<Seconds>>) {
    match source {
        Source::Fetch(fetch) => instants.extend([fetch.from, fetch.to]),
        Source::Group(steps, input) => {
            instants.push(Some(steps.around(now).from));
            add_instants(input, now, instants);
        }
        Source::Coalesce(input) | Source::Shift(_, input) => add_instants(input, now, instants),
        Source::Combine(inputs, _) => {
            for input in inputs {
                add_instants(input, now, instants);
            }
        }
    }
}
