//! The reply to `/functions`, from which Grafana's editor learns them.

use serde_json::{Map, Value, json};

use super::{Parameter, SHORT_NAMES, TABLES};
use crate::query::graphite::aggregation::Aggregation;
use crate::query::graphite::target::Expression;

impl Parameter {
    fn describe(&self) -> Value {
        let mut described = json!({
            "name": self.name,
            "type": self.kind,
            "required": self.default.is_none(),
            "multiple": self.repeats,
        });
        match self.default.and_then(|text| Expression::parse_argument(text).ok()) {
            Some(Expression::Integer(integer)) => described["default"] = integer.into(),
            Some(Expression::Float(float)) if float.is_finite() => {
                described["default"] = float.into();
            }
            Some(Expression::Boolean(boolean)) => described["default"] = boolean.into(),
            Some(Expression::Text(text)) => described["default"] = text.into(),
            _ => {}
        }
        match self.kind {
            "aggFunc" | "aggOrSeriesFunc" => described["options"] = Aggregation::names().into(),
            "interval" => described["suggestions"] = json!(["1min", "10min", "1h", "1d", "7d"]),
            "intOrInterval" => described["suggestions"] = json!([5, 10, "1min", "10min", "1h"]),
            _ if !self.options.is_empty() => described["options"] = self.options.into(),
            _ => {}
        }
        described
    }

    /// How it appears in its function's signature: `n`, `n=1` or `*nodes`.
    fn signature(&self) -> String {
        match self.default {
            _ if self.repeats => format!("*{}", self.name),
            Some(default) => format!("{}={default}", self.name),
            None => self.name.to_owned(),
        }
    }
}

/// What `/functions` answers: every function by name, with its parameters.
pub fn describe_functions() -> Map<String, Value> {
    let mut described = Map::new();
    for (group, functions) in TABLES {
        for function in functions {
            let signature = Vec::from_iter(function.parameters.iter().map(Parameter::signature));
            let short = SHORT_NAMES.iter().find(|names| names.1 == function.name);
            for name in short.map(|names| names.0).into_iter().chain([function.name]) {
                let entry = json!({
                    "name": name,
                    "function": format!("{name}({})", signature.join(", ")),
                    "group": function.group.unwrap_or(group),
                    "description": function.description,
                    "params": Vec::from_iter(function.parameters.iter().map(Parameter::describe)),
                });
                described.insert(name.to_owned(), entry);
            }
        }
    }
    described.sort_keys();
    described
}
