//! Cells that two conventions read differently, such as `1,234` and `01/02/2026`.

use anyhow::bail;

use super::text::excerpt;

/// Reads a cell by the file's convention or, without one, by both. `None` if they then disagree.
pub fn settled<C, T: PartialEq, E>(
    convention: Option<C>,
    both: [C; 2],
    read: impl Fn(C) -> Result<T, E>,
) -> Option<Result<T, E>> {
    if let Some(convention) = convention {
        return Some(read(convention));
    }
    match both.map(read) {
        [Ok(first), Ok(second)] => (first == second).then_some(Ok(first)),
        [first, second] => Some(first.or(second)),
    }
}

/// What a column has shown about which of two conventions it follows. Cells come with their line.
#[derive(Default)]
pub struct Evidence {
    /// For each convention, the first cell that only it can read.
    proofs: [Option<(u64, String)>; 2],
    /// The first cell that they read differently.
    doubt: Option<(u64, String)>,
}

impl Evidence {
    pub fn note<T: PartialEq>(&mut self, readings: [Option<T>; 2], line: u64, cell: &str) {
        let slot = match readings {
            [Some(_), None] => &mut self.proofs[0],
            [None, Some(_)] => &mut self.proofs[1],
            [first, second] if first != second => &mut self.doubt,
            _ => return,
        };
        slot.get_or_insert_with(|| (line, excerpt(cell)));
    }

    /// The convention that was proved, if any cell needs one. An error ends with `advice`.
    pub fn verdict<C: Copy>(self, both: [C; 2], advice: &str) -> anyhow::Result<Option<C>> {
        match (self.proofs, self.doubt) {
            ([Some((line, cell)), Some((other_line, other))], _) => {
                bail!("line {line} has {cell} but line {other_line} has {other}, so {advice}")
            }
            ([Some(_), None], _) => Ok(Some(both[0])),
            ([None, Some(_)], _) => Ok(Some(both[1])),
            (_, Some((line, cell))) => bail!("line {line}: in {cell}, {advice}"),
            (_, None) => Ok(None),
        }
    }
}
