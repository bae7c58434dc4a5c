//! The daemon's own metrics, in Prometheus's text format. Each part declares its own with `metrics!`.

use std::fmt::Write;

/// A part of the status that has metrics.
pub trait Measured {
    /// Appends each metric with its help and type.
    fn write_metrics(&self, out: &mut String);
}

/// A part that is off has no metrics.
impl<T: Measured> Measured for Option<T> {
    fn write_metrics(&self, out: &mut String) {
        if let Some(part) = self {
            part.write_metrics(out);
        }
    }
}

/// Appends one metric, unless its value is not known. A name that ends in `_total` is a counter's.
pub fn write_metric(out: &mut String, name: &str, value: &impl serde::Serialize, help: &str) {
    let value = serde_json::json!(value);
    debug_assert!(
        value.is_number() || value.is_boolean() || value.is_null(),
        "{name} is no number"
    );
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    if let Some(number) = value.as_f64().or(value.as_bool().map(f64::from)) {
        let name = format!("sketchd_{name}");
        // Writing to a string cannot fail.
        let _ = writeln!(out, "# HELP {name} {help}\n# TYPE {name} {kind}\n{name} {number}");
    }
}

/// Declares the metrics of a status: `"name" = field, "help";` for each, and `..field;` for a part with its own.
macro_rules! metrics {
    ($status:ty: $($name:literal = $($field:ident).+, $help:literal;)* $(..$part:ident;)*) => {
        impl $crate::base::Measured for $status {
            fn write_metrics(&self, out: &mut String) {
                $($crate::base::write_metric(out, $name, &self.$($field).+, $help);)*
                $(self.$part.write_metrics(out);)*
            }
        }
    };
}
pub(crate) use metrics;
