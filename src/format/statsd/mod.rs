//! The wire grammar: bytes in, borrowed samples out.

mod delimiters;
mod event;
mod fault;
mod fields;
mod fingerprint;
mod line;
mod naming;
mod number;
mod outline;
mod scan;
#[cfg(test)]
mod tests;

pub use fault::Fault;
pub use fields::tags_length;
pub use line::{
    MAX_LINE_BYTES, Parsed, first_line, lines, may_have_colon_in_name, parse_line, parse_packet,
    read_value,
};
pub use naming::identify;
pub use outline::Outline;
#[cfg(any(test, fuzzing))]
pub use scan::ScannedLine;
pub use scan::ScannedLines;
