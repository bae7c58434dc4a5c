//! Packs loose windows into runs, and merges parts. Converting a store of format 1 is the same work.
//!
//! A job writes a new part in steps, between which flushes are written. Nothing reads that part until the last
//! step lists it in the manifest, in place of its inputs. Those are deleted only later, by the sweep. After a
//! crash the job starts again under a new id, and the sweep deletes what it had written.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::key::{Address, Key};
use super::record;
use super::run::{self, Body, Row, Run};
use super::schedule::{LATE_PER_SERIES, LULL_IN_LATE_WINDOWS, STARTS_PER_GENERATION};
use super::section::{Section, SeriesWalk, first_partition, or_report};
use crate::base::codec::DecodeError;
use crate::base::{Seconds, TimeRange};
use crate::model::Window;
use crate::store::keys::SeriesId;
use crate::store::kv::{Durability, Transaction};
use crate::store::layout::{Generation, Part, Place};
use crate::store::manifest::{Manifest, Tier, TierSet};
use crate::store::scan::Scan;
use crate::store::{Damage, Store, StoreError, WriterState};

/// A run of sketches ends once it is this large, so that a short range reads little beyond itself.
const RUN_BYTES: usize = 8 << 10;
/// A job has a cursor for each partition that it reads.
const MOST_PARTITIONS: i64 = 64;
/// How long packing waits after it has met damage that cannot be repaired.
const PAUSE_AFTER_DAMAGE: Duration = Duration::from_secs(600);

/// What the writer remembers of packing.
#[derive(Default)]
pub struct Packer {
    /// By tier.
    open: BTreeMap<u16, OpenGeneration>,
    job: Option<Job>,
    paused_until: Option<Instant>,
}

/// What decides when an open generation is frozen.
#[derive(Default)]
struct OpenGeneration {
    /// Starts of its windows: as many as it takes to freeze it.
    starts: BTreeSet<Seconds>,
    late_windows: u64,
    /// When packing first looked after the latest of those.
    lull_since: Option<Instant>,
}

struct Job {
    tier: u16,
    inputs: Vec<(Place, TimeRange)>,
    /// The new part, as far as it is written.
    output: Part,
    next_series: SeriesId,
}

/// How much to pack.
#[derive(Clone, Copy, PartialEq)]
pub enum Packing {
    /// What is worth it while writes go on.
    Due,
    /// Everything, since no more writes will come.
    All,
}

impl Packer {
    /// The state at a start. An open generation is taken to have every window of its span.
    pub fn new(manifest: &Manifest) -> Self {
        let mut packer = Self::default();
        for tier in manifest.tiers() {
            let TimeRange { from, to } = tier.layout.open.span;
            packer.note_starts(tier, (from..to).step_by(tier.length as usize));
        }
        packer
    }

    /// Notes that windows with `starts` were written to the open generation of `tier`.
    pub fn note_starts(&mut self, tier: &Tier, starts: impl IntoIterator<Item = Seconds>) {
        let known = &mut self.open.entry(tier.id).or_default().starts;
        for start in starts {
            if known.len() >= STARTS_PER_GENERATION {
                break;
            }
            known.insert(start);
        }
    }

    /// Notes that so many late `windows` were written to the open generation of `tier`.
    pub fn note_late(&mut self, tier: &Tier, windows: u64) {
        if windows > 0 {
            let open = self.open.entry(tier.id).or_default();
            (open.late_windows, open.lull_since) = (open.late_windows + windows, None);
        }
    }

    /// The id of the part that is being written in `tier`.
    pub fn draft(&self, tier: &Tier) -> Option<u32> {
        self.job.as_ref().filter(|job| job.tier == tier.id).map(|job| job.output.id)
    }

    /// Gives up the job under way, whose part may no longer be whole.
    pub fn abandon_job(&mut self) {
        self.job = None;
    }

