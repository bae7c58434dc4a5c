//! Where the windows of one tier lie: in generations of loose records, and in packed parts.
//!
//! Each value is in exactly one of those that the layout lists. Keys that it does not list are never read.

use serde::{Deserialize, Serialize};

use crate::base::{Seconds, TimeRange};

/// The generation that holds what format 1 wrote.
pub const FORMAT_1_GENERATION: u32 = 0;

/// Windows as commits write them.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Generation {
    pub id: u32,
    /// Only the windows that start in here count.
    pub span: TimeRange,
}

impl Generation {
    /// Where its windows are. Earlier writes come first.
    pub fn places(self) -> impl Iterator<Item = (Place, TimeRange)> {
        let blocks = (self.id != FORMAT_1_GENERATION).then_some(Place::Blocks(self.id));
        blocks.into_iter().chain([Place::Loose(self.id)]).map(move |place| (place, self.span))
    }
}

/// The runs that one packing wrote. They never change.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "PartFields", into = "PartFields")]
pub struct Part {
    pub id: u32,
    /// All its windows start in here.
    pub span: TimeRange,
    /// How many windows it holds.
    pub windows: u64,
}

/// A part as an array, since every commit writes every part's entry.
type PartFields = (u32, Seconds, Seconds, u64);

impl From<PartFields> for Part {
    fn from((id, from, to, windows): PartFields) -> Self {
        Self { id, span: TimeRange { from, to }, windows }
    }
}

impl From<Part> for PartFields {
    fn from(Part { id, span, windows }: Part) -> Self {
        (id, span.from, span.to, windows)
    }
}

/// A generation's blocks, its windows with a record each, or a part, by id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Blocks(u32),
    Loose(u32),
    Packed(u32),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    /// The generation that commits write to.
    pub open: Generation,
    /// The generation before it, while that is being packed. Its span shrinks from the start.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub frozen: Option<Generation>,
    /// Of two that overlap in time, the later holds the later writes.
    pub parts: Vec<Part>,
    /// No part has had this id or a higher one.
    pub next_part: u32,
}

impl Layout {
    /// The layout of a new tier.
    pub fn empty() -> Self {
        Self::loose(Generation { id: FORMAT_1_GENERATION + 1, span: TimeRange::NONE })
    }

    /// The layout of a tier that format 1 wrote.
    pub fn of_format_1() -> Self {
        Self::loose(Generation { id: FORMAT_1_GENERATION, span: TimeRange::ALL })
    }

    fn loose(open: Generation) -> Self {
        Self { open, frozen: None, parts: Vec::new(), next_part: 0 }
    }

    /// Each place that may have windows in `range`, with its share of the range. Earlier writes come first.
    pub fn places(&self, range: TimeRange) -> impl Iterator<Item = (Place, TimeRange)> {
        let packed = self.parts.iter().map(|part| (Place::Packed(part.id), part.span));
        let loose = self.frozen.iter().chain([&self.open]).flat_map(|it| it.places());
        (packed.chain(loose).map(move |(place, span)| (place, span.intersect(range))))
            .filter(|(_, span)| !span.is_empty())
    }

    /// The earliest generation that has not been packed.
    pub fn oldest_generation(&self) -> Generation {
        self.frozen.unwrap_or(self.open)
    }

    /// Whether it is within the bounds that the code relies on.
    pub fn is_well_formed(&self) -> bool {
        let is_time = |time| (0..=2 * TimeRange::ALL.to).contains(&time);
        let is_span = |span: TimeRange| is_time(span.from) && is_time(span.to);
        self.open.id.max(self.next_part) < u32::MAX
            && is_span(self.open.span)
            && self.frozen.is_none_or(|frozen| frozen.id < self.open.id && is_span(frozen.span))
            && self.parts.iter().all(|part| part.id < self.next_part && is_span(part.span))
    }
}
