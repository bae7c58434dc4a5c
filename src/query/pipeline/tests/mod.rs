//! Whole queries against a real store.

mod arithmetic;
mod errors;
mod limits;
mod model;
mod operators;
mod plans;
mod rolling;
mod time;
mod warnings;

use serde_json::Value;

use crate::query::*;
use crate::testing::{Fixture, START};

struct Bench {
    engine: Engine,
    fixture: Fixture,
}

impl Bench {
    /// `lines` may write `@T60` for the timestamp a minute after the start.
    fn with(lines: &str) -> Self {
        let bench = Self::on(Fixture::new(), &Settings::default());
        bench.fixture.advance_to(START + 3 * 3600);
        bench.write(lines);
        bench
    }

    fn on(fixture: Fixture, settings: &Settings) -> Self {
        Self { engine: Engine::new(fixture.db.clone(), settings).unwrap(), fixture }
    }

    fn write(&self, lines: &str) {
        let line = |line: &str| match line.split_once("@T") {
            Some((line, time)) => format!("{line}|T{}\n", START + time.parse::<i64>().unwrap()),
            None => format!("{line}|T{START}\n"),
        };
        self.fixture.write(&lines.split_whitespace().map(line).collect::<String>());
    }

    fn try_with(&self, query: &str, options: &Options) -> Result<Answer, QueryError> {
        self.engine.run_here(|context| pipeline::evaluate(context, query, options))
    }

    #[track_caller]
    fn series_with(&self, query: &str, options: &Options) -> Vec<Series> {
        match self.try_with(query, options).unwrap().output {
            Output::Series(series) => series,
            Output::Names(names) => panic!("{names:?}"),
        }
    }

    #[track_caller]
    fn series(&self, query: &str) -> Vec<Series> {
        self.series_with(query, &Options::default())
    }

    /// Each series as `label: start..end=value …`, with times counted from the start.
    #[track_caller]
    fn show_with(&self, query: &str, options: &Options) -> Vec<String> {
        let point = |p: &Point| format!(" {}..{}={}", p.start - START, p.end - START, p.value);
        let show = |s: &Series| {
            format!("{}:{}", s.label(), s.points.iter().map(point).collect::<String>())
        };
        self.series_with(query, options).iter().map(show).collect()
    }

    #[track_caller]
    fn show(&self, query: &str) -> Vec<String> {
        self.show_with(query, &Options::default())
    }

    #[track_caller]
    fn error(&self, query: &str) -> QueryError {
        self.try_with(query, &Options::default()).unwrap_err()
    }

    #[track_caller]
    fn warnings(&self, query: &str) -> Vec<String> {
        self.try_with(query, &Options::default()).unwrap().warnings
    }

    fn json(&self, query: &str) -> Value {
        serde_json::to_value(self.try_with(query, &Options::default()).unwrap()).unwrap()
    }
}
