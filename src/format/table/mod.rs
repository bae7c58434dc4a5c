//! Tables of text as people and programs save them, for `import`, `quantile` and `compare`.
//!
//! The start of a file gives its [`Shape`]: how lines split, and where the header is. The shape and
//! the user's [`Options`] give the [`Columns`]: which one is the time, the value and so on. A
//! [`Table`] holds both, and reads the rows.

mod advice;
mod cells;
mod columns;
pub mod convention;
mod header;
pub mod heading;
pub mod k6;
mod layouts;
pub mod number;
mod options;
mod reader;
pub mod refusal;
pub mod rows;
mod separator;
pub mod series;
mod shape;
mod syntax;
pub mod text;
pub mod time;
mod time_columns;
pub mod unit;

pub use cells::{split_at_mark, split_at_spaces, trim};
pub use columns::{Columns, ValueColumn};
pub use layouts::Origin;
pub use options::Options;
pub use reader::{Remarks, Table};
pub use shape::{Column, Shape};
pub use syntax::Syntax;
