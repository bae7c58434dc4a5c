//! Cuts a byte stream into packets: at line feeds, or by DogStatsD's length prefixes.

use memchr::{memchr, memrchr};

use crate::db::Rejection;
use crate::format::statsd::{Fault, MAX_LINE_BYTES};

const MAX_FRAME_BYTES: usize = 1 << 20;
const LINE_TOO_LONG: Rejection = Rejection::Malformed(Fault::LineTooLong.message());

/// A packet of whole lines, or the start of something that could not be passed on.
pub type Framed<'a> = Result<&'a [u8], (&'a [u8], Rejection)>;

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    /// Fewer than four bytes have come.
    #[default]
    Undecided,
    Lines,
    /// Inside a line that is too long.
    SkippingLine,
    Frames,
    /// Inside a frame that is too long, with this much to go.
    SkippingFrame(usize),
}

/// The state of one connection.
#[derive(Default)]
pub struct Framer {
    state: State,
    unfinished: Vec<u8>,
}

impl Framer {
    /// Takes the next bytes of the stream, and emits what they complete.
    pub fn feed(&mut self, bytes: &[u8], emit: &mut impl FnMut(Framed<'_>)) {
        let mut joined = std::mem::take(&mut self.unfinished);
        if joined.is_empty() {
            let used = self.consume(bytes, emit);
            self.unfinished = bytes[used..].to_vec();
        } else {
            joined.extend_from_slice(bytes);
            // Searching all of a line again for each of its bytes would cost the square of its length.
            let is_waiting = self.state == State::Lines
                && joined.len() <= MAX_LINE_BYTES
                && memchr(b'\n', bytes).is_none();
            let used = if is_waiting { 0 } else { self.consume(&joined, emit) };
            self.unfinished = if used == 0 { joined } else { joined[used..].to_vec() };
        }
    }

    /// Ends the stream. A last line with no ending may have been cut anywhere, so it is rejected.
    pub fn finish(self, emit: &mut impl FnMut(Framed<'_>)) {
        if !self.unfinished.trim_ascii().is_empty() {
            emit(Err((&self.unfinished, Rejection::Unterminated)));
        }
    }

    fn consume(&mut self, bytes: &[u8], emit: &mut impl FnMut(Framed<'_>)) -> usize {
        let mut used = 0;
        while let Some(length) = self.step(&bytes[used..], emit) {
            used += length;
        }
        used
    }

    /// How many bytes one step used, or `None` if it needs more.
    fn step(&mut self, bytes: &[u8], emit: &mut impl FnMut(Framed<'_>)) -> Option<usize> {
        let (used, next) = match self.state {
            _ if bytes.is_empty() => return None,
            // A length's last byte is zero, which text never has.
            State::Undecided => (0, if *bytes.get(3)? == 0 { State::Frames } else { State::Lines }),
            State::Lines => match memrchr(b'\n', bytes) {
                Some(last) => {
                    emit(Ok(&bytes[..=last]));
                    (last + 1, State::Lines)
                }
                None if bytes.len() > MAX_LINE_BYTES + 1 => {
                    emit(Err((bytes, LINE_TOO_LONG)));
                    (bytes.len(), State::SkippingLine)
                }
                None => return None,
            },
            State::SkippingLine => memchr(b'\n', bytes)
                .map_or((bytes.len(), State::SkippingLine), |end| (end + 1, State::Lines)),
            State::Frames => {
                let (prefix, body) = bytes.split_first_chunk()?;
                let length = u32::from_le_bytes(*prefix) as usize;
                if length > MAX_FRAME_BYTES {
                    emit(Err((body, Rejection::FrameTooLong)));
                    (prefix.len(), State::SkippingFrame(length))
                } else {
                    emit(Ok(body.get(..length)?));
                    (prefix.len() + length, State::Frames)
                }
            }
            State::SkippingFrame(left) if left > bytes.len() => {
                (bytes.len(), State::SkippingFrame(left - bytes.len()))
            }
            State::SkippingFrame(left) => (left, State::Frames),
        };
        self.state = next;
        Some(used)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The same lines and rejections must come out wherever the reads fall.
    #[track_caller]
    fn check(stream: &[u8], lines: &[&str], rejections: &[Rejection]) {
        for read_size in [1, 3, 7, 4096].into_iter().filter(|size| stream.len() / size < 1000) {
            let (mut taken, mut rejected) = (Vec::new(), Vec::new());
            let mut emit = |framed: Framed<'_>| match framed {
                Ok(packet) => {
                    taken.extend(str::from_utf8(packet).unwrap().lines().map(str::to_owned))
                }
                Err((_, reason)) => rejected.push(reason),
            };
            let mut framer = Framer::default();
            stream.chunks(read_size).for_each(|read| framer.feed(read, &mut emit));
            framer.finish(&mut emit);
            assert_eq!(
                (taken.iter().map(String::as_str).collect::<Vec<_>>(), &rejected[..]),
                (lines.to_vec(), rejections)
            );
        }
    }

    fn frame(body: &[u8]) -> Vec<u8> {
        [&(body.len() as u32).to_le_bytes(), body].concat()
    }

    #[test]
    fn lines() {
        check(b"a:1|c\r\nb:2|ms\nc:3|m", &["a:1|c", "b:2|ms"], &[Rejection::Unterminated]);
        let long = [&b"a:1|c\n"[..], &[b'x'; 100_000], b"\nb:2|c\n"].concat();
        check(&long, &["a:1|c", "b:2|c"], &[LINE_TOO_LONG]);
    }

    #[test]
    fn frames() {
        check(
            &[frame(b"a:1|c\nb:2|c"), frame(b""), frame(b"0123456789")].concat(),
            &["a:1|c", "b:2|c", "0123456789"],
            &[],
        );
        check(&frame(b"a:1|c")[..8], &[], &[Rejection::Unterminated]);
        check(
            &[frame(&vec![b'x'; MAX_FRAME_BYTES + 1]), frame(b"a:1|c")].concat(),
            &["a:1|c"],
            &[Rejection::FrameTooLong],
        );
    }
}
