//! What a query gives.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::base::{Seconds, TimeRange};
use crate::db::Reads;
use crate::model::SeriesKey;
use crate::store::Resolution;

/// The result of a query.
#[derive(Debug)]
pub struct Answer {
    /// The series or the names.
    pub output: Output,
    /// Why the output may be short, empty, or less accurate than usual.
    pub warnings: Vec<String>,
    /// The plan and the cost. `None` keeps them out of the reply.
    pub explanation: Option<Explanation>,
}

/// The data of an answer.
#[derive(Debug, PartialEq)]
pub enum Output {
    /// From any pipeline but `search`. Every series has points.
    Series(Vec<Series>),
    /// From `search`: sorted and distinct.
    Names(Vec<String>),
}

/// One statistic of one series over time.
#[derive(Clone, Debug, PartialEq)]
pub struct Series {
    /// Its name, tags and type.
    pub key: SeriesKey,
    /// Which statistic, such as `p99` or `sum`.
    pub stat: String,
    /// The name that `alias` gave it.
    pub alias: Option<String>,
    /// The unit of its values, where that is known.
    pub unit: Option<Unit>,
    /// In order of time.
    pub points: Vec<Point>,
}

impl Series {
    /// For a legend: its alias, or else `api.login;region=us p99`.
    pub fn label(&self) -> String {
        self.alias.clone().unwrap_or_else(|| format!("{} {}", self.key, self.stat))
    }

    /// Its alias, or else its name.
    pub fn name(&self) -> &str {
        self.alias.as_deref().unwrap_or(self.key.as_ref().name())
    }
}

/// What the values of a result measure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Unit {
    /// A timing.
    #[serde(rename = "ms")]
    Milliseconds,
    /// A rate.
    #[serde(rename = "/s")]
    PerSecond,
    /// A part of all the values, from 0 to 1.
    #[serde(rename = "share")]
    Share,
}

/// A statistic of one window.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Point {
    /// The window's first second.
    pub start: Seconds,
    /// The first second after it.
    pub end: Seconds,
    /// How many values it stands for, scaled by sample rate.
    pub count: f64,
    /// The statistic.
    pub value: f64,
    /// The interval that holds the true value. `None` where nothing is guaranteed.
    pub bounds: Option<(f64, f64)>,
}

impl Point {
    /// Its start and end.
    pub fn span(&self) -> TimeRange {
        TimeRange { from: self.start, to: self.end }
    }
}

/// The plan of a query, and what running it took.
#[derive(Debug)]
pub struct Explanation {
    /// One for each `fetch`, in the order written.
    pub fetches: Vec<PlannedFetch>,
    /// The windows read from each tier.
    pub reads: Reads,
    /// The query's time, including its wait for a turn.
    pub elapsed: Duration,
}

/// What the planner made of one `fetch`.
#[derive(Debug)]
pub struct PlannedFetch {
    /// The selector as it was written.
    pub selector: String,
    pub series: usize,
    /// The range that it reads, after any shifts.
    pub range: TimeRange,
    /// The coarsest windows that it may read.
    pub resolution: Resolution,
}