    /// The ids of the tiers whose open generations are worth packing, in a store of so many `series`.
    fn tiers_due(&mut self, series: usize, instant: Instant) -> Vec<u16> {
        let due = self.open.iter_mut().filter_map(|(&id, open)| {
            let is_in_lull =
                instant - *open.lull_since.get_or_insert(instant) >= LULL_IN_LATE_WINDOWS;
            let has_much_late = open.late_windows >= LATE_PER_SERIES * series.max(1) as u64;
            (open.starts.len() >= STARTS_PER_GENERATION || has_much_late && is_in_lull)
                .then_some(id)
        });
        due.collect()
    }
}

impl Store {
    /// Does one step of packing. False if there is none to do.
    pub(in crate::store) fn pack(
        &self,
        state: &mut WriterState,
        packing: Packing,
        instant: Instant,
    ) -> Result<bool, StoreError> {
        let is_paused = state.packer.paused_until.is_some_and(|until| instant < until);
        // Freezing in the middle of a rollup would keep it from deleting its own windows after a crash.
        if is_paused || state.rollup_resumes_at.is_some() || self.space.allow_writing().is_err() {
            return Ok(false);
        }
        // The manifest in memory changes only once its commit has succeeded. A job that fails is dropped.
        let (mut manifest, mut transaction) = (state.manifest.clone(), self.kv.begin());
        let damage = self.damage.child();
        let job = match state.packer.job.take() {
            Some(job) => self.continue_job(job, &mut manifest, &damage, &mut *transaction)?,
            None => {
                let due = state.packer.tiers_due(self.catalog.read().len(), instant);
                self.begin_job(packing, &due, &mut manifest, &damage, &mut *transaction)?
            }
        };
        if damage.count() > 0 {
            // Going on would delete inputs that could not be read.
            if self.kv.check_rebuild().is_ok() {
                return Err(StoreError::Damaged("packing met a damaged record".to_owned()));
            }
            log::warn!("packing waits, since it met damage that cannot be repaired now");
            state.packer.paused_until = Some(instant + PAUSE_AFTER_DAMAGE);
            return Ok(false);
        }
        if job.is_none() && manifest == state.manifest {
            return Ok(false);
        }
        manifest.write(&mut *transaction);
        transaction.commit(Durability::Buffered)?;
        for (before, after) in state.manifest.tiers().zip(manifest.tiers()) {
            if before.layout.open.id != after.layout.open.id {
                state.packer.open.remove(&after.id);
            }
        }
        (state.manifest, state.packer.job) = (manifest, job);
        Ok(true)
    }

    /// Makes the next change to a layout: gives out an id for a job, or freezes or drops a generation.
    fn begin_job(
        &self,
        packing: Packing,
        due: &[u16],
        manifest: &mut Manifest,
        damage: &Damage,
        transaction: &mut dyn Transaction,
    ) -> Result<Option<Job>, StoreError> {
        let (snapshot, active) = (self.kv.snapshot()?, manifest.tier_sets.len().saturating_sub(1));
        let mut scan = Scan::new(&*snapshot, damage);
        let sets = manifest.tier_sets.iter_mut().enumerate();
        let mut tiers: Vec<_> = sets
            .flat_map(|(index, TierSet { tiers, newest, .. })| {
                let newest = *newest;
                tiers.iter_mut().map(move |tier| (index, newest, tier))
            })
            .collect();
        // Short work comes first, so that a long conversion of one tier does not hold up the others.
        tiers.sort_by_key(|(.., tier)| tier.layout.frozen.map(|it| it.span.to - it.span.from));
        for (index, newest, tier) in tiers {
            let is_final = packing == Packing::All || index != active;
            let written_until = tier.layout.parts.iter().map(|part| part.span.to).max();
            let over_until = match tier.layout.frozen {
                Some(frozen) => frozen.span.from.min(written_until.unwrap_or(0)),
                None if is_final && tier.layout.open.span.is_empty() => Seconds::MAX,
                None => written_until.unwrap_or(0),
            };
            let inputs = if let Some(parts) = tier.parts_to_merge(over_until) {
                parts.iter().map(|part| (Place::Packed(part.id), part.span)).collect()
            } else if let Some(frozen) = tier.layout.frozen {
                let Some(span) = next_frozen_span(&mut scan, tier, frozen)? else {
                    tier.layout.frozen = None;
                    return Ok(None);
                };
                Generation { span, ..frozen }.places().collect()
            } else if !tier.layout.open.span.is_empty() && (is_final || due.contains(&tier.id)) {
                freeze(tier, newest, transaction);
                return Ok(None);
            } else {
                continue;
            };
            let output = Part { id: tier.layout.next_part, span: TimeRange::NONE, windows: 0 };
            tier.layout.next_part += 1;
            return Ok(Some(Job { tier: tier.id, inputs, output, next_series: 0 }));
        }
        Ok(None)
    }

