//! Finds the right spelling that is nearest to a wrong one, at a bounded cost.

use super::first_texts::FirstTexts;

/// Longer texts are not compared, since a comparison costs the product of the two lengths.
const LONGEST_COMPARED: usize = 256;
/// How many pairs of characters one search may compare.
const MOST_COMPARISONS: usize = 5_000_000;
/// How many spellings are listed when none is near.
const LISTED: usize = 8;

/// The nearest of the spellings offered so far.
pub struct Nearest {
    /// The wrong spelling, in lower case.
    typed: String,
    length: usize,
    /// The most edits that a spelling may be away.
    limit: usize,
    best: Option<(usize, String)>,
    /// The first spellings in order, and one more to show that there are others.
    first: FirstTexts,
    comparisons_left: usize,
}

impl Nearest {
    pub fn to(typed: &str) -> Self {
        let typed = typed.to_lowercase();
        let length = typed.chars().count();
        let limit = (length / 3 + 1).min(length.saturating_sub(1));
        let comparisons_left = if length > LONGEST_COMPARED { 0 } else { MOST_COMPARISONS };
        Self {
            typed,
            length,
            limit,
            best: None,
            first: FirstTexts::new(LISTED + 1),
            comparisons_left,
        }
    }

    /// Considers a right spelling. Of equally near ones, the first in sorted order wins.
    pub fn offer(&mut self, spelling: &str) {
        if spelling.is_empty() || spelling.len() > LONGEST_COMPARED {
            return;
        }
        self.first.offer(spelling);
        let limit = match &self.best {
            Some((distance, best)) if spelling < best.as_str() => Some(*distance),
            Some((distance, _)) => distance.checked_sub(1),
            None => Some(self.limit),
        };
        if let Some(distance) = limit.and_then(|limit| self.distance_within(spelling, limit)) {
            self.best = Some((distance, spelling.to_owned()));
        }
    }

    /// The edits to `spelling`, if within `limit`. One that holds the typed text, as `api.login` holds
    /// `login`, counts as just near enough.
    fn distance_within(&mut self, spelling: &str, limit: usize) -> Option<usize> {
        if self.comparisons_left == 0 {
            return None;
        }
        let spelling = spelling.to_lowercase();
        let mut distance = usize::MAX;
        if self.length > 2 && spelling.contains(&self.typed) {
            distance = self.limit;
        }
        let has_near_length = spelling.chars().count().abs_diff(self.length) <= limit;
        if has_near_length && fewest_edits(&self.typed, &spelling) <= limit {
            self.comparisons_left =
                self.comparisons_left.saturating_sub(self.length * spelling.len());
            distance = distance.min(strsim::osa_distance(&self.typed, &spelling));
        }
        (distance <= limit).then_some(distance)
    }

    /// The nearest spelling, if any is near.
    pub fn best(&self) -> Option<&str> {
        self.best.as_ref().map(|(_, spelling)| spelling.as_str())
    }

    /// The end of a warning: the nearest spelling, or else some of the right ones.
    pub fn advice(&self) -> String {
        if let Some(best) = self.best() {
            return did_you_mean(best);
        }
        let listed: Vec<_> = self.first.texts.iter().take(LISTED).map(|text| shown(text)).collect();
        let more = if self.first.texts.len() > LISTED { " and others" } else { "" };
        if listed.is_empty() { String::new() } else { format!(": try {}{more}", listed.join(", ")) }
    }
}

/// The end of a warning that offers `spelling`.
pub fn did_you_mean(spelling: &str) -> String {
    format!(": did you mean {}?", shown(spelling))
}

/// `text` in quotes, as it would be typed in a query. A long one is cut.
pub fn shown(text: &str) -> String {
    let mut shown = String::from('"');
    for c in text.chars().take(LONGEST_COMPARED) {
        if c.is_control() {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown + if text.chars().nth(LONGEST_COMPARED).is_some() { "\"…" } else { "\"" }
}

/// A cheap lower bound on the edits between two texts, from their counts of characters.
fn fewest_edits(a: &str, b: &str) -> usize {
    let mut excess = [0_i32; 64];
    for c in a.chars() {
        excess[c as usize % 64] += 1;
    }
    for c in b.chars() {
        excess[c as usize % 64] -= 1;
    }
    let extra: i32 = excess.iter().map(|&count| count.max(0)).sum();
    let missing: i32 = excess.iter().map(|&count| (-count).max(0)).sum();
    extra.max(missing) as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    fn advice(typed: &str, spellings: &[&str]) -> String {
        let mut nearest = Nearest::to(typed);
        for spelling in spellings {
            nearest.offer(spelling);
        }
        nearest.advice()
    }

    #[test]
    fn offers_the_nearest_or_lists_what_there_is() {
        assert_eq!(advice("Regoin", &["reason", "region", "zone"]), r#": did you mean "region"?"#);
        assert_eq!(advice("web", &["web2", "web1", "web3"]), r#": did you mean "web1"?"#);
        assert_eq!(advice("東京部", &["大阪府", "東京都"]), r#": did you mean "東京都"?"#);
        assert_eq!(advice("ap", &["us", "eu", "us"]), r#": try "eu", "us""#);
        assert_eq!(advice("x", &[]), "");
    }

    #[test]
    fn the_comparisons_run_out() {
        let typed = "ab".repeat(100);
        let mut nearest = Nearest::to(&typed);
        let anagram = "a".repeat(100) + &"b".repeat(100);
        for _ in 0..=MOST_COMPARISONS / (200 * 200) {
            nearest.offer(&anagram);
        }
        nearest.offer(&typed);
        assert_eq!(nearest.best(), None);
    }
}
