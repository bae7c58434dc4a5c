//! Writes replies in graphite-web's formats.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde::Serialize;
use serde_pickle::SerOptions;

use super::series::Series;
use super::time::Calendar;
use super::{Graphite, Result, invalid, numbers};
use crate::base::Seconds;
use crate::query::format::{LazySeq, defused};
use crate::query::rendered::{Metered, Rendered, render};

const MAX_CALLBACK_BYTES: usize = 200;

/// The bytes of a reply, and their media type.
pub struct Body {
    pub bytes: Rendered,
    pub media_type: &'static str,
}

/// A way to write any value.
#[derive(Clone, Copy)]
pub enum Encoding<'a> {
    Json {
        is_pretty: bool,
        /// The function that a JSONP reply calls.
        callback: Option<&'a str>,
    },
    Pickle,
    MessagePack,
}

impl Graphite<'_> {
    pub fn encode(&self, value: &impl Serialize, encoding: Encoding<'_>) -> Result<Body> {
        match encoding {
            Encoding::Json { is_pretty, callback: None } => self.body("application/json", |out| {
                write_json(out, value, is_pretty)?;
                out.write_all(b"\n")
            }),
            Encoding::Json { is_pretty, callback: Some(callback) } => {
                check_callback(callback)?;
                self.body("text/javascript; charset=utf-8", |out| {
                    write!(out, "{callback}(")?;
                    write_json(out, value, is_pretty)?;
                    out.write_all(b")")
                })
            }
            // Python 2 reads protocol 2 as well.
            Encoding::Pickle => self.body("application/pickle", |out| {
                let written = serde_pickle::to_writer(out, value, SerOptions::new().proto_v2());
                written.map_err(|error| match error {
                    serde_pickle::Error::Io(error) => error,
                    other => io::Error::other(other),
                })
            }),
            Encoding::MessagePack => self.body("application/x-msgpack", |out| {
                rmp_serde::encode::write_named(out, value).map_err(|error| match error {
                    rmp_serde::encode::Error::InvalidValueWrite(error) => error.into(),
                    other => io::Error::other(other),
                })
            }),
        }
    }

    /// `format=json`. Without nulls, a series that has nothing else is left out.
    pub fn datapoints(
        &self,
        list: &[Series],
        keeps_nulls: bool,
        json: Encoding<'_>,
    ) -> Result<Body> {
        #[derive(Serialize)]
        struct Line<'a, P> {
            target: &'a str,
            tags: &'a BTreeMap<String, String>,
            datapoints: P,
        }
        let points =
            |series| Series::points(series).filter(move |point| keeps_nulls || point.0.is_some());
        let shown = list.iter().filter(|series| keeps_nulls || points(series).next().is_some());
        let lines = shown.map(|series| Line {
            target: &series.name,
            tags: &series.tags,
            datapoints: LazySeq(move || points(series)),
        });
        self.encode(&lines.collect::<Vec<_>>(), json)
    }

    /// `format=pickle` and `msgpack`, which one graphite-web asks of another.
    pub fn records(&self, list: &[Series], encoding: Encoding<'_>) -> Result<Body> {
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct Record<'a, V> {
            name: &'a str,
            start: Seconds,
            end: Seconds,
            step: Seconds,
            values: V,
            path_expression: &'a str,
            values_per_point: usize,
            consolidation_func: &'a str,
            x_files_factor: f64,
        }
        let records = list.iter().map(|series| Record {
            name: &series.name,
            start: series.span.from,
            end: series.span.to,
            step: series.step,
            values: LazySeq(move || series.finite_values()),
            path_expression: &series.expression,
            values_per_point: 1,
            consolidation_func: series.consolidation.name(),
            x_files_factor: series.x_files_factor,
        });
        self.encode(&records.collect::<Vec<_>>(), encoding)
    }

    /// `format=raw`: a line of `name,start,end,step|value,value` for each series.
    pub fn raw(&self, list: &[Series]) -> Result<Body> {
        self.body("text/plain; charset=utf-8", |out| {
            for series in list {
                let name = series.name.replace(char::is_control, " ");
                write!(out, "{name},{},{},{}|", series.span.from, series.span.to, series.step)?;
                for (index, value) in series.finite_values().enumerate() {
                    let text = value.map_or("None".into(), numbers::exact);
                    write!(out, "{}{text}", if index > 0 { "," } else { "" })?;
                }
                out.write_all(b"\n")?;
            }
            Ok(())
        })
    }

    /// `format=csv`: a line of name, local time and value for each point.
    pub fn csv(&self, list: &[Series], calendar: &Calendar) -> Result<Body> {
        self.body("text/csv; charset=utf-8", |out| {
            for series in list {
                let mut name = defused(&series.name);
                if name.contains([',', '"', '\r', '\n']) {
                    name = format!("\"{}\"", name.replace('"', "\"\""));
                }
                for (value, time) in series.points() {
                    let value = value.map(numbers::exact).unwrap_or_default();
                    write!(out, "{name},{},{value}\r\n", calendar.local_text(time))?;
                }
            }
            Ok(())
        })
    }

    /// `format=rickshaw`, for the library of that name.
    pub fn rickshaw(&self, list: &[Series], json: Encoding<'_>) -> Result<Body> {
        #[derive(Serialize)]
        struct Line<'a, P> {
            target: &'a str,
            datapoints: P,
        }
        #[derive(Serialize)]
        struct Point {
            x: Seconds,
            y: Option<f64>,
        }
        let lines = list.iter().map(|series| {
            let points = move || series.points().filter(move |point| point.1 < series.span.to);
            let datapoints = LazySeq(move || points().map(|(y, x)| Point { x, y }));
            Line { target: &series.name, datapoints }
        });
        self.encode(&lines.collect::<Vec<_>>(), json)
    }

    /// `format=dygraph`: a row for each time of the first series, with every series' value then.
    pub fn dygraph(&self, list: &[Series], json: Encoding<'_>) -> Result<Body> {
        #[derive(Serialize)]
        struct Table<'a, R> {
            labels: Vec<&'a str>,
            data: R,
        }
        let Some(first) = list.first() else { return self.encode(&serde_json::Map::new(), json) };
        let row = |time: Seconds| {
            let values = list.iter().map(|series| series.at_time(time).into());
            [(time * 1000).into()].into_iter().chain(values).collect::<Vec<serde_json::Value>>()
        };
        let data =
            LazySeq(|| (first.span.from..first.span.to).step_by(first.step as usize).map(row));
        let labels = ["Time"].into_iter().chain(list.iter().map(|series| &*series.name)).collect();
        self.encode(&Table { labels, data }, json)
    }

    fn body(
        &self,
        media_type: &'static str,
        write: impl FnOnce(&mut Metered<'_>) -> io::Result<()>,
    ) -> Result<Body> {
        Ok(Body { bytes: render(&self.context.budget, write)?, media_type })
    }
}

fn write_json(out: &mut Metered<'_>, value: &impl Serialize, is_pretty: bool) -> io::Result<()> {
    if is_pretty {
        Ok(serde_json::to_writer_pretty(out, value)?)
    } else {
        Ok(serde_json::to_writer(out, value)?)
    }
}

/// A callback is only a name, so that a link cannot make the server say any script.
fn check_callback(callback: &str) -> Result<()> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "_$.[]".contains(c);
    if callback.len() > MAX_CALLBACK_BYTES || !callback.chars().all(is_allowed) {
        return Err(invalid("jsonp must be the name of a function, such as draw or charts.draw"));
    }
    Ok(())
}
