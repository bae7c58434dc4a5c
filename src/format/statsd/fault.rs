//! Why a line, or one value of it, is bad.

/// A fault of grammar. The message is shown to users beside the line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Fault {
    #[error("no value: expected NAME:VALUE|TYPE")]
    NoValue,
    #[error("no type: expected NAME:VALUE|TYPE")]
    NoType,
    #[error("unknown type: expected c, g, s, ms, h or d")]
    UnknownType,
    #[error("the value is not a number")]
    NotANumber,
    #[error("the value is infinite or larger than 1e100")]
    ValueOutOfRange,
    #[error("a timing (ms) cannot be negative: send it as h or d")]
    NegativeTiming,
    #[error("the sample rate is not a number between 1e-12 and 1e9")]
    BadRate,
    #[error("the timestamp is not a whole number of epoch seconds")]
    BadTimestamp,
    #[error("unknown field after the type: expected @RATE, #TAGS or T<seconds>")]
    UnknownField,
    #[error("the name is empty, or sanitising leaves nothing of it")]
    EmptyName,
    #[error("the name and tags are longer than 8192 bytes")]
    NameTooLong,
    #[error("more than 128 tags")]
    TooManyTags,
    #[error("the line is longer than 65536 bytes")]
    LineTooLong,
    #[error("malformed event: expected _e{{TITLE_BYTES,TEXT_BYTES}}:TITLE|TEXT")]
    BadEvent,
    #[error("malformed service check: expected _sc|NAME|STATUS, with a status from 0 to 3")]
    BadServiceCheck,
}
