//! DogStatsD's events and service checks.

use super::Fault;
use super::fields::{split_at_byte, tags_length, without_trailing_bar};
use super::naming::MAX_TAGS;
use super::number::parse_timestamp;
use crate::model::Event;

/// Whether `line` is meant as an event or a service check.
pub fn is_event(line: &[u8]) -> bool {
    line.starts_with(b"_e{") || line.starts_with(b"_sc|")
}

/// Reads an event or a service check. Its time is 0 if the line gives none.
pub fn parse_event(line: &[u8]) -> Result<Event, Fault> {
    match line {
        [b'_', b'e', b'{', rest @ ..] => parse_titled(rest),
        [b'_', b's', b'c', b'|', rest @ ..] => parse_service_check(rest),
        _ => Err(Fault::BadEvent),
    }
}

/// Reads what follows `_e{`. Title and text may hold `|`, so they are cut by length.
fn parse_titled(bytes: &[u8]) -> Result<Event, Fault> {
    let parts = || {
        let (lengths, rest) = split_at_byte(bytes, b'}');
        let (title_length, text_length) = str::from_utf8(lengths).ok()?.split_once(',')?;
        let (title, rest) =
            rest?.strip_prefix(b":")?.split_at_checked(title_length.parse().ok()?)?;
        let (text, fields) =
            rest.strip_prefix(b"|")?.split_at_checked(text_length.parse().ok()?)?;
        let fields = fields.trim_ascii_end();
        matches!(fields.first(), None | Some(b'|')).then_some((title, text, fields))
    };
    let (title, text, fields) = parts().ok_or(Fault::BadEvent)?;
    with_fields(Event { title: unescape(title), text: unescape(text), ..Event::default() }, fields)
}

/// Reads what follows `_sc|`.
fn parse_service_check(bytes: &[u8]) -> Result<Event, Fault> {
    let (name, rest) = split_at_byte(bytes, b'|');
    let (status, fields) = split_at_byte(rest.unwrap_or_default(), b'|');
    let status = match status {
        [digit @ b'0'..=b'3'] if !name.is_empty() => {
            ["ok", "warning", "critical", "unknown"][usize::from(digit - b'0')]
        }
        _ => return Err(Fault::BadServiceCheck),
    };
    let event = Event {
        title: format!("{} is {status}", unescape(name)),
        tags: vec!["service_check".to_owned(), format!("status:{status}")],
        ..Event::default()
    };
    with_fields(event, fields.unwrap_or_default())
}

fn with_fields(mut event: Event, fields: &[u8]) -> Result<Event, Fault> {
    let mut rest = Some(fields);
    while let Some(text) = rest {
        let length = match text {
            [b'#', ..] => tags_length(text),
            _ => split_at_byte(text, b'|').0.len(),
        };
        let field = &text[..length];
        rest = text.get(length + 1..);
        let mut tag = |key: &str, value| event.tags.push(format!("{key}:{}", unescape(value)));
        match field {
            [b'h', b':', host @ ..] => tag("host", host),
            [b'k', b':', key @ ..] => tag("aggregation_key", key),
            [b'p', b':', priority @ ..] => tag("priority", priority),
            [b's', b':', source @ ..] => tag("source", source),
            [b't', b':', kind @ ..] => tag("alert_type", kind),
            [b'd', b':', seconds @ ..] => event.time = parse_timestamp(seconds)?,
            [b'm', b':', message @ ..] => event.text = unescape(message).replace("m\\:", "m:"),
            [b'#', tags @ ..] => {
                let tags = without_trailing_bar(tags)
                    .split(|&byte| byte == b',')
                    .filter(|tag| !tag.is_empty());
                event.tags.extend(tags.map(unescape));
            }
            _ => {}
        }
        if event.tags.len() > MAX_TAGS {
            return Err(Fault::TooManyTags);
        }
    }
    Ok(event)
}

fn unescape(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).replace("\\n", "\n")
}
