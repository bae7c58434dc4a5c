//! Warnings about paths that match nothing, and about text that was ignored.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use super::Graphite;
use super::tree::WalkScope;
use crate::query::spelling::{Nearest, did_you_mean, shown};
use crate::query::warnings::abridged;

/// How many series of each family one search for a spelling looks at. A timer has many paths.
const SERIES_SEARCHED: usize = 5000;

/// How many warnings of each kind are noted. A reply shows fewer.
const MAX_NOTED: usize = 100;

#[derive(Default)]
pub struct Warnings {
    texts: Vec<String>,
    unmatched_paths: BTreeSet<String>,
}

impl Graphite<'_> {
    /// The warnings so far.
    pub fn warnings(&self) -> Vec<String> {
        let Warnings { texts, unmatched_paths } = std::mem::take(&mut *self.warnings.lock());
        let damage = self.context.damage_warning();
        abridged(damage.into_iter().chain(texts).chain(unmatched_paths.iter().map(|path| {
            let advice = self.nearest_path(path).map(|nearest| did_you_mean(&nearest));
            format!("{} matches no series{}", shown(path), advice.unwrap_or_default())
        })))
    }

    pub(super) fn warn(&self, text: String) {
        let texts = &mut self.warnings.lock().texts;
        if texts.len() < MAX_NOTED {
            texts.push(text);
        }
    }

    pub(super) fn note_unmatched(&self, path: &str) {
        let paths = &mut self.warnings.lock().unmatched_paths;
        if paths.len() < MAX_NOTED {
            paths.insert(path.to_owned());
        }
    }

    fn nearest_path(&self, typed: &str) -> Option<String> {
        if !self.context.budget.allows_spelling_search() {
            return None;
        }
        let mut nearest = Nearest::to(typed);
        let search = self.walk(WalkScope::Tagged(&[], &[]), |candidate| {
            self.each_path(candidate, |path, _| {
                nearest.offer(&[path, &candidate.key.tags].concat());
                Ok(())
            })?;
            let is_enough = candidate.met >= SERIES_SEARCHED;
            Ok(if is_enough { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        });
        search.ok().and(nearest.best().map(str::to_owned))
    }
}
