//! The layout of Node's `util.inspect`, in which statsd prints its tables.

use crate::model::Timer;

const LINE_WIDTH: usize = 80;
/// The most items shown of a list. A longer one ends by saying how many more there are.
const LISTED: usize = 100;
const YELLOW: [&str; 2] = ["\x1b[33m", "\x1b[39m"];

#[derive(Clone, Debug)]
pub enum Node {
    Number(f64),
    List(Samples),
    Object(Vec<(String, Node)>),
    /// An object that is nested too deeply to be shown.
    Elided,
}

/// The first of some numbers, and how many there are in all.
#[derive(Clone, Debug, Default)]
pub struct Samples {
    first: Vec<f64>,
    count: usize,
}

impl Samples {
    /// Adds `count` numbers, of which `values` are known.
    pub fn extend(&mut self, values: impl IntoIterator<Item = f64>, count: usize) {
        self.first.extend(values.into_iter().take(count.min(LISTED - self.first.len())));
        self.count += count;
    }

    /// Adds a timer's values in ascending order: all of them, or those that its sketch kept.
    pub fn extend_sorted(&mut self, timer: &Timer) {
        let view = timer.sketch.view();
        self.extend(view.points().map(|(value, _)| value), timer.unweighted.count as usize);
    }
}

impl Node {
    /// The text, with numbers in yellow if `in_colour`.
    pub fn render(&self, in_colour: bool) -> String {
        self.render_at(0, in_colour)
    }

    fn render_at(&self, indent: usize, in_colour: bool) -> String {
        match self {
            Self::Elided => "[Object]".to_owned(),
            Self::Number(number) => {
                let [on, off] = if in_colour { YELLOW } else { ["", ""] };
                format!("{on}{}{off}", ryu_js::Buffer::new().format(*number))
            }
            Self::Object(entries) => {
                let entry = |(key, value): &(String, Self)| {
                    format!("{}: {}", quoted(key), value.render_at(indent + 2, in_colour))
                };
                enclose(['{', '}'], &entries.iter().map(entry).collect::<Vec<_>>(), indent, true)
            }
            Self::List(Samples { first, count }) => {
                let items: Vec<_> =
                    first.iter().map(|&number| Self::Number(number).render(in_colour)).collect();
                let more = count - first.len();
                let mut rows = in_columns(&items, usize::from(more > 0), indent);
                let may_join = rows.len() == items.len();
                let plural = if more > 1 { "s" } else { "" };
                rows.extend((more > 0).then(|| format!("... {more} more item{plural}")));
                enclose(['[', ']'], &rows, indent, may_join)
            }
        }
    }
}

fn quoted(key: &str) -> String {
    let is_word = key.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if is_word && !key.starts_with(|c: char| c.is_ascii_digit()) {
        return key.to_owned();
    }
    format!("'{}'", key.replace('\\', "\\\\").replace('\'', "\\'"))
}

fn width(text: &str) -> usize {
    text.chars().count() - text.matches('\x1b').count() * YELLOW[0].len()
}

fn enclose([open, close]: [char; 2], rows: &[String], indent: usize, may_join: bool) -> String {
    let length = indent + 11 + rows.iter().map(|row| width(row) + 2).sum::<usize>();
    if rows.is_empty() {
        format!("{open}{close}")
    } else if may_join && length <= LINE_WIDTH && !rows.iter().any(|row| row.contains('\n')) {
        format!("{open} {} {close}", rows.join(", "))
    } else {
        let margin = format!("\n{:indent$}", "");
        format!("{open}{margin}  {}{margin}{close}", rows.join(&format!(",{margin}  ")))
    }
}

/// More than six short items are set in a roughly square block. `extra` rows will follow.
fn in_columns(items: &[String], extra: usize, indent: usize) -> Vec<String> {
    let cell = items.iter().map(|item| width(item) + 2).max().unwrap_or(2);
    let total: usize = items.iter().map(|item| width(item) + 2).sum();
    let are_alike = total > cell * 5 || cell <= 8;
    let slack = (cell as f64 - total as f64 / (items.len() + extra) as f64).sqrt();
    let biased = (cell as f64 - 3.0 - slack).max(1.0);
    let square = ((2.5 * biased * items.len() as f64).sqrt() / biased).round() as usize;
    let columns = square.min((LINE_WIDTH - indent) / cell).min(12);
    if items.len() + extra <= 6 || cell * 3 + indent >= LINE_WIDTH || !are_alike || columns <= 1 {
        return items.to_vec();
    }
    let pad = |(column, item): (usize, &String)| {
        let widest = items[column..].iter().step_by(columns).map(|item| width(item)).max();
        " ".repeat(widest.unwrap_or(0) - width(item)) + item
    };
    let row = |row: &[String]| row.iter().enumerate().map(pad).collect::<Vec<_>>().join(", ");
    items.chunks(columns).map(row).collect()
}
