//! Fields of a line, as editors, spreadsheets and shells write them.

/// What stands between fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Separator {
    Mark(char),
    Spaces,
}

impl Separator {
    /// The first of tab, semicolon, comma and bar that `line` has outside quotes.
    pub fn of(line: &str, decimal_comma: bool) -> Self {
        let unquoted = || line.split('"').step_by(2);
        let mut marks =
            ['\t', ';', ',', '|'].into_iter().filter(|&mark| mark != ',' || !decimal_comma);
        marks
            .find(|&mark| unquoted().any(|text| text.contains(mark)))
            .map_or(Self::Spaces, Self::Mark)
    }

    /// The trimmed and unquoted fields, without empty ones at the end. `None` if a quote is still open.
    pub fn split(self, line: &str) -> Option<Vec<&str>> {
        let (mut fields, mut start, mut quoted) = (Vec::new(), 0, false);
        for (at, character) in line.char_indices() {
            let separates = match self {
                Self::Mark(mark) => character == mark,
                Self::Spaces => character == ' ' || character == '\t',
            };
            if character == '"' {
                // A quote inside a bare field, such as 12" pipe, is only a character.
                quoted = !quoted && trim(&line[start..=at]).starts_with('"');
            } else if separates && !quoted {
                fields.push(&line[start..at]);
                start = at + 1;
            }
        }
        fields.push(&line[start..]);
        fields.retain(|field| self != Self::Spaces || !trim(field).is_empty());
        fields.iter_mut().for_each(|field| *field = unquote(field));
        while fields.pop_if(|field| field.is_empty()).is_some() {}
        (!quoted).then_some(fields)
    }
}

/// Also drops the invisible characters that pasting and joining files leave, and DOS's end of file.
pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| {
        c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{1a}')
    })
}

pub fn unquote(field: &str) -> &str {
    let field = trim(field);
    field.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).map_or(field, trim)
}
