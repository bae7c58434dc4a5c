//! Why a query has no answer.

use std::fmt;

use crate::model::PatternError;
use crate::store::StoreError;

/// How much of a user's text an error repeats.
const QUOTED_CHARS: usize = 60;

pub type Result<T, E = QueryError> = std::result::Result<T, E>;

/// What kind of failure it is, and so what the caller can do about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueryFault {
    /// The query or a parameter is wrong.
    Invalid,
    /// It passed a limit on size. A narrower query may work.
    TooLarge,
    /// The server has no room for it now. The same query may work later.
    Busy,
    /// It ran out of time, or its client left.
    Stopped,
    /// The store could not be read.
    Store,
    /// It met a bug in sketchd.
    Panic,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QueryError {
    pub fault: QueryFault,
    /// The character of the query at which the fault is, counted from 1.
    pub column: Option<usize>,
    cause: String,
    advice: Option<String>,
}

impl QueryError {
    pub(super) fn new(fault: QueryFault, cause: impl Into<String>) -> Self {
        Self { fault, column: None, cause: cause.into(), advice: None }
    }

    pub fn invalid(cause: impl Into<String>) -> Self {
        Self::new(QueryFault::Invalid, cause)
    }

    pub fn too_large(cause: impl Into<String>) -> Self {
        Self::new(QueryFault::TooLarge, cause)
    }

    /// Names the request's parameter that is at fault.
    pub fn in_parameter(self, name: &str) -> Self {
        Self { cause: format!("{name}: {}", self.cause), column: None, ..self }
    }

    /// Points at a column. Column 0 belongs to a part of the query that nobody typed, and is left out.
    pub(super) fn at(self, column: usize) -> Self {
        Self { column: (column > 0).then_some(column), ..self }
    }

    pub(super) fn advise(self, advice: impl Into<String>) -> Self {
        Self { advice: Some(advice.into()), ..self }
    }
}

impl fmt::Display for QueryError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.cause)?;
        if let Some(column) = self.column {
            write!(f, " at column {column}")?;
        }
        match &self.advice {
            Some(advice) => write!(f, ": {advice}"),
            None => Ok(()),
        }
    }
}

impl std::error::Error for QueryError {}

impl From<StoreError> for QueryError {
    fn from(error: StoreError) -> Self {
        Self::new(QueryFault::Store, error.to_string())
    }
}

impl From<PatternError> for QueryError {
    fn from(error: PatternError) -> Self {
        Self::invalid(error.message)
    }
}

/// The start of a user's text, in quotes.
pub(super) fn quoted(text: &str) -> String {
    match text.char_indices().nth(QUOTED_CHARS) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}
