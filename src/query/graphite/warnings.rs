//! Warnings about paths that match nothing.

use std::ops::ControlFlow;

use super::Graphite;
use super::tree::WalkScope;
use crate::query::spelling::{Nearest, did_you_mean, shown};
use crate::query::warnings::abridged;

/// How many series of each family one search for a spelling looks at. A timer has many paths.
const SERIES_SEARCHED: usize = 5000;

impl Graphite<'_> {
    /// A warning for each path that has matched nothing so far.
    pub fn warnings(&self) -> Vec<String> {
        let paths = std::mem::take(&mut *self.unmatched.lock());
        abridged(paths.iter().map(|path| {
            let advice = self.nearest_path(path).map(|nearest| did_you_mean(&nearest));
            format!("{} matches no series{}", shown(path), advice.unwrap_or_default())
        }))
    }

    fn nearest_path(&self, typed: &str) -> Option<String> {
        if !self.context.budget.allows_spelling_search() {
            return None;
        }
        let (mut nearest, mut seen) = (Nearest::to(typed), 0_usize);
        let search = self.walk(WalkScope::Tagged(&[], &[]), |candidate| {
            self.each_path(candidate, |path, _| {
                nearest.offer(&[path, &candidate.key.tags].concat());
                Ok(())
            })?;
            seen += 1;
            let is_enough = seen.is_multiple_of(SERIES_SEARCHED);
            Ok(if is_enough { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        });
        search.ok().and(nearest.best().map(str::to_owned))
    }
}
