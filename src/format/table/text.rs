//! Decodes users' text and cuts it into lines, however it was saved.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

/// The first bytes of a gzip file.
pub const GZIP_MAGIC: &[u8] = b"\x1f\x8b";
/// The most that a gzip file may unpack to. It bounds time, since memory does not grow with the file.
const MAX_UNPACKED_BYTES: u64 = 16 << 30;

/// Unpacks gzip, including files that were joined with `cat`.
pub struct Gunzip<R> {
    decoder: MultiGzDecoder<R>,
    allowed_bytes: u64,
}

impl<R: Read> Gunzip<R> {
    pub fn new(packed: R) -> Self {
        Self { decoder: MultiGzDecoder::new(packed), allowed_bytes: MAX_UNPACKED_BYTES }
    }
}

impl<R: Read> Read for Gunzip<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let damaged = |error| {
            io::Error::other(format!(
                "the gzip data is damaged or cut short ({error}): zcat gives what is left of it"
            ))
        };
        let length = self.decoder.read(buffer).map_err(damaged)?;
        self.allowed_bytes = self.allowed_bytes.checked_sub(length as u64).ok_or_else(|| {
            let limit = MAX_UNPACKED_BYTES >> 30;
            io::Error::other(format!("it unpacks to over {limit} GiB: pipe it through zcat"))
        })?;
        Ok(length)
    }
}

/// The start of a file's text, in quotes and with control characters escaped, for a message.
pub fn excerpt(text: &str) -> String {
    let start: String = text.trim().chars().take(80).collect();
    format!("{start:?}")
}

/// `1 row` or `2 rows`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Drops a byte-order mark and turns UTF-16 into UTF-8. Any other bytes pass as they are.
pub fn decode<R: Read>(source: R) -> io::Result<impl BufRead + use<R>> {
    let mut source = BufReader::new(source);
    let encoding = unmarked_utf16(source.fill_buf()?);
    let mut decoder = DecodeReaderBytesBuilder::new();
    decoder.encoding(encoding).bom_override(true).strip_bom(true).utf8_passthru(encoding.is_none());
    Ok(BufReader::with_capacity(64 << 10, decoder.build(source)))
}

/// Text that starts with ASCII has a zero in every other byte when it is UTF-16.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    match start {
        [1..=255, 0, 1..=255, 0, ..] => Some(UTF_16LE),
        [0, 1..=255, 0, 1..=255, ..] => Some(UTF_16BE),
        _ => None,
    }
}

/// Numbered lines, with any line ending, in bounded memory.
pub struct Lines<R> {
    input: R,
    line: Vec<u8>,
    max_bytes: usize,
    number: u64,
    follows_return: bool,
}

impl<R: BufRead> Lines<R> {
    pub fn new(input: R, max_bytes: usize) -> Self {
        Self { input, line: Vec::new(), max_bytes, number: 0, follows_return: false }
    }

    /// The next line without its ending. A long one is cut to one byte over the limit.
    pub fn next(&mut self) -> io::Result<Option<(u64, &[u8])>> {
        self.line.clear();
        if std::mem::take(&mut self.follows_return) && self.input.fill_buf()?.starts_with(b"\n") {
            self.input.consume(1);
        }
        loop {
            let buffer = self.input.fill_buf()?;
            if buffer.is_empty() && self.line.is_empty() {
                return Ok(None);
            }
            let ending = memchr::memchr2(b'\n', b'\r', buffer);
            let length = ending.unwrap_or(buffer.len());
            self.line
                .extend_from_slice(&buffer[..length.min(self.max_bytes + 1 - self.line.len())]);
            self.follows_return = buffer.get(length) == Some(&b'\r');
            self.input.consume(length + usize::from(ending.is_some()));
            if ending.is_some() || length == 0 {
                self.number += 1;
                // Files that were joined with `cat` keep their byte-order marks.
                let line = self.line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.line);
                return Ok(Some((self.number, line)));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gzip_is_unpacked_only_up_to_the_limit() {
        let mut packed = Vec::new();
        let mut encoder = flate2::read::GzEncoder::new(&[b'7'; 1000][..], Default::default());
        encoder.read_to_end(&mut packed).unwrap();
        let unpack = |allowed_bytes| {
            io::read_to_string(Gunzip { allowed_bytes, ..Gunzip::new(&packed[..]) })
        };
        assert_eq!(unpack(1000).unwrap().len(), 1000);
        assert!(unpack(999).unwrap_err().to_string().contains("unpacks to over"));
    }

    #[test]
    fn every_unicode_form_reads_the_same() {
        let text = "12\r\né";
        for marked in [text.to_owned(), format!("\u{feff}{text}")] {
            let little = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [little, big, marked.into_bytes()] {
                assert_eq!(
                    io::read_to_string(decode(&bytes[..]).unwrap()).unwrap(),
                    text,
                    "{bytes:?}"
                );
            }
        }
    }

    #[test]
    fn every_ending_counts_once_wherever_the_buffer_ends() {
        let text = format!("a\r\n\nb\rc\n{}\r\nd", "x".repeat(100_000));
        for capacity in [1, 2, 3, 4096] {
            let mut lines =
                Lines::new(io::BufReader::with_capacity(capacity, text.as_bytes()), 1000);
            let found: Vec<_> = std::iter::from_fn(|| {
                lines.next().unwrap().map(|(number, line)| (number, line.len()))
            })
            .collect();
            assert_eq!(found, [(1, 1), (2, 0), (3, 1), (4, 1), (5, 1001), (6, 1)]);
        }
    }
}
