//! Packets that have been outlined, ready to be applied. Making them takes no lock.

use crate::format::statsd::{ScannedLines, first_line};

/// The lines of some packets.
#[derive(Default)]
pub struct ScannedPackets<'a> {
    pub scanned: ScannedLines,
    /// Each packet, and how many outlines there are up to its end.
    packets: Vec<(&'a [u8], usize)>,
}

impl<'a> ScannedPackets<'a> {
    pub fn push(&mut self, packet: &'a [u8]) {
        self.scanned.push(packet);
        self.packets.push((packet, self.len()));
    }

    /// How many outlines there are.
    pub fn len(&self) -> usize {
        self.scanned.lines.len()
    }

    pub fn packet_count(&self) -> u64 {
        self.packets.len() as u64
    }

    /// The lines at `positions` in the outlines, which must ascend. Empty ones are left out.
    pub fn lines(
        &self,
        positions: impl Iterator<Item = usize>,
    ) -> impl Iterator<Item = (usize, &'a [u8])> {
        let mut current = 0;
        positions.filter_map(move |position| {
            current += self.packets[current..].iter().position(|packet| position < packet.1)?;
            let start = self.scanned.lines[position].start as usize;
            Some((position, first_line(&self.packets[current].0[start..])?))
        })
    }

    /// Empties it and frees it from the packets that it borrowed, keeping its memory.
    pub fn recycle<'b>(mut self) -> ScannedPackets<'b> {
        self.scanned.clear();
        ScannedPackets { scanned: self.scanned, packets: Vec::with_capacity(self.packets.len()) }
    }
}
