//! What a reply says beside its data: warnings of what may be wrong, and infos on how it was answered.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use super::Promql;
use crate::query::spelling::{Nearest, did_you_mean, shown};
use crate::query::warnings::abridged;

/// More than a reply shows, so that it can say that some were left out.
const MOST_KEPT: usize = 32;

fn keep(texts: &Mutex<BTreeSet<String>>, text: &str) {
    let mut texts = texts.lock();
    if texts.len() < MOST_KEPT && !texts.contains(text) {
        texts.insert(text.to_owned());
    }
}

impl Promql<'_> {
    pub fn warn(&self, text: &str) {
        keep(&self.warnings, text);
    }

    pub(super) fn inform(&self, text: &str) {
        keep(&self.infos, text);
    }

    /// The warnings so far.
    pub fn warnings(&self) -> Vec<String> {
        let damage = self.context.damage_warning();
        abridged(damage.into_iter().chain(self.warnings.lock().iter().cloned()))
    }

    /// The infos so far.
    pub fn infos(&self) -> Vec<String> {
        abridged(self.infos.lock().iter().cloned())
    }

    /// Warns of each selector that has matched nothing.
    ///
    /// Only an empty answer calls for this, since `absent(x)` and `x or vector(0)` expect such selectors.
    pub(super) fn warn_of_unmatched(&self) {
        for (selector, name) in std::mem::take(&mut *self.unmatched.lock()) {
            let advice = name.and_then(|name| self.advice_on(&name)).unwrap_or_default();
            self.warn(&format!("{} matches no series{advice}", shown(&selector)));
        }
    }

    fn advice_on(&self, typed: &str) -> Option<String> {
        if !self.budget().allows_spelling_search() {
            return None;
        }
        let names = self.some_names().ok()?;
        if names.contains(typed) {
            return Some(", since none of that name has such labels".to_owned());
        }
        let mut nearest = Nearest::to(typed);
        for name in &names {
            nearest.offer(name);
        }
        nearest.best().map(did_you_mean)
    }
}
