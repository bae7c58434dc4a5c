//! JavaScript's conversions and operators, and the few functions that config files call.

use regex::Regex;
use serde_json::{Value, json};

use super::Outcome;

/// A number as JSON. NaN becomes null, which is falsy too, and an infinity becomes text.
pub fn from_number(number: f64) -> Value {
    match number {
        _ if number.is_infinite() => ryu_js::Buffer::new().format(number).into(),
        _ if number.fract() == 0.0 && number.abs() < 1e15 => (number as i64).into(),
        _ => number.into(),
    }
}

/// `Number(value)`.
pub fn number(value: &Value) -> f64 {
    let written = text(value).trim().to_ascii_lowercase();
    match (&*written, written.strip_prefix("0x")) {
        ("" | "false", _) => 0.0,
        ("true", _) => 1.0,
        (_, Some(digits)) => u32::from_str_radix(digits, 16).map_or(f64::NAN, f64::from),
        _ => written.parse().unwrap_or(f64::NAN),
    }
}

/// `String(value)`.
pub fn text(value: &Value) -> String {
    match value {
        Value::Null => "undefined".to_owned(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items.iter().map(text).collect::<Vec<_>>().join(","),
        Value::Object(_) => "[object Object]".to_owned(),
        other => other.to_string(),
    }
}

/// `Boolean(value)`.
pub fn is_truthy(value: &Value) -> bool {
    !(value.is_null() || *value == false || *value == 0 || *value == "")
}

/// Applies a binary operator that has not short-circuited.
pub fn operate(operator: &str, left: &Value, right: Value) -> Value {
    let (a, b) = (number(left), number(&right));
    let are_texts = left.is_string() && right.is_string();
    match operator {
        "+" if left.is_string() || right.is_string() => (text(left) + &text(&right)).into(),
        "+" => from_number(a + b),
        "-" => from_number(a - b),
        "*" => from_number(a * b),
        "/" => from_number(a / b),
        "%" => from_number(a % b),
        "===" | "!==" => ((*left == right) == (operator == "===")).into(),
        "==" | "!=" => ((*left == right || (!are_texts && a == b)) == (operator == "==")).into(),
        _ => right,
    }
}

/// The value of a name that the file has not declared.
pub fn global(name: &str) -> Outcome {
    Ok(match name {
        "true" | "false" => (name == "true").into(),
        "null" | "undefined" | "NaN" => Value::Null,
        "Infinity" | "JSON" => name.into(),
        "process" => {
            let variables = std::env::vars_os()
                .filter_map(|(name, it)| Some((name.into_string().ok()?, it.into_string().ok()?)));
            json!({ "env": variables.collect::<Value>() })
        }
        _ => return Err(format!("cannot evaluate `{name}`")),
    })
}

/// `owner[key]`.
pub fn member(owner: &Value, key: &str) -> Outcome {
    match (owner, key.parse::<usize>()) {
        (Value::Object(_), _) => Ok(owner[key].clone()),
        (Value::Array(_), Ok(index)) => Ok(owner[index].clone()),
        _ => Err(format!("cannot evaluate `{key}` of {}", text(owner))),
    }
}

/// `owner.name(arguments)`, or with no owner `name(arguments)`.
pub fn call(owner: &Value, name: &str, arguments: &[Value]) -> Outcome {
    let argument = |index: usize| arguments.get(index).unwrap_or(&Value::Null);
    let first = text(argument(0));
    Ok(match (owner, name) {
        (Value::Null, "require") if first.trim_start_matches("node:") == "os" => "os".into(),
        (Value::Null, "Number") => from_number(number(argument(0))),
        (Value::Null, "String") => first.into(),
        (Value::Null, "Boolean") => is_truthy(argument(0)).into(),
        (Value::Null, "parseFloat") => leading_number(&first, "+-.eE"),
        (Value::Null, "parseInt") if argument(1).is_null() || *argument(1) == 10 => {
            leading_number(&first, "+-")
        }
        (_, "hostname") if *owner == "os" => {
            rustix::system::uname().nodename().to_string_lossy().into()
        }
        (_, "parse") if *owner == "JSON" => {
            serde_json::from_str(&first).map_err(|error| format!("JSON.parse: {error}"))?
        }
        (Value::String(it), "split") => it.split(&first).collect(),
        (Value::String(it), "trim") => it.trim().into(),
        (Value::String(it), "toLowerCase") => it.to_lowercase().into(),
        (Value::String(it), "replace") => replace(it, &first, &text(argument(1)))?.into(),
        (Value::Array(items), "join") if !arguments.is_empty() => {
            check_repeats(items.len(), &first)?;
            items.iter().map(text).collect::<Vec<_>>().join(&first).into()
        }
        _ => return Err(format!("cannot evaluate this call of `{name}`")),
    })
}

fn leading_number(text: &str, signs: &str) -> Value {
    let mut pieces = text.trim().split(|c: char| !c.is_ascii_digit() && !signs.contains(c));
    from_number(pieces.next().and_then(|start| start.parse().ok()).unwrap_or(f64::NAN))
}

/// Refuses, before it is built, a text that could hold `piece` so often as to exhaust memory.
fn check_repeats(times: usize, piece: &str) -> Result<(), String> {
    if times.saturating_mul(piece.len()) > 1 << 20 {
        Err("this value is too large".into())
    } else {
        Ok(())
    }
}

fn replace(text: &str, pattern: &str, with: &str) -> Result<String, String> {
    let Some((source, flags)) = pattern.strip_prefix('/').and_then(|it| it.rsplit_once('/')) else {
        return Ok(text.replacen(pattern, with, 1));
    };
    check_repeats(text.len(), with)?;
    let case = if flags.contains('i') { "(?i)" } else { "" };
    let regex = Regex::new(&format!("{case}{source}"));
    let regex = regex.map_err(|_| format!("cannot evaluate {pattern}"))?;
    Ok(regex.replacen(text, usize::from(!flags.contains('g')), with).into_owned())
}
