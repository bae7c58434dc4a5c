//! Reads the windows of selected series into the cells between the edges of a query's spans.

use super::matching::Form;
use super::select::Selected;
use super::spans::{Spans, Stretch};
use super::{Promql, Result};
use crate::base::{Micros, Millis, Seconds, TimeRange};
use crate::format::prometheus::Scale;
use crate::model::{Aggregate, SeriesRef, Window};
use crate::query::Reservation;
use crate::query::budget::SERIES_PER_SCAN;
use crate::store::Resolution;

/// From this many stored series on, a selected one is merged by the store, in a scan of its own.
pub const FEWEST_COMBINED: usize = 4;
/// From this many stored series on, the cells are cut into [`PIECES`], for as many threads.
const FEWEST_SPLIT: usize = 256;
const PIECES: usize = 4;
/// How far back the search for a series' last window looks at first.
const FIRST_LOOK_BACK: Seconds = 60;

/// What a selected series did between two edges.
#[derive(Clone, Debug, Default)]
pub struct Cell {
    /// The end of its last window. `None` if it was idle.
    pub end: Option<Seconds>,
    /// Its total, or a gauge's last value, scaled.
    pub number: f64,
    /// When a gauge was last set.
    set_at: Micros,
    /// For a form that needs sketches, the merged windows of each scale.
    pub sketches: Vec<(Scale, Window)>,
}

impl Cell {
    fn add(
        &mut self,
        form: &Form,
        scale: Scale,
        window: Window,
        memory: &mut Reservation,
    ) -> Result<()> {
        let is_first = self.end.is_none();
        self.end = self.end.max(Some(window.end));
        match (&window.aggregate, form) {
            (Aggregate::Counter(counter), _) => self.number += scale.apply(counter.sum),
            (Aggregate::Gauge(gauge), _) => {
                if is_first || gauge.last_at >= self.set_at {
                    (self.number, self.set_at) = (scale.apply(gauge.last), gauge.last_at);
                }
            }
            (Aggregate::Timer(timer), Form::Count) => self.number += timer.weighted.count,
            (Aggregate::Timer(timer), Form::Sum) => self.number += scale.apply(timer.weighted.sum),
            _ => match self.sketches.iter_mut().find(|it| it.0 == scale) {
                Some((_, merged)) => {
                    memory.shrink(merged.aggregate.heap_bytes());
                    merged.merge(&window);
                    memory.grow(merged.aggregate.heap_bytes())?;
                }
                None => {
                    memory.grow(size_of::<Window>() + window.aggregate.heap_bytes())?;
                    self.sketches.reserve_exact(1);
                    self.sketches.push((scale, window));
                }
            },
        }
        Ok(())
    }
}

/// The cells of some selected series, with the memory that they take.
pub struct Scanned {
    /// For each series, all its cells.
    pub cells: Vec<Vec<Cell>>,
    _memory: Vec<Reservation>,
}