    /// Packs some series. Gives the job back unless that has ended it.
    fn continue_job(
        &self,
        mut job: Job,
        manifest: &mut Manifest,
        damage: &Damage,
        transaction: &mut dyn Transaction,
    ) -> Result<Option<Job>, StoreError> {
        let Some(tier) = manifest.tiers_mut().find(|tier| tier.id == job.tier) else {
            return Ok(None);
        };
        let snapshot = self.kv.snapshot()?;
        let kept = TimeRange { from: tier.min_time, to: Seconds::MAX };
        let inputs = job.inputs.iter().map(|(place, span)| (*place, span.intersect(kept)));
        let inputs = inputs.filter(|(_, span)| !span.is_empty());
        let mut walk = SeriesWalk::new(&*snapshot, damage, tier, inputs, job.next_series)?;
        let (mut rows, mut run) = (Vec::<Vec<Row>>::new(), Run::default());
        while let Some(series) = walk.peek() {
            if walk.bytes_read >= super::STEP_BYTES {
                return Ok(Some(Job { next_series: series.start, ..job }));
            }
            rows.resize((series.end - series.start) as usize, Vec::new());
            walk.read(series.clone(), |section, record| {
                let rows = &mut rows[(record.0.series - series.start) as usize];
                or_report(push_rows(section, record, &mut run, rows), record.0, damage);
            })?;
            for (series, rows) in series.zip(&mut rows) {
                if let Err(error) = merge_equal_starts(rows) {
                    damage.report(format_args!("a window of series {series}: {error}"));
                }
                put_runs(tier, &mut job.output, series, rows, transaction);
                rows.clear();
            }
        }
        drop(walk);
        finish_job(tier, &job, transaction);
        Ok(None)
    }
}

/// Starts a new generation. `newest` is the end of the latest window in the tier set.
fn freeze(tier: &mut Tier, newest: Seconds, transaction: &mut dyn Transaction) {
    let Generation { id, span } = tier.layout.open;
    // Windows from `rolled_until` on are what a crash left of a rollup, which will write them again.
    let span = span.intersect(TimeRange { from: tier.min_time, to: tier.rolled_until.min(newest) });
    tier.layout.frozen = Some(Generation { id, span }).filter(|_| !span.is_empty());
    tier.layout.open = Generation { id: id + 1, span: TimeRange::NONE };
    for key in Key::ends_of_generations(tier.id) {
        transaction.put(&key, &[]);
    }
}

/// The earliest stretch of a frozen generation that one job can pack, if any is left.
fn next_frozen_span(
    scan: &mut Scan<'_>,
    tier: &Tier,
    frozen: Generation,
) -> Result<Option<TimeRange>, StoreError> {
    let span = TimeRange { from: frozen.span.from.max(tier.min_time), ..frozen.span };
    let mut partitions = Vec::new();
    for (place, _) in frozen.places() {
        partitions.extend(first_partition(scan, tier, place, span)?);
    }
    Ok(partitions.into_iter().min().map(|partition| {
        let from = partition.max(span.from);
        let end_of_partitions = partition + MOST_PARTITIONS * tier.partition_length;
        let to =
            span.to.min(tier.period(from).to).min(tier.end_of_slice(from)).min(end_of_partitions);
        TimeRange { from, to }
    }))
}

