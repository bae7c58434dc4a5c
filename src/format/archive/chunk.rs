//! The records inside one chunk.

use crate::base::codec::{DecodeError, Reader, ensure, put_signed_varint, put_varint};
use crate::base::{Seconds, TimeRange};
use crate::model::{BatchWindow, Event, SeriesKey, SeriesRef, Unit, Window};

const RECORD_SERIES: u8 = 1;
const RECORD_WINDOW: u8 = 2;
const RECORD_EVENT: u8 = 3;
/// A full chunk fits in one request under any likely body limit, and is worth a sync of its own.
const FULL_BYTES: usize = 512 << 10;

/// Windows and events that need no other chunk to be understood.
#[derive(Clone, Debug, Default)]
pub struct Chunk {
    payload: Vec<u8>,
    /// The series and unit of the latest window pushed, and where that window ends.
    latest: Option<(SeriesKey, Unit, Seconds)>,
}

#[derive(Debug)]
pub enum Record<'a> {
    /// A window, whose aggregate has not been checked yet.
    Window(BatchWindow<'a>),
    Event(Event),
}

impl Chunk {
    pub(super) fn from_payload(payload: Vec<u8>) -> Self {
        Self { payload, latest: None }
    }

    pub(super) fn payload(&self) -> &[u8] {
        &self.payload
    }

    pub fn is_empty(&self) -> bool {
        self.payload.is_empty()
    }

    /// Whether it is time to send it and start another.
    pub fn is_full(&self) -> bool {
        self.payload.len() >= FULL_BYTES
    }

    /// Adds a window, in milliseconds if it is a timer's.
    pub fn push_window(&mut self, series: SeriesRef<'_>, window: &Window) {
        self.push_window_in(Unit::Milliseconds, series, window);
    }

    /// Adds a window. A run of windows of one series shares its name.
    pub fn push_window_in(&mut self, unit: Unit, series: SeriesRef<'_>, window: &Window) {
        let mut aggregate = Vec::new();
        window.aggregate.encode(&mut aggregate);
        let span = window.span();
        self.push_encoded(BatchWindow { series, unit, span, aggregate: &aggregate });
    }

    /// Adds a window whose aggregate is encoded already.
    pub fn push_encoded(&mut self, BatchWindow { series, unit, span, aggregate }: BatchWindow<'_>) {
        let mut head = Vec::new();
        let latest = self.latest.take().filter(|it| (it.0.as_ref(), it.1) == (series, unit));
        let (key, _, previous_end) = latest.unwrap_or_else(|| {
            let mut name = Vec::new();
            series.encode(&mut name);
            self.push_record(RECORD_SERIES, &name, &[]);
            // A repeated record marks a timer with no unit. Earlier servers would refuse the whole
            // batch of an upgraded agent for a new kind of record, and they pass over this.
            if unit == Unit::None {
                self.push_record(RECORD_SERIES, &name, &[]);
            }
            (series.to_key(), unit, 0)
        });
        put_signed_varint(&mut head, span.from - previous_end);
        put_varint(&mut head, (span.to - span.from) as u64);
        self.push_record(RECORD_WINDOW, &head, aggregate);
        self.latest = Some((key, unit, span.to));
    }

    pub fn push_event(&mut self, event: &Event) {
        self.push_record(RECORD_EVENT, serde_json::json!(event).to_string().as_bytes(), &[]);
    }

    fn push_record(&mut self, kind: u8, head: &[u8], tail: &[u8]) {
        self.payload.push(kind);
        put_varint(&mut self.payload, (head.len() + tail.len()) as u64);
        self.payload.extend_from_slice(head);
        self.payload.extend_from_slice(tail);
    }

    /// Its records in order. An error is the last item.
    pub fn records(&self) -> impl Iterator<Item = Result<Record<'_>, DecodeError>> {
        let mut cursor = Cursor { reader: Reader::new(&self.payload), latest: None };
        std::iter::from_fn(move || {
            cursor.next_record().inspect_err(|_| cursor.reader = Reader::new(&[])).transpose()
        })
    }
}

struct Cursor<'a> {
    reader: Reader<'a>,
    latest: Option<(SeriesRef<'a>, Unit, Seconds)>,
}

impl<'a> Cursor<'a> {
    fn next_record(&mut self) -> Result<Option<Record<'a>>, DecodeError> {
        let mut just_named = None;
        while !self.reader.is_empty() {
            let kind = self.reader.byte()?;
            let body = self.reader.prefixed()?;
            match kind {
                RECORD_SERIES => {
                    let is_repeated = just_named.replace(body) == Some(body);
                    let unit = if is_repeated { Unit::None } else { Unit::Milliseconds };
                    self.latest = Some((read_series(body)?, unit, 0));
                }
                RECORD_WINDOW => return Ok(Some(Record::Window(self.read_window(body)?))),
                RECORD_EVENT => {
                    let event = serde_json::from_slice(body)
                        .map_err(|_| DecodeError::Invalid("an event is malformed"))?;
                    return Ok(Some(Record::Event(event)));
                }
                _ => return Err(DecodeError::Invalid("unknown kind of record")),
            }
        }
        Ok(None)
    }

    fn read_window(&mut self, body: &'a [u8]) -> Result<BatchWindow<'a>, DecodeError> {
        let (series, unit, previous_end) =
            self.latest.ok_or(DecodeError::Invalid("a window has no series"))?;
        let mut reader = Reader::new(body);
        let from = previous_end.saturating_add(reader.signed_varint()?);
        let length = u32::try_from(reader.varint()?).unwrap_or(0);
        ensure(TimeRange::ALL.contains(from) && length > 0, "a window's time is out of range")?;
        let span = TimeRange { from, to: from + i64::from(length) };
        self.latest = Some((series, unit, span.to));
        Ok(BatchWindow { series, unit, span, aggregate: reader.rest() })
    }
}

/// Refuses a series that is not canonical: tags out of order would make a second series that looks like the first.
fn read_series(body: &[u8]) -> Result<SeriesRef<'_>, DecodeError> {
    SeriesRef::decode(body)
        .filter(|series| {
            SeriesKey::new(series.kind, series.name(), series.tags()).as_ref() == *series
        })
        .ok_or(DecodeError::Invalid("a series' name or tags are malformed"))
}
