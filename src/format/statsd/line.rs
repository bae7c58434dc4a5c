//! Splits packets into lines, and lines into samples.

use memchr::{memchr, memchr_iter, memmem, memrchr};

use super::Fault;
use super::event::{is_event, parse_event};
use super::fields::{split_at_byte, tags_length, without_trailing_bar};
use super::number::{parse_number, parse_timestamp};
use crate::model::{Dialect, Event, MetricType, Sample, Set, Unit, Value};
use crate::sketch::{MAX_WEIGHT, MIN_WEIGHT};

/// No datagram can hold a longer line, so no stream or request may either.
pub const MAX_LINE_BYTES: usize = 64 << 10;

const WEIGHTS: std::ops::RangeInclusive<f64> = MIN_WEIGHT..=MAX_WEIGHT;

/// One part of a line. A line with several values has several, each judged by itself.
#[derive(Clone, Debug, PartialEq)]
pub enum Parsed<'a> {
    Sample(Sample<'a>),
    /// An event or a service check. Its time is 0 if the line gives none.
    Event(Box<Event>),
    /// A bad value or line.
    Fault(Fault),
}

/// The parts of every line of `packet`.
pub fn parse_packet<'a>(packet: &'a [u8], dialect: &Dialect) -> Vec<Parsed<'a>> {
    let mut parts = Vec::new();
    for line in lines(packet) {
        parse_line(line, dialect, |parsed| parts.push(parsed));
    }
    parts
}

/// The lines of `packet` that are not empty, without their endings.
pub fn lines(packet: &[u8]) -> impl Iterator<Item = &[u8]> {
    let starts = [0].into_iter().chain(memchr_iter(b'\n', packet).map(|end| end + 1));
    starts.filter_map(|start| first_line(&packet[start..]))
}

/// The first line of `bytes` without its ending, the spaces around it or a byte-order mark, unless it is blank.
pub fn first_line(bytes: &[u8]) -> Option<&[u8]> {
    let (line, _) = split_at_byte(bytes, b'\n');
    let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii_start();
    // An event's text is counted in bytes, so its spaces are left to `parse_event`.
    let line = match line {
        [b'_', b'e', b'{', ..] => line.strip_suffix(b"\r").unwrap_or(line),
        _ => line.trim_ascii_end(),
    };
    Some(line).filter(|line| !line.is_empty())
}

/// Emits at least one part for a line that [`lines`] gave.
pub fn parse_line<'a>(line: &'a [u8], dialect: &Dialect, mut emit: impl FnMut(Parsed<'a>)) {
    if line.len() > MAX_LINE_BYTES {
        emit(Parsed::Fault(Fault::LineTooLong));
    } else if is_event(line) {
        emit(parse_event(line).map_or_else(Parsed::Fault, |event| Parsed::Event(event.into())));
    } else {
        parse_metric(line, dialect, &mut emit);
    }
}

fn parse_metric<'a>(line: &'a [u8], dialect: &Dialect, emit: &mut impl FnMut(Parsed<'a>)) {
    let (name, mut rest) = split_name(line, dialect);
    let Some(after_name) = rest else {
        return emit(Parsed::Fault(Fault::NoValue));
    };
    // One list of tags serves every segment of the line.
    let tags = memmem::find(after_name, b"|#").filter(|_| dialect.dogstatsd_tags);
    let tags = tags.map(|at| &after_name[at + 2..]);
    let tags = tags.map_or(&[][..], |text| without_trailing_bar(&text[..tags_length(text)]));
    while let Some(text) = rest {
        let (values, Some(fields)) = split_at_byte(text, b'|') else {
            return emit(Parsed::Fault(Fault::NoType));
        };
        let segment;
        (segment, rest) = read_fields(fields, dialect);
        let Segment { kind, unit, weight, time, container } = match segment {
            Ok(segment) => segment,
            Err(fault) => {
                emit(Parsed::Fault(fault));
                continue;
            }
        };
        let container = if dialect.container_tags { container } else { &[] };
        for text in split_values(values, kind) {
            let sample =
                |value| Parsed::Sample(Sample { name, tags, container, value, unit, weight, time });
            emit(read_value(text, kind, unit, dialect).map_or_else(Parsed::Fault, sample));
        }
    }
}

/// The name, and what follows the colon that ends it.
pub(super) fn split_name<'a>(line: &'a [u8], dialect: &Dialect) -> (&'a [u8], Option<&'a [u8]>) {
    if !dialect.packed_values
        && let Some((head, wire_type)) = first_segment(line)
        && wire_type != b"s"
        && let Some(colon) = memrchr(b':', head)
    {
        return (&line[..colon], Some(&line[colon + 1..]));
    }
    split_at_byte(line, b':')
}

/// The name with the values of its first segment, and that segment's type.
fn first_segment(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let colon = memchr(b':', line)?;
    let bar = colon + memchr(b'|', &line[colon..])?;
    let wire_type = line[bar + 1..].split(|byte| b"|:".contains(byte)).next()?;
    Some((&line[..bar], wire_type.trim_ascii()))
}

