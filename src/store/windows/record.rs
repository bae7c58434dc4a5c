//! A loose window's stored value: its aggregate, then the part of the window that holds data.
//!
//! That part lets a coarse window stand in for finer ones and still give their start and end.

use crate::base::codec::{DecodeError, Reader, put_varint};
use crate::base::{Seconds, TimeRange};
use crate::model::{Aggregate, Window};
use crate::store::Damage;

/// Appends the span of the data in the window that starts at `key_start`.
pub fn push_span(span: TimeRange, key_start: Seconds, out: &mut Vec<u8>) {
    put_varint(out, (span.from - key_start) as u64);
    put_varint(out, (span.to - span.from) as u64);
}

/// Appends the whole value for the key whose window starts at `key_start`.
pub fn encode(window: &Window, key_start: Seconds, out: &mut Vec<u8>) {
    window.aggregate.encode(out);
    push_span(window.span(), key_start, out);
}

/// Reads what [`encode`] wrote.
#[inline]
pub fn decode(value: &[u8], key_start: Seconds) -> Result<Window, DecodeError> {
    let mut reader = Reader::new(value);
    let aggregate = Aggregate::decode(&mut reader)?;
    let span = read_span(&mut reader, key_start)?;
    Ok(Window { start: span.from, end: span.to, aggregate })
}

/// Reads what [`push_span`] wrote, which ends a record.
#[inline]
pub fn read_span(reader: &mut Reader<'_>, key_start: Seconds) -> Result<TimeRange, DecodeError> {
    let (offset, length) = (reader.varint()?, reader.varint()?);
    if offset.max(length) > TimeRange::ALL.to as u64 || length == 0 || !reader.is_empty() {
        return Err(DecodeError::Invalid("a window's span is malformed"));
    }
    let from = key_start + offset as i64;
    Ok(TimeRange { from, to: from + length as i64 })
}

/// Merges the values written to one key, oldest first. One that does not decode is reported and left out.
pub fn merge<'a>(mut values: impl Iterator<Item = &'a [u8]>, damage: &Damage) -> Vec<u8> {
    let first = values.next().unwrap_or_default();
    let Some(second) = values.next() else {
        return first.to_vec();
    };
    let decoded = [first, second].into_iter().chain(values).filter_map(|value| {
        decode(value, 0)
            .inspect_err(|error| damage.report(format_args!("a stored window: {error}")))
            .ok()
    });
    let Some(merged) = decoded.reduce(Window::merged) else {
        return first.to_vec();
    };
    let mut out = Vec::with_capacity(first.len().max(second.len()));
    encode(&merged, 0, &mut out);
    out
}
