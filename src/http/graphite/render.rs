//! `/render`: the points of targets.

use super::request::{Request, unknown_format};
use crate::query::graphite::{Body, Encoding, Graphite, Render};
use crate::query::{QueryError, Result};

const FORMATS: &str = "json, raw, csv, pickle, msgpack, dygraph or rickshaw";
/// Parameters that only a picture has. graphite-web draws one where no format is named.
const OF_PICTURES: [&str; 7] =
    ["width", "height", "title", "areaMode", "lineMode", "bgcolor", "graphOnly"];

pub fn render(graphite: &Graphite<'_>, request: &Request) -> Result<Body> {
    let calendar = request.calendar(graphite)?;
    let variables = Vec::from_iter(request.parameters.pairs().filter_map(|(name, value)| {
        Some((name.strip_prefix("template[")?.strip_suffix(']')?, value))
    }));
    let series = |max_points| {
        let render = Render {
            targets: &request.list("target"),
            from: request.get("from"),
            until: request.get("until"),
            max_points,
            x_files_factor: request.number("xFilesFactor")?.unwrap_or(0.0),
            variables: &variables,
        };
        graphite.render(&render, &calendar)
    };
    // As in graphite-web, only JSON is thinned or loses its nulls.
    match format(request) {
        "json" => {
            let list = series(request.parameters.count("maxDataPoints")?.unwrap_or(0))?;
            graphite.datapoints(&list, !request.is_set("noNullPoints"), request.json())
        }
        "raw" => graphite.raw(&series(0)?),
        "csv" => graphite.csv(&series(0)?, &calendar),
        "pickle" => graphite.records(&series(0)?, Encoding::Pickle),
        "msgpack" => graphite.records(&series(0)?, Encoding::MessagePack),
        "dygraph" => graphite.dygraph(&series(0)?, request.json()),
        "rickshaw" => graphite.rickshaw(&series(0)?, request.json()),
        picture @ ("png" | "svg" | "pdf") => Err(QueryError::invalid(format!(
            "sketchd draws no pictures, so there is no {picture}: set format to {FORMATS}"
        ))),
        other => Err(unknown_format(other, FORMATS)),
    }
}

fn format(request: &Request) -> &str {
    let is_picture = request.prefers_image
        || request.get("graphType") == Some("pie")
        || OF_PICTURES.iter().any(|name| request.get(name).is_some());
    match request.get("format") {
        Some(format) => format,
        None if request.is_set("rawData") => "raw",
        None if request.is_set("pickle") => "pickle",
        None if is_picture => "png",
        None => "json",
    }
}