fn push_rows(
    section: &Section<'_>,
    (address, value): (Address, &[u8]),
    run: &mut Run,
    rows: &mut Vec<Row>,
) -> Result<(), DecodeError> {
    if section.is_packed() {
        run.decode(value, address.time, section.range)?;
        rows.extend(run.positions(section.range).map(|position| run.row(position)));
    } else {
        let Window { start, end, aggregate } = record::decode(value, address.time)?;
        let span = TimeRange { from: start, to: end };
        rows.push(Row { start: address.time, span, body: Body::of(&aggregate) });
    }
    Ok(())
}

/// Sorts `rows` by start, and merges later writes to a window into the first.
fn merge_equal_starts(rows: &mut Vec<Row>) -> Result<(), DecodeError> {
    rows.sort_by_key(|row| row.start);
    for equal in rows.chunk_by_mut(|a, b| a.start == b.start) {
        let [first, later @ ..] = equal else { continue };
        if later.is_empty() {
            continue;
        }
        let mut merged = first.body.aggregate()?;
        for row in later {
            merged.merge(&row.body.aggregate()?);
            first.span = first.span.union(row.span);
        }
        first.body = Body::of(&merged);
    }
    rows.dedup_by_key(|row| row.start);
    Ok(())
}

/// Writes one series' rows as runs of `part`.
fn put_runs(
    tier: &Tier,
    part: &mut Part,
    series: SeriesId,
    mut rows: &[Row],
    transaction: &mut dyn Transaction,
) {
    let mut value = Vec::new();
    while let [first, ..] = rows {
        let end_of_slice = tier.end_of_slice(first.start);
        let (mut bytes, mut next_start) = (0, first.start);
        let fits = |row: &&Row| {
            let fits = bytes < RUN_BYTES
                && (next_start..end_of_slice).contains(&row.start)
                && (row.start - first.start) % tier.length == 0
                && row.body.form() == first.body.form();
            next_start = row.start + 1;
            bytes += if let Body::Encoded(encoded) = &row.body { encoded.len() } else { 0 };
            fits
        };
        let run;
        (run, rows) = rows.split_at(rows.iter().take_while(fits).count());
        let last = run[run.len() - 1].start;
        value.clear();
        run::encode(run, tier.length, &mut value);
        transaction.put(&Key::of_record(tier, Place::Packed(part.id), series, last), &value);
        let span = TimeRange { from: first.start, to: last + tier.length };
        part.span = if part.windows == 0 { span } else { part.span.union(span) };
        part.windows += run.len() as u64;
    }
}

/// Lists the job's part in place of its inputs.
fn finish_job(tier: &mut Tier, job: &Job, transaction: &mut dyn Transaction) {
    let layout = &mut tier.layout;
    let is_input = |part: &Part| job.inputs.iter().any(|it| it.0 == Place::Packed(part.id));
    let position = layout.parts.iter().rposition(is_input).unwrap_or(layout.parts.len());
    if job.output.span.to > tier.min_time {
        let description = serde_json::json!(job.output).to_string();
        transaction.put(&Key::end_of_part(tier.id, job.output.id), description.as_bytes());
        layout.parts.insert(position, job.output);
    }
    layout.parts.retain(|part| !is_input(part));
    if let ([.., (Place::Loose(_), packed)], Some(frozen)) = (&job.inputs[..], &mut layout.frozen) {
        frozen.span.from = packed.to;
    }
    layout.frozen.take_if(|frozen| frozen.span.is_empty());
}
