//! Tables of text as people save them: encodings, rows, numbers and times.

pub mod number;
pub mod rows;
pub mod text;
pub mod time;
