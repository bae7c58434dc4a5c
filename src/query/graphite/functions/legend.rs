//! Functions that put figures about a series in its name.

use super::nodes::append;
use super::{Function, SERIES, SPECIAL, function, takes};
use crate::query::graphite::Result;
use crate::query::graphite::aggregation::Aggregation;
use crate::query::graphite::call::Call;
use crate::query::graphite::numbers::{self, abbreviated};
use crate::query::graphite::series::Series;

const SYSTEMS: &[&str] = &["si", "binary"];
const FIGURES_AND_SYSTEMS: &[&str] =
    &["avg", "median", "min", "max", "last", "sum", "count", "range", "stddev", "si", "binary"];

pub const FUNCTIONS: &[Function] = &[
    function(
        "legendValue",
        "Adds figures such as avg or max to each name. A last si or binary abbreviates them.",
        &[SERIES, takes("valuesTypes", "string").repeated().or("None").among(FIGURES_AND_SYSTEMS)],
        legend_value,
    )
    .on_every_point(),
    function(
        "cactiStyle",
        "Adds the last, greatest and least values to each name, in columns.",
        &[
            SERIES,
            takes("system", "string").or("None").among(SYSTEMS),
            takes("units", "string").or("None"),
        ],
        cacti_style,
    )
    .on_every_point()
    .under(SPECIAL),
];

/// The aggregate of a series as Graphite writes it, which for a count is without a fraction.
pub fn figure_text(aggregation: Aggregation, value: f64) -> String {
    if aggregation == Aggregation::Count { value.to_string() } else { numbers::exact(value) }
}

fn legend_value(call: &Call<'_>) -> Result<Vec<Series>> {
    let mut figures = call.each_from(1, Call::text)?;
    let prefixes = figures.pop_if(|last| SYSTEMS.contains(&*last)).and_then(numbers::prefixes);
    call.map(|series| {
        for figure in &figures {
            call.graphite.context.budget.check()?;
            let known = figure.parse().map(|by: Aggregation| (by, by.of_series(&series.values)));
            let text = match (known, prefixes) {
                (Err(_), _) => "(?)".to_owned(),
                (Ok((_, value)), Some(prefixes)) if !value.is_nan() => {
                    abbreviated(value, prefixes, "")
                }
                (Ok((aggregation, value)), _) => figure_text(aggregation, value),
            };
            if prefixes.is_some() {
                series.name = padded(&series.name, 20);
                append(&mut series.name, &format!("{figure:<5}{text:<10}"))?;
            } else {
                append(&mut series.name, &format!(" ({figure}: {text})"))?;
            }
        }
        Ok(())
    })
}

fn cacti_style(call: &Call<'_>) -> Result<Vec<Series>> {
    let [system, units] = [call.optional(1, Call::text)?, call.optional(2, Call::text)?];
    let prefixes = numbers::prefixes(system.unwrap_or_default());
    let prefixes = prefixes.ok_or_else(|| call.wrong(1, "si or binary"))?;
    let text = |value: f64| abbreviated(value, prefixes, units.unwrap_or_default());
    let mut list = call.series(0)?;
    let name_width = widest(list.iter().map(|series| series.name.clone()));
    let columns =
        [("Current", Aggregation::Last), ("Max", Aggregation::Max), ("Min", Aggregation::Min)];
    // Graphite sizes a column by the whole parts of its values, and leaves three more places.
    let widths = columns.map(|(_, aggregation)| {
        let values = list.iter().map(|series| aggregation.of(&series.values));
        3 + widest(values.map(|value| text(if value.is_nan() { 0.0 } else { value.trunc() + 0.0 })))
    });
    for series in &mut list {
        series.name = padded(&series.name, name_width);
        for ((heading, aggregation), width) in columns.into_iter().zip(widths) {
            let value = aggregation.of(&series.values);
            let figure = if value.is_nan() { "nan".to_owned() } else { text(value) };
            append(&mut series.name, &format!(" {heading}:{}", padded(&figure, width)))?;
        }
        series.name.push(' ');
        call.graphite.spend_on_names(series)?;
    }
    Ok(list)
}

fn widest(texts: impl Iterator<Item = String>) -> usize {
    texts.map(|text| text.chars().count()).max().unwrap_or(0)
}

/// `text` with spaces up to `width`, which may be more than `format!` takes.
fn padded(text: &str, width: usize) -> String {
    format!("{text}{}", " ".repeat(width.saturating_sub(text.chars().count())))
}
