//! What the user can say about a table.

use super::number::Decimal;
use super::unit::Unit;

/// A column is a heading, a position from 1, a dotted path in JSON lines, or the key of `key=value`.
#[derive(Clone, Debug, Default, clap::Args)]
#[group(id = "table")]
pub struct Options {
    /// The column of values: a heading, a position from 1, a dotted path in JSON lines, or the key of key=value. `import` takes several
    #[arg(
        long,
        short = 'c',
        visible_alias = "column",
        value_name = "COLUMN",
        help_heading = "Tables"
    )]
    pub value_column: Vec<String>,

    /// The column of times [default: detected]
    #[arg(long, value_name = "COLUMN", help_heading = "Tables")]
    pub time_column: Option<String>,

    /// The column that names each row's series [default: detected]
    #[arg(long, value_name = "COLUMN", help_heading = "Tables")]
    pub series_column: Option<String>,

    /// The columns that become tags [default: the labels of JMeter, k6 and Grafana]
    #[arg(long, value_name = "A,B", value_delimiter = ',', help_heading = "Tables")]
    pub tag_columns: Option<Vec<String>>,

    /// The name to import under, or the one series for `quantile` and `compare` to read
    #[arg(long, help_heading = "Tables")]
    pub name: Option<String>,

    /// The unit of timings that have none. They are converted to milliseconds
    #[arg(long, ignore_case = true, help_heading = "Tables")]
    pub unit: Option<Unit>,

    /// The decimal mark [default: as the values show]
    #[arg(long, value_name = "MARK", help_heading = "Tables")]
    pub decimal: Option<Decimal>,

    /// Short for --decimal comma
    #[arg(long, conflicts_with = "decimal", help_heading = "Tables")]
    pub decimal_comma: bool,
}

impl Options {
    /// The decimal mark, if the user gave one.
    pub fn mark(&self) -> Option<Decimal> {
        self.decimal.or(self.decimal_comma.then_some(Decimal::Comma))
    }

    pub fn tags(&self) -> impl Iterator<Item = &String> {
        self.tag_columns.iter().flatten().filter(|name| !name.is_empty())
    }

    /// Every column that was given, the values first.
    pub fn columns(&self) -> impl Iterator<Item = &str> {
        let others = self.time_column.iter().chain(&self.series_column).chain(self.tags());
        self.value_column.iter().chain(others).map(String::as_str)
    }
}

/// The index of a column that was given by its position.
pub fn position(name: &str) -> Option<usize> {
    name.trim().parse::<usize>().ok()?.checked_sub(1)
}