impl Promql<'_> {
    /// The cells of each of `batch`. With `reads_gaps`, those between spans are read too.
    pub(super) fn scan(
        &self,
        batch: &[Selected],
        spans: &Spans,
        reads_gaps: bool,
    ) -> Result<Scanned> {
        let is_split = batch.iter().any(|it| it.sources.len() >= FEWEST_SPLIT);
        let most_cells = spans.cells().div_ceil(if is_split { PIECES } else { 1 });
        let stretches = spans.stretches(reads_gaps, self.window_at(self.now), most_cells);
        // Each cell is held twice while it moves from its stretch to its series.
        let bytes = 2 * batch.len() * spans.cells() * size_of::<Cell>();
        let mut memory = vec![self.budget().reserve(bytes)?];
        let read = |stretch: &Stretch| {
            let edges = &spans.edges[stretch.cells.start..=stretch.cells.end];
            self.scan_stretch(batch, edges, stretch.resolution)
        };
        let pieces = match is_split {
            true => self.context.map_in_parallel(&stretches, read)?,
            false => stretches.iter().map(read).collect::<Result<_>>()?,
        };
        let mut cells = vec![Vec::new(); batch.len()];
        for (stretch, (piece, piece_memory)) in stretches.iter().zip(pieces) {
            memory.push(piece_memory);
            for (all, mut some) in cells.iter_mut().zip(piece) {
                all.resize(stretch.cells.start, Cell::default());
                all.append(&mut some);
            }
        }
        for all in &mut cells {
            all.resize(spans.cells(), Cell::default());
        }
        Ok(Scanned { cells, _memory: memory })
    }

    /// The cells between `edges` for each of `batch`, and the memory of their sketches.
    fn scan_stretch(
        &self,
        batch: &[Selected],
        edges: &[Seconds],
        resolution: Resolution,
    ) -> Result<(Vec<Vec<Cell>>, Reservation)> {
        let mut cells = vec![vec![Cell::default(); edges.len() - 1]; batch.len()];
        let (mut memory, mut cell) = (self.budget().reserve(0)?, 0);
        let range = TimeRange { from: edges[0], to: edges[edges.len() - 1] };
        self.each_window(batch, range, resolution, |position, scale, window| {
            // Windows mostly come in order, so the next cell is tried before a search.
            cell += 1;
            if !edges
                .get(cell..cell + 2)
                .is_some_and(|it| it[0] < window.end && window.end <= it[1])
            {
                cell = edges.partition_point(|&edge| edge < window.end).saturating_sub(1);
            }
            // Only a window from under an earlier retention policy can reach past the last edge.
            let cell = &mut cells[position][cell.min(edges.len() - 2)];
            cell.add(&batch[position].form, scale, window, &mut memory)
        })?;
        Ok((cells, memory))
    }

    /// Visits the windows that start in `range`, each with its series' position in `batch` and its scale.
    fn each_window(
        &self,
        batch: &[Selected],
        range: TimeRange,
        resolution: Resolution,
        mut visit: impl FnMut(usize, Scale, Window) -> Result<()>,
    ) -> Result<()> {
        let (snapshot, budget) = (&self.context.snapshot, self.budget());
        let (mut singles, mut owners) = (Vec::<SeriesRef<'_>>::new(), Vec::new());
        for (position, selected) in batch.iter().enumerate() {
            if selected.sources.len() < FEWEST_COMBINED {
                singles.extend(selected.sources.iter().map(|source| source.key.as_ref()));
                owners.extend(selected.sources.iter().map(|source| (position, source.scale)));
                continue;
            }
            let alike = selected.sources.chunk_by(|a, b| a.scale == b.scale);
            for sources in alike.flat_map(|sources| sources.chunks(SERIES_PER_SCAN)) {
                let timers = if selected.form.needs_sketches() { sources.len() } else { 0 };
                let _memory = budget.reserve_for_scan(timers)?;
                let series: Vec<_> = sources.iter().map(|source| source.key.as_ref()).collect();
                budget.check()?;
                let windows = snapshot.combined_windows(&series, range, resolution);
                for (count, window) in windows.enumerate() {
                    if timers > 0 { budget.check() } else { budget.check_at(count) }?;
                    visit(position, sources[0].scale, window?)?;
                }
            }
        }
        budget.check()?;
        if singles.is_empty() {
            return Ok(());
        }
        for (count, window) in snapshot.windows_of_each(&singles, range, resolution).enumerate() {
            budget.check_at(count)?;
            let (index, window) = window?;
            visit(owners[index].0, owners[index].1, window)?;
        }
        Ok(())
    }

    /// For each of `batch`, a cell that holds its last window before `time`, if that is within its `ttl`.
    pub(super) fn latest_before(&self, batch: &[Selected], time: Seconds) -> Result<Vec<Cell>> {
        // Most series were just written to, so one scan finds theirs.
        let (recent, _) =
            self.scan_stretch(batch, &[time - FIRST_LOOK_BACK, time], Resolution::Coarsest)?;
        let mut latest: Vec<_> = recent.into_iter().flatten().collect();
        for (selected, cell) in batch.iter().zip(&mut latest) {
            let lifetime = selected.lifetime();
            let earliest = lifetime
                .from
                .max(selected.ttl.map_or(0, |ttl| self.edge(Millis((time - ttl) * 1000))));
            // Windows can be read only forwards, so this looks back over ever longer stretches.
            let (mut to, mut length) = (lifetime.to.min(time - FIRST_LOOK_BACK), FIRST_LOOK_BACK);
            while cell.end.is_none() && to > earliest {
                length *= 8;
                let edges = [(to - length).max(earliest), to];
                let (mut found, _) = self.scan_stretch(
                    std::slice::from_ref(selected),
                    &edges,
                    Resolution::Coarsest,
                )?;
                (*cell, to) = (std::mem::take(&mut found[0][0]), edges[0]);
            }
            cell.sketches = Vec::new();
        }
        Ok(latest)
    }
}
