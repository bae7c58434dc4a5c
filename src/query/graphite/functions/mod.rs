//! Graphite's functions, with the names, tags and nulls that graphite-web 1.1.8 gives.

mod arithmetic;
mod combine;
mod describe;
mod divide;
mod filter;
mod forecast;
mod generate;
mod group;
mod legend;
mod moving;
mod nodes;
mod over_time;
mod percentile;
mod rename;
mod shift;
mod sort;
mod style;
mod substitution;
mod transform;

use super::call::{Function, Parameter, Run};
use super::{Result, invalid};
pub use describe::describe_functions;

// The headings under which Grafana's editor lists the functions.
const ALIAS: &str = "Alias";
const CALCULATE: &str = "Calculate";
const COMBINE: &str = "Combine";
const FILTER_DATA: &str = "Filter Data";
const FILTER_SERIES: &str = "Filter Series";
const GRAPH: &str = "Graph";
const SORTING: &str = "Sorting";
const SPECIAL: &str = "Special";
const TRANSFORM: &str = "Transform";

/// The functions of each file, and the heading of most of them.
const TABLES: [(&str, &[Function]); 16] = [
    (ALIAS, rename::FUNCTIONS),
    (ALIAS, legend::FUNCTIONS),
    (CALCULATE, forecast::FUNCTIONS),
    (CALCULATE, moving::FUNCTIONS),
    (COMBINE, combine::FUNCTIONS),
    (COMBINE, divide::FUNCTIONS),
    (COMBINE, group::FUNCTIONS),
    (FILTER_DATA, percentile::FUNCTIONS),
    (FILTER_SERIES, filter::FUNCTIONS),
    (GRAPH, style::FUNCTIONS),
    (SORTING, sort::FUNCTIONS),
    (SPECIAL, generate::FUNCTIONS),
    (TRANSFORM, arithmetic::FUNCTIONS),
    (TRANSFORM, over_time::FUNCTIONS),
    (TRANSFORM, shift::FUNCTIONS),
    (TRANSFORM, transform::FUNCTIONS),
];

const SHORT_NAMES: [(&str, &str); 9] = [
    ("sum", "sumSeries"),
    ("avg", "averageSeries"),
    ("pct", "asPercent"),
    ("map", "mapSeries"),
    ("reduce", "reduceSeries"),
    ("randomWalk", "randomWalkFunction"),
    ("sin", "sinFunction"),
    ("time", "timeFunction"),
    ("xFilesFactor", "setXFilesFactor"),
];

const fn function(
    name: &'static str,
    description: &'static str,
    parameters: &'static [Parameter],
    run: Run,
) -> Function {
    Function { name, description, parameters, run, needs_every_point: false, group: None }
}

impl Function {
    const fn on_every_point(self) -> Self {
        Self { needs_every_point: true, ..self }
    }

    const fn under(self, group: &'static str) -> Self {
        Self { group: Some(group), ..self }
    }

    fn all() -> impl Iterator<Item = &'static Self> {
        TABLES.iter().flat_map(|table| table.1)
    }

    fn find(name: &str) -> Option<&'static Self> {
        let name = SHORT_NAMES.iter().find(|names| names.0 == name).map_or(name, |names| names.1);
        Self::all().find(|function| function.name == name)
    }

    pub fn named(name: &str) -> Result<&'static Self> {
        Self::find(name).ok_or_else(|| {
            let distance = |known: &Self| strsim::damerau_levenshtein(known.name, name);
            let close = Self::all().filter(|known| name.len() < 64 && distance(known) <= 2);
            let closest = close.min_by_key(|known| distance(known));
            let hint = closest.map(|closest| format!(": did you mean {}?", closest.name));
            invalid(format!("unknown function {name}{}", hint.unwrap_or_default()))
        })
    }
}

const SERIES: Parameter = takes("seriesList", "seriesList");
const SERIES_LISTS: Parameter = takes("seriesLists", "seriesList").repeated();
const NODES: Parameter = takes("nodes", "nodeOrTag").repeated();
const AVERAGE: Parameter = takes("func", "aggFunc").or("'average'");
const X_FILES_FACTOR: Parameter = takes("xFilesFactor", "float").or("None");
const SERIES_AND_NUMBER: &[Parameter] = &[SERIES, takes("n", "float")];

const fn takes(name: &'static str, kind: &'static str) -> Parameter {
    Parameter { name, other_name: None, kind, default: None, repeats: false, options: &[] }
}

impl Parameter {
    const fn or(self, default: &'static str) -> Self {
        Self { default: Some(default), ..self }
    }

    const fn repeated(self) -> Self {
        Self { repeats: true, ..self }
    }

    const fn among(self, options: &'static [&'static str]) -> Self {
        Self { options, ..self }
    }

    const fn also_named(self, name: &'static str) -> Self {
        Self { other_name: Some(name), ..self }
    }
}
