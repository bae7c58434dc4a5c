//! Graphite's functions, with the names, tags and nulls that graphite-web 1.1.8 gives.

mod combine;
mod filter;
mod over_time;
mod rename;
mod transform;

use serde_json::{Map, Value, json};

use super::aggregation::Aggregation;
use super::call::{Function, Parameter, Run};
use super::target::Expression;
use super::{Result, invalid};

/// The functions, by the heading under which Grafana's editor lists them.
const GROUPS: [(&str, &[Function]); 5] = [
    ("Alias", rename::FUNCTIONS),
    ("Combine", combine::FUNCTIONS),
    ("Filter Series", filter::FUNCTIONS),
    ("Transform", transform::FUNCTIONS),
    ("Transform", over_time::FUNCTIONS),
];

const SHORT_NAMES: [(&str, &str); 4] = [
    ("sum", "sumSeries"),
    ("avg", "averageSeries"),
    ("map", "mapSeries"),
    ("reduce", "reduceSeries"),
];

const fn function(
    name: &'static str,
    description: &'static str,
    parameters: &'static [Parameter],
    run: Run,
) -> Function {
    Function { name, description, parameters, run, needs_every_point: false }
}

impl Function {
    const fn on_every_point(self) -> Self {
        Self { needs_every_point: true, ..self }
    }

    pub fn named(name: &str) -> Result<&'static Self> {
        let name = SHORT_NAMES.iter().find(|names| names.0 == name).map_or(name, |names| names.1);
        let all = || GROUPS.iter().flat_map(|group| group.1);
        all().find(|function| function.name == name).ok_or_else(|| {
            let is_close = |known: &&Self| {
                name.len() < 64 && strsim::damerau_levenshtein(known.name, name) <= 2
            };
            let hint = all().find(is_close).map(|close| format!(": did you mean {}?", close.name));
            invalid(format!("unknown function {name}{}", hint.unwrap_or_default()))
        })
    }
}

const SERIES: Parameter = takes("seriesList", "seriesList");
const SERIES_LISTS: Parameter = takes("seriesLists", "seriesList").repeated();
const NODES: Parameter = takes("nodes", "nodeOrTag").repeated();

const fn takes(name: &'static str, kind: &'static str) -> Parameter {
    Parameter { name, kind, default: None, repeats: false }
}

impl Parameter {
    const fn or(self, default: &'static str) -> Self {
        Self { default: Some(default), ..self }
    }

    const fn repeated(self) -> Self {
        Self { repeats: true, ..self }
    }

    fn describe(&self) -> Value {
        let mut described = json!({
            "name": self.name,
            "type": self.kind,
            "required": self.default.is_none(),
            "multiple": self.repeats,
        });
        match self.default.and_then(|text| Expression::parse_argument(text).ok()) {
            Some(Expression::Integer(integer)) => described["default"] = integer.into(),
            Some(Expression::Boolean(boolean)) => described["default"] = boolean.into(),
            Some(Expression::Text(text)) => described["default"] = text.into(),
            _ => {}
        }
        if self.kind == "aggFunc" {
            described["options"] = Aggregation::names().into();
        }
        described
    }
}

/// What `/functions` answers: every function by name, with its parameters.
pub fn describe_functions() -> Value {
    let mut described = Map::new();
    for (group, functions) in GROUPS {
        for function in functions {
            let short = SHORT_NAMES.iter().find(|names| names.1 == function.name);
            for name in short.map(|names| names.0).into_iter().chain([function.name]) {
                let entry = json!({
                    "name": name,
                    "group": group,
                    "description": function.description,
                    "params": Vec::from_iter(function.parameters.iter().map(Parameter::describe)),
                });
                described.insert(name.to_owned(), entry);
            }
        }
    }
    described.sort_keys();
    described.into()
}

/// A number as C's `%g` writes it, which is how most appear in names.
fn six_digits(number: f64) -> String {
    let scientific = format!("{number:.5e}");
    let Some((digits, exponent)) = scientific.split_once('e') else { return scientific };
    let shortest = |text: &str| text.parse().unwrap_or(number);
    match exponent.parse().unwrap_or(0) {
        -4..6 => shortest(&scientific).to_string(),
        exponent => format!("{}e{exponent:+03}", shortest(digits)),
    }
}
