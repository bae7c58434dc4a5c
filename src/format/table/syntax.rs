//! The ways in which a line can hold a row.

use serde_json::Value;

use super::cells::{split_at_mark, split_at_spaces, trim};

/// What the cells of JMeter's XML and Gatling's log stand for: the headings of JMeter's CSV.
pub const SAMPLE_HEADINGS: [&str; 5] = ["timeStamp", "elapsed", "label", "responseCode", "success"];
/// With nesting, a short line could otherwise repeat a long key without end.
const MAX_PATH_BYTES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Syntax {
    /// A line is not split.
    Lines,
    /// Cells between a tab, semicolon, comma or bar.
    Marked(char),
    /// Cells between runs of spaces and tabs.
    Spaced,
    /// An object on each line. Each of its leaves is a cell, `dotted.path=value`.
    JsonLines,
    JmeterXml,
    GatlingLog,
}

/// Why a line gave no cells.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unsplit {
    /// A quoted cell goes on in the next line.
    OpenQuote,
    Malformed(&'static str),
}

impl Syntax {
    /// The syntax of a file that is not cells between separators, from its first lines.
    pub fn of_records(start: &[u8]) -> Option<Self> {
        let lines = start.split(|byte| b"\r\n".contains(byte)).map(<[u8]>::trim_ascii);
        let lines: Vec<_> = lines.filter(|line| !line.is_empty()).take(20).collect();
        let count = |is_wanted: fn(&[u8]) -> bool| lines.iter().filter(|it| is_wanted(it)).count();
        let objects = count(|line| line.starts_with(b"{\"") || line.starts_with(b"{ "));
        if objects > 0 && objects * 2 >= lines.len() && !lines[0].starts_with(b"[{") {
            Some(Self::JsonLines)
        } else if count(|line| line.starts_with(b"<testResults")) > 0 {
            Some(Self::JmeterXml)
        } else {
            let is_run = |line: &[u8]| {
                let cells: Vec<_> = line.split(|&byte| byte == b'\t').collect();
                cells.contains(&&b"RUN"[..]) && cells.iter().any(|cell| is_epoch_millis(cell))
            };
            (count(is_run) > 0).then_some(Self::GatlingLog)
        }
    }

    /// Fills `cells`. A line that holds no row gives none.
    pub fn split(self, text: &str, cells: &mut Vec<String>) -> Result<(), Unsplit> {
        match self {
            Self::Lines => {}
            Self::Marked(mark) if split_at_mark(text, mark, cells) => {}
            Self::Marked(_) => return Err(Unsplit::OpenQuote),
            Self::Spaced => split_at_spaces(text, cells),
            Self::JsonLines => json_cells(trim(text), cells)?,
            Self::JmeterXml => *cells = jmeter_cells(trim(text)),
            Self::GatlingLog => *cells = gatling_cells(text)?,
        }
        Ok(())
    }
}

fn json_cells(line: &str, cells: &mut Vec<String>) -> Result<(), Unsplit> {
    cells.clear();
    // An array that is written one object to a line is read too.
    if !matches!(line, "" | "[" | "]") {
        let object = serde_json::from_str(line.trim_end_matches(',')).ok().filter(Value::is_object);
        let object = object.ok_or(Unsplit::Malformed("the line is not one JSON object"))?;
        flatten(&object, &mut String::new(), cells);
    }
    Ok(())
}

/// Adds a cell for each leaf of `value`. `path` ends with a dot, unless it is empty.
fn flatten(value: &Value, path: &mut String, cells: &mut Vec<String>) {
    let key = path.strip_suffix('.').unwrap_or_default();
    let members: Vec<(String, &Value)> = match value {
        Value::Null => return cells.push(format!("{key}=")),
        Value::String(text) => return cells.push(format!("{key}={}", trim(text))),
        Value::Bool(_) | Value::Number(_) => return cells.push(format!("{key}={value}")),
        Value::Array(items) => (0..).map(|index: usize| index.to_string()).zip(items).collect(),
        Value::Object(members) => members.keys().cloned().zip(members.values()).collect(),
    };
    let length = path.len();
    for (name, member) in members {
        if length + name.len() <= MAX_PATH_BYTES {
            path.extend([name.as_str(), "."]);
            flatten(member, path, cells);
            path.truncate(length);
        }
    }
}

fn jmeter_cells(line: &str) -> Vec<String> {
    if !line.starts_with("<httpSample ") && !line.starts_with("<sample ") {
        return Vec::new();
    }
    let attribute = |opening: &str| {
        let rest = line.split_once(opening).unwrap_or_default().1;
        let mut text = rest.split_once('"').unwrap_or_default().0.to_owned();
        let entities =
            [("&lt;", "<"), ("&gt;", ">"), ("&quot;", "\""), ("&apos;", "'"), ("&amp;", "&")];
        for (entity, character) in entities {
            text = text.replace(entity, character);
        }
        text
    };
    [" ts=\"", " t=\"", " lb=\"", " rc=\"", " s=\""].map(attribute).into()
}

/// Every text version of the log has a request's name, then its times from start to end, then its status.
fn gatling_cells(line: &str) -> Result<Vec<String>, Unsplit> {
    let cells: Vec<&str> = line.split('\t').collect();
    if !cells.iter().take(3).any(|&cell| cell == "REQUEST") {
        return Ok(Vec::new());
    }
    let request = || {
        let first = cells.iter().position(|cell| is_epoch_millis(cell.as_bytes()))?;
        let status = first + cells[first..].iter().position(|&it| it == "OK" || it == "KO")?;
        let elapsed =
            cells[status - 1].parse::<u64>().ok()?.checked_sub(cells[first].parse().ok()?)?;
        let (label, success) = (cells[first.checked_sub(1)?], cells[status] == "OK");
        let (elapsed, success) = (elapsed.to_string(), success.to_string());
        let row = [cells[first], &elapsed, label, "", &success];
        Some(row.map(str::to_owned).into())
    };
    request().ok_or(Unsplit::Malformed("the request lacks its times or its status"))
}

fn is_epoch_millis(cell: &[u8]) -> bool {
    cell.len() == 13 && cell.iter().all(u8::is_ascii_digit)
}
