//! Writes what a snapshot holds as an archive.

use std::io::Write;
use std::ops::ControlFlow;

use anyhow::ensure;

use crate::base::TimeRange;
use crate::db::Snapshot;
use crate::format::archive::{ArchiveWriter, Chunk};
use crate::model::{Event, Selector, SeriesTable};
use crate::store::Resolution;

const EVENTS_AT_ONCE: usize = 1024;

/// The series that an export will write, and the snapshot that it reads them from.
pub struct Export<'a> {
    snapshot: Snapshot<'a>,
    series: SeriesTable,
    range: TimeRange,
    /// Events belong to no series, so exports of different series must not each repeat them.
    has_events: bool,
}

impl<'a> Export<'a> {
    /// Selects from what `snapshot` sees. Without a selector it takes every series, and the events.
    pub fn new(
        snapshot: Snapshot<'a>,
        selector: Option<&Selector>,
        range: TimeRange,
    ) -> anyhow::Result<Self> {
        let (everything, mut series) = (Selector::everything(), SeriesTable::default());
        let search = snapshot.find(selector.unwrap_or(&everything), range, |found, _| {
            series.push(found).map_or(ControlFlow::Break(()), |_| ControlFlow::Continue(()))
        });
        ensure!(search.is_continue(), "too many series for one export: select fewer");
        Ok(Self { snapshot, series, range, has_events: selector.is_none() })
    }

    /// How many series the export will look at. Some may have no window in the range.
    pub fn series_count(&self) -> usize {
        self.series.len()
    }

    /// Writes the archive, holding one chunk at a time.
    pub fn write_to(&self, out: impl Write) -> anyhow::Result<()> {
        let mut writer = ArchiveWriter::new(out)?;
        let skipped = self.chunks(&mut |chunk| Ok(writer.write(chunk)?))?;
        Ok(writer.finish(skipped)?)
    }

    /// Gives each chunk to `emit`, and says how many damaged places were passed over.
    pub fn chunks(
        &self,
        emit: &mut dyn FnMut(&Chunk) -> anyhow::Result<()>,
    ) -> anyhow::Result<u64> {
        let mut chunk = Chunk::default();
        let mut emit_if_full = |chunk: &mut Chunk| {
            if chunk.is_full() { emit(&std::mem::take(chunk)) } else { Ok(()) }
        };
        let mut order: Vec<u32> = (0..self.series.len() as u32).collect();
        order.sort_unstable_by_key(|&index| self.series.at(index));
        for series in order.into_iter().map(|index| self.series.at(index)) {
            let unit = self.snapshot.unit(series);
            for window in self.snapshot.windows(series, self.range, Resolution::Finest) {
                let window = window?;
                // A coarse window that only reaches into the range belongs to the range before.
                if self.range.contains(window.start) {
                    chunk.push_window_in(unit, series, &window);
                    emit_if_full(&mut chunk)?;
                }
            }
        }
        let mut unread = self.range;
        while self.has_events && !unread.is_empty() {
            for event in self.next_events(&mut unread)? {
                chunk.push_event(&event);
                emit_if_full(&mut chunk)?;
            }
        }
        if !chunk.is_empty() {
            emit(&chunk)?;
        }
        Ok(self.snapshot.reads().skipped)
    }

    /// All the events of some whole seconds at the start of `unread`, which shrinks.
    fn next_events(&self, unread: &mut TimeRange) -> anyhow::Result<Vec<Event>> {
        let first = self.snapshot.events(*unread, EVENTS_AT_ONCE, &|_| true)?;
        let to = first.get(EVENTS_AT_ONCE - 1).map_or(unread.to, |last| last.time + 1);
        let page = TimeRange { from: std::mem::replace(&mut unread.from, to), to };
        if first.len() < EVENTS_AT_ONCE {
            return Ok(first);
        }
        Ok(self.snapshot.events(page, usize::MAX, &|_| true)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::DAY;
    use crate::model::{Aggregate, MetricType, Retention, SeriesKey, Timer, Unit, Window};
    use crate::testing::{Fixture, START};

    fn export(fixture: &Fixture, range: TimeRange) -> Vec<u8> {
        let mut bytes = Vec::new();
        let export = Export::new(fixture.db.snapshot().unwrap(), None, range).unwrap();
        export.write_to(&mut bytes).unwrap();
        bytes
    }

    #[test]
    fn every_type_and_tier_comes_back_byte_for_byte() {
        let source = Fixture::new();
        for age in [5, 3 * DAY, 20 * DAY, 200 * DAY] {
            let time = START - age;
            let lines = (0..3000).map(|n| {
                format!("t:{}.5|ms|@0.3|#a:b|T{time}\nu:{n}|s|T{time}\nc:{n}|c|T{time}\ng:{n}|g|T{time}\n", n * 7 % 1000)
            });
            source.write(&lines.collect::<String>());
        }
        source.write("_e{6,0}:deploy|");
        source.advance_to(START + 60);
        source.receive(b"still.open:1|ms");
        let archive = export(&source, TimeRange::ALL);

        let copy = Fixture::new();
        copy.advance_to(START + 60);
        assert_eq!(copy.import(&archive), 4 * 4 + 2);
        assert!(export(&copy, TimeRange::ALL) == archive);
    }

    #[test]
    fn a_timers_latest_unit_survives_an_archive_a_restart_and_a_deletion() {
        let key = |name| SeriesKey::new(MetricType::Timer, name, []);
        let archive_of = |units: &[(&'static str, Unit)]| {
            let (mut timer, mut chunk) = (Timer::new(Default::default(), 1), Chunk::default());
            timer.extend(&[250.0], 1.0);
            let window =
                Window { start: START - 10, end: START, aggregate: Aggregate::Timer(timer) };
            for &(name, unit) in units {
                chunk.push_window_in(unit, key(name).as_ref(), &window);
            }
            crate::format::archive::wrap(&chunk).unwrap()
        };
        let units_in = |fixture: &Fixture| {
            ["size", "time", "changed"]
                .map(|name| fixture.db.snapshot().unwrap().unit(key(name).as_ref()))
        };
        let (ms, none) = (Unit::Milliseconds, Unit::None);
        let source = Fixture::new();
        source.import(&archive_of(&[("gone", ms), ("size", none), ("time", ms), ("changed", ms)]));
        source.import(&archive_of(&[("time", none), ("time", ms), ("changed", none)]));
        assert_eq!(source.db.delete_series(&"gone".parse().unwrap()).unwrap(), 1);
        assert_eq!(units_in(&source), [none, ms, none]);
        let source = source.restart(&Default::default(), &Retention::default().to_string());
        let copy = Fixture::new();
        copy.import(&export(&source, TimeRange::ALL));
        assert_eq!(units_in(&copy), [none, ms, none]);
    }

    #[test]
    fn adjacent_ranges_share_no_window() {
        let (source, time) = (Fixture::new(), START - 200 * DAY);
        source.write(&format!("c:1|c|T{}", time + 1800));
        let before = export(&source, TimeRange { to: time + 600, ..TimeRange::ALL });
        let after = export(&source, TimeRange { from: time + 600, ..TimeRange::ALL });
        assert_eq!((source.import(&before), source.import(&after)), (1, 0));
    }

    #[test]
    fn events_are_paged_without_loss() {
        let source = Fixture::new();
        let lines = (0..4000).map(|n| format!("_e{{1,0}}:e||d:{}\n", START - 9 + n / 1500));
        source.write(&lines.collect::<String>());
        assert_eq!(Fixture::new().import(&export(&source, TimeRange::ALL)), 4000);
    }
}
