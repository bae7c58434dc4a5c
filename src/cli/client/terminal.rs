//! What the commands show a person: notes, progress, and other people's text.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// Writes a line to standard error. If nobody reads that, the work still goes on.
pub fn say(line: impl Display) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// A bar towards `total`, or else a count of bytes. It shows only on a terminal, and clears when dropped.
pub fn progress_bar(verb: &'static str, total: Option<u64>) -> ProgressBar {
    let (bar, template) = match total {
        Some(total) => (ProgressBar::new(total), "{prefix} {wide_bar} {percent:>3}%, {eta} left"),
        None => (ProgressBar::no_length(), "{prefix} {spinner} {bytes} at {bytes_per_sec}"),
    };
    let style = ProgressStyle::with_template(template).expect("the template is well formed");
    bar.with_style(style).with_prefix(verb).with_finish(ProgressFinish::AndClear)
}

/// `text` with escapes for whatever could steer a terminal, break a line or reorder it.
pub fn inert(text: &str) -> Cow<'_, str> {
    let is_active = |c: char| {
        c.is_control()
            || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    if !text.contains(is_active) {
        return text.into();
    }
    let shown = |c: char| if is_active(c) { c.escape_default().to_string() } else { c.to_string() };
    text.chars().map(shown).collect()
}

/// The start of a user's text, fit to stand in a message.
pub fn quoted(text: &str) -> String {
    const QUOTED_CHARACTERS: usize = 100;
    let start: String = text.chars().take(QUOTED_CHARACTERS).collect();
    format!("\"{}{}\"", inert(&start), if start.len() < text.len() { "…" } else { "" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_cannot_steer_a_terminal() {
        assert_eq!(inert("é\x1b[2J\n\u{202e}"), r"é\u{1b}[2J\n\u{202e}");
    }
}
