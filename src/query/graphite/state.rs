//! What the targets of one request share.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use super::time::Calendar;

pub struct RenderState<'a> {
    pub calendar: &'a Calendar,
    /// The request's values for the variables of `template`.
    pub variables: &'a [(&'a str, &'a str)],
    /// What a new series gets. `setXFilesFactor` changes it for all that is evaluated later.
    pub x_files_factor: Cell<f64>,
    /// The running totals of `stacked`, by the name of the stack.
    pub stacks: RefCell<HashMap<String, Vec<f64>>>,
    /// How many calls are running.
    pub depth: Cell<usize>,
    /// Whether any percentile was read for thinning, which fixes the runs that become one point.
    pub has_merged_percentiles: Cell<bool>,
}
