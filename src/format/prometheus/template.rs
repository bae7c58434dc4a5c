//! A rule's name or label value, with references such as `$1` and `${region}` to what it matched.

/// Literal text and references, in order.
#[derive(Debug)]
pub struct Template(Vec<Piece>);

#[derive(Debug)]
enum Piece {
    Text(String),
    /// The number of a capture.
    Capture(usize),
}

impl Template {
    /// `capture` gives the number of the capture with a name. A reference that it does not know gives nothing.
    pub fn new(source: &str, mut capture: impl FnMut(&str) -> Option<usize>) -> Self {
        let (mut pieces, mut rest) = (Vec::new(), source);
        while let Some((text, after)) = rest.split_once('$') {
            pieces.push(Piece::Text(text.into()));
            if let Some((name, after)) = split_reference(after) {
                pieces.extend(capture(name).map(Piece::Capture));
                rest = after;
            } else {
                pieces.push(Piece::Text("$".into()));
                rest = after.strip_prefix('$').unwrap_or(after);
            }
        }
        pieces.push(Piece::Text(rest.into()));
        Self(pieces)
    }

    /// Whether all its literal text may be part of a metric's name.
    pub fn has_only_name_characters(&self) -> bool {
        self.0.iter().all(|piece| match piece {
            Piece::Text(text) => text.chars().all(is_name_character),
            Piece::Capture(_) => true,
        })
    }

    /// The literal text that every expansion starts with, and whether nothing follows it.
    pub fn prefix(&self) -> (&str, bool) {
        match &self.0[..] {
            [Piece::Text(text), rest @ ..] => (text, rest.is_empty()),
            _ => ("", false),
        }
    }

    pub fn expand(&self, captures: &[&str]) -> String {
        let texts = self.0.iter().map(|piece| match piece {
            Piece::Text(text) => text.as_str(),
            Piece::Capture(number) => captures.get(*number).copied().unwrap_or_default(),
        });
        texts.collect()
    }
}

/// Whether `c` may be in the name of a metric, a label or a capture.
pub fn is_name_character(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

/// The name that follows a `$`, and the text after it. The name is as long as it can be, so `$1_total` names `1_total`.
fn split_reference(text: &str) -> Option<(&str, &str)> {
    let (name, after) = match text.strip_prefix('{') {
        Some(braced) => braced.split_once('}')?,
        None => text.split_at(text.find(|c| !is_name_character(c)).unwrap_or(text.len())),
    };
    (!name.is_empty() && name.chars().all(is_name_character)).then_some((name, after))
}
