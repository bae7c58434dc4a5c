use proptest::prelude::*;

use super::*;
use crate::model::{Aggregate, Counter, Event, MetricType, SeriesKey, Window};

fn two_chunks() -> Vec<u8> {
    let series = SeriesKey::new(MetricType::Counter, "hits", [("dc", "eu")]);
    let aggregate = Aggregate::Counter(Counter { count: 2.0, sum: 7.0 });
    let (mut windows, mut events) = (Chunk::default(), Chunk::default());
    for start in [100, 110, 50] {
        let window = Window { start, end: start + 10, aggregate: aggregate.clone() };
        windows.push_window(series.as_ref(), &window);
    }
    events.push_event(&Event { time: 105, title: "deploy".into(), ..Event::default() });
    let mut bytes = Vec::new();
    let mut writer = ArchiveWriter::new(&mut bytes).unwrap();
    writer.write(&windows).unwrap();
    writer.write(&events).unwrap();
    writer.finish(0).unwrap();
    bytes
}

fn read(bytes: &[u8]) -> Result<Vec<String>, ArchiveError> {
    let (mut reader, mut lines) = (ArchiveReader::new(bytes), Vec::new());
    while let Some(chunk) = reader.next_chunk()? {
        for record in chunk.records() {
            lines.push(match record? {
                Record::Window(stored) => {
                    let Window { start, end, aggregate } = stored.decode()?;
                    format!("{} {start}-{end} {}", stored.series, aggregate.count())
                }
                Record::Event(event) => format!("{} {}", event.title, event.time),
            });
        }
    }
    Ok(lines)
}

#[test]
fn concatenated_archives_read_as_one() {
    let records =
        ["hits;dc=eu 100-110 2", "hits;dc=eu 110-120 2", "hits;dc=eu 50-60 2", "deploy 105"];
    assert_eq!(read(&two_chunks()).unwrap(), records);
    assert_eq!(read(&two_chunks().repeat(2)).unwrap(), records.repeat(2));
}

#[test]
fn every_cut_and_every_flipped_bit_is_an_error() {
    let bytes = two_chunks();
    for length in 1..bytes.len() {
        assert!(
            matches!(read(&bytes[..length]), Err(ArchiveError::Truncated(at)) if at == length as u64)
        );
    }
    for bit in 0..bytes.len() * 8 {
        let mut flipped = bytes.clone();
        flipped[bit / 8] ^= 1 << (bit % 8);
        assert!(read(&flipped).is_err(), "bit {bit}");
    }
}

#[test]
fn injuries_are_named() {
    let bytes = two_chunks();
    let second_frame = 13 + 5 + usize::from(bytes[14]) + 8;
    for (injured, message) in [
        (Vec::new(), "not a sketchd archive"),
        (b"time,series,value\n".to_vec(), "not a sketchd archive"),
        ([&bytes[..8], &bytes[9..]].concat(), "copied as text"),
        ([&bytes[..12], &[2], &bytes[13..]].concat(), "has format 2"),
        ([&bytes[..13], &bytes[second_frame..]].concat(), "missing or repeated"),
        ([&bytes[..], b"\n"].concat(), "follow its end mark"),
        ([&bytes[..14], &[0xff; 4]].concat(), "over the limit"),
    ] {
        let error = read(&injured).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn malformed_records_are_named() {
    for (payload, message) in [
        (&b"\x02\x02\x00\x01"[..], "no series"),
        (b"\x01\x06\x01a\0z\0b", "name or tags"),
        (b"\x01\x02\x01a\x02\x02\x01\x01", "out of range"),
        (b"\x01\x02\x01a\x02\x02\x00\x00", "out of range"),
        (b"\x03\x02{}", "event"),
        (b"\x09\x00", "unknown kind"),
    ] {
        let error = read(&wrap(&Chunk::from_payload(payload.to_vec())).unwrap()).unwrap_err();
        assert!(error.to_string().contains(message), "{error}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn a_window_of_any_bytes_is_refused_or_in_range(body in prop::collection::vec(any::<u8>(), 0..24)) {
        let chunk = Chunk::from_payload([b"\x01\x02\x01a\x02", &[body.len() as u8][..], &body].concat());
        let records: Vec<_> = chunk.records().collect();
        prop_assert_eq!(records.len(), 1);
        if let Ok(Record::Window(window)) = &records[0] {
            prop_assert!(0 <= window.span.from && window.span.from < window.span.to);
        }
    }
}
