//! Carbon's two wire formats.

use std::io::Write;

use serde::Deserialize;

use crate::base::Seconds;

/// A full chunk. Even with the longest point added, it is far below the 1 MiB that Carbon allows a pickle.
const CHUNK_BYTES: usize = 256 << 10;
/// Room for the length, then the opcodes that open a list.
const PICKLE_START: &[u8] = b"\0\0\0\0(l";

/// How Carbon is spoken to.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum GraphiteProtocol {
    /// Lines, usually on port 2003.
    Text,
    /// Python's pickles, usually on port 2004.
    Pickle,
}

/// Encodes one flush's points in chunks, each of whole lines or one whole pickle.
pub struct Payload {
    protocol: GraphiteProtocol,
    timestamp: String,
    chunk: Vec<u8>,
}

impl Payload {
    /// An empty payload, whose points all have this time.
    pub fn new(protocol: GraphiteProtocol, timestamp: Seconds) -> Self {
        Self { protocol, timestamp: timestamp.to_string(), chunk: Vec::new() }
    }

    /// Adds a point, and gives back the chunk before it if that was full.
    pub fn push(&mut self, path: &str, value: f64) -> Option<Vec<u8>> {
        let full = (self.chunk.len() >= CHUNK_BYTES).then(|| self.take());
        let mut digits = ryu_js::Buffer::new();
        let value = digits.format(value);
        if self.protocol == GraphiteProtocol::Text {
            self.extend(&[path, " ", value, " "], "\n");
            return full;
        }
        if self.chunk.is_empty() {
            self.chunk.extend(PICKLE_START);
        }
        self.push_pickled(path);
        self.extend(&["\n(L"], "L\nS'");
        self.chunk.extend(value.bytes().chain(*b"'\ntta"));
        full
    }

    /// Gives back the chunk so far.
    pub fn take(&mut self) -> Vec<u8> {
        let mut chunk = std::mem::take(&mut self.chunk);
        if self.protocol == GraphiteProtocol::Pickle && !chunk.is_empty() {
            chunk.push(b'.');
            let length = (chunk.len() - 4) as u32;
            chunk[..4].copy_from_slice(&length.to_be_bytes());
        }
        chunk.shrink_to_fit();
        chunk
    }

    /// Appends `before`, the timestamp, and `after`.
    fn extend(&mut self, before: &[&str], after: &str) {
        for text in before.iter().chain(&[&*self.timestamp, after]) {
            self.chunk.extend_from_slice(text.as_bytes());
        }
    }

    /// Opens a tuple with `path`: quoted as statsd does, or as escaped Unicode if that would not do.
    fn push_pickled(&mut self, path: &str) {
        let is_plain = |c: char| c.is_ascii_graphic() && c != '\'' && c != '\\';
        if path.chars().all(is_plain) {
            return self.chunk.extend(b"(S'".iter().chain(path.as_bytes()).chain(b"'"));
        }
        self.chunk.extend(b"(V");
        for c in path.chars() {
            if is_plain(c) {
                self.chunk.push(c as u8);
            } else {
                // Writing to memory cannot fail.
                let _ = write!(self.chunk, "\\U{:08x}", u32::from(c));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_written_as_javascript_writes_them() {
        let mut payload = Payload::new(GraphiteProtocol::Text, 7);
        for value in [1.0, -0.0, 1e21, 1e-7, 0.1 + 0.2] {
            assert_eq!(payload.push("a", value), None);
        }
        let expected = "a 1 7\na 0 7\na 1e+21 7\na 1e-7 7\na 0.30000000000000004 7\n";
        assert_eq!(payload.take(), expected.as_bytes());
    }

    #[test]
    fn a_pickle_is_framed_and_its_paths_cannot_end_their_quotes() {
        let mut payload = Payload::new(GraphiteProtocol::Pickle, 7);
        payload.push("a", 1.5);
        payload.push("b;k='", 2.0);
        let body = "(l(S'a'\n(L7L\nS'1.5'\ntta(Vb;k=\\U00000027\n(L7L\nS'2'\ntta.";
        assert_eq!(payload.take(), [&[0, 0, 0, body.len() as u8], body.as_bytes()].concat());
    }
}