/// Whether what was read as packed values looks more like a name with a colon, and one value.
///
/// Clients pack only timings, which are numbers and not the size of an id.
pub fn may_have_colon_in_name(line: &[u8]) -> bool {
    const SIZE_OF_AN_ID: f64 = 1e12;
    let Some((head, wire_type)) = first_segment(line) else { return false };
    let mut pieces = head.split(|&byte| byte == b':');
    let (name, last) = (pieces.next().unwrap_or_default(), pieces.next_back().unwrap_or_default());
    // A tag inside the name, as in `a,addr=10.0.0.1:443`, is not from a client that packs.
    let may_pack = matches!(wire_type, b"ms" | b"h" | b"d") && !name.contains(&b'=');
    let is_timing = |piece| parse_number(piece).is_ok_and(|value| value.abs() < SIZE_OF_AN_ID);
    wire_type != b"s"
        && parse_number(last).is_ok()
        && pieces.any(|piece| !(may_pack && is_timing(piece)))
}

struct Segment<'a> {
    kind: MetricType,
    unit: Unit,
    weight: f64,
    time: Option<i64>,
    container: &'a [u8],
}

/// Reads the type and the fields after it. A colon in the type or the rate starts the next
/// segment of an Etsy multi-value line, which is given back.
fn read_fields<'a>(
    text: &'a [u8],
    dialect: &Dialect,
) -> (Result<Segment<'a>, Fault>, Option<&'a [u8]>) {
    let mut segment = Err(Fault::NoType);
    let mut rest = Some(text);
    let mut position = 0;
    while let Some(text) = rest {
        let may_end_segment = position == 0 || text.starts_with(b"@");
        let end = if position > 0 && text.starts_with(b"#") {
            Some(tags_length(text)).filter(|&end| end < text.len())
        } else {
            text.iter().position(|&byte| byte == b'|' || (byte == b':' && may_end_segment))
        };
        let field = &text[..end.unwrap_or(text.len())];
        rest = end.map(|end| &text[end + 1..]);
        segment = match position {
            0 => read_type(field, dialect).map(|(kind, unit)| Segment {
                kind,
                unit,
                weight: 1.0,
                time: None,
                container: &[],
            }),
            _ => segment.and_then(|segment| with_field(segment, field, position)),
        };
        if end.is_some_and(|end| text[end] == b':') {
            break;
        }
        position += 1;
    }
    (segment, rest)
}

fn read_type(field: &[u8], dialect: &Dialect) -> Result<(MetricType, Unit), Fault> {
    let of_kind = |kind| Ok((kind, Unit::default()));
    match field.trim_ascii() {
        b"ms" => Ok((MetricType::Timer, Unit::Milliseconds)),
        b"h" | b"d" => Ok((MetricType::Timer, Unit::None)),
        b"c" | b"m" => of_kind(MetricType::Counter),
        b"g" => of_kind(MetricType::Gauge),
        b"s" => of_kind(MetricType::Set),
        [b'#', ..] => Err(Fault::NoType),
        _ if dialect.unknown_types_are_counters => of_kind(MetricType::Counter),
        [] => Err(Fault::NoType),
        _ => Err(Fault::UnknownType),
    }
}

fn with_field<'a>(
    segment: Segment<'a>,
    field: &'a [u8],
    position: usize,
) -> Result<Segment<'a>, Fault> {
    match field {
        [b'@', rate @ ..] => {
            let weight = parse_number(rate).ok().map(f64::recip).filter(|w| WEIGHTS.contains(w));
            Ok(Segment { weight: weight.ok_or(Fault::BadRate)?, ..segment })
        }
        [b'T', seconds @ ..] => Ok(Segment { time: Some(parse_timestamp(seconds)?), ..segment }),
        [b'#', ..] => Ok(segment),
        [b'c', b':', container @ ..] => Ok(Segment { container, ..segment }),
        // DogStatsD's other origin fields, such as `card:`, and any that it adds later.
        [b'a'..=b'z', ..] if field.contains(&b':') => Ok(segment),
        // Where the rate belongs, anything else is probably a rate without its `@`.
        _ if position == 1 => Err(Fault::UnknownField),
        _ => Ok(segment),
    }
}

/// Reads one value of a line whose type is known.
#[inline]
pub fn read_value(
    text: &[u8],
    kind: MetricType,
    unit: Unit,
    dialect: &Dialect,
) -> Result<Value, Fault> {
    let is_delta = matches!(text.first(), Some(b'+' | b'-')) && !dialect.absolute_gauges;
    match kind {
        MetricType::Set => Ok(Value::Member(Set::hash(if text.is_empty() { b"0" } else { text }))),
        MetricType::Counter => parse_number(text).map(Value::Counter),
        MetricType::Gauge if is_delta => parse_number(text).map(Value::GaugeDelta),
        MetricType::Gauge => parse_number(text).map(Value::Gauge),
        MetricType::Timer if unit == Unit::None => parse_number(text).map(Value::Timer),
        MetricType::Timer => match parse_number(text)? {
            ..0.0 => Err(Fault::NegativeTiming),
            milliseconds => Ok(Value::Timer(milliseconds)),
        },
    }
}

/// The text of each value. Colons separate packed values, but a set's member may hold them.
#[inline]
pub(super) fn split_values(values: &[u8], kind: MetricType) -> impl Iterator<Item = &[u8]> {
    values.split(move |&byte| byte == b':' && kind != MetricType::Set)
}
