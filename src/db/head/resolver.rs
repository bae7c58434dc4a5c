//! From a parsed sample to its series' handle, under the rules and limits. The fast path then remembers the answer.

use std::sync::Arc;

use parking_lot::RwLock;

use super::fast_path::{BYTES_PER_FINGERPRINT, Class, FastPath};
use super::open_series::{OpenSeries, Renumbering};
use super::refusals::Refusals;
use super::rules::Rules;
use super::update::{Update, Verdict};
use crate::base::Seconds;
use crate::db::records::{Fingerprints, Identify};
use crate::db::signals::Signals;
use crate::db::{Rejection, Settings};
use crate::model::{MetricType, Sample, SeriesBuilder, Spelling};

/// The limit on fingerprints of dropped and refused series. Further ones of open series may be as many, and four for each.
const SPARE_FINGERPRINTS: usize = 1 << 18;

pub struct Resolver {
    pub series: OpenSeries,
    /// It changes only under the head's lock, and is read without that.
    pub fast_path: Arc<RwLock<FastPath>>,
    pub rules: Rules,
    pub refusals: Refusals,
    /// Whether the store or spool was begun with names as they were sent.
    has_names_as_sent: bool,
    /// For a series as it was sent, and as statsd spells it.
    builders: [SeriesBuilder; 2],
}

impl Resolver {
    pub fn new(settings: &Settings, has_names_as_sent: bool) -> Self {
        let (series, rules, refusals, builders) = Default::default();
        let fast_path = Arc::new(RwLock::new(FastPath::new(settings.dialect, 0)));
        Self { series, fast_path, rules, refusals, has_names_as_sent, builders }
    }

    /// Whether names are stored as statsd spells them.
    pub fn sanitizes_names(&self, settings: &Settings) -> bool {
        settings.dialect.sanitize_names.unwrap_or(!self.has_names_as_sent)
    }

    /// The handle and verdict of a sample's series. One that is not open needs `has_memory`.
    pub fn resolve(
        &mut self,
        sample: &Sample<'_>,
        identify: Identify,
        settings: &Settings,
        signals: &Signals,
        has_memory: bool,
    ) -> Result<(u32, Verdict), Rejection> {
        let (sanitizes, [as_sent, as_statsd]) =
            (self.sanitizes_names(settings), &mut self.builders);
        let spell = |spelling, builder| {
            identify(sample, &settings.dialect, spelling, builder).map_err(Rejection::Malformed)
        };
        let sent = spell(Spelling::AsSent, as_sent)?;
        let sanitized = sanitizes.then(|| spell(Spelling::Sanitized, as_statsd));
        let Some(series) =
            self.rules.apply(settings, sent, sanitized, |it| self.series.contains(it))?
        else {
            return Ok((0, Verdict::Dropped));
        };
        let handle = match self.series.get(series) {
            Some(handle) if self.series.is_open(handle) => handle,
            _ if !has_memory => {
                self.refusals.note(series);
                return Err(Rejection::OutOfMemory);
            }
            _ if self.series.count() >= settings.max_series => {
                self.refusals.note(series);
                return Ok((0, Verdict::Refused));
            }
            closed => self.series.open(series, closed).ok_or(Rejection::OutOfMemory)?,
        };
        let verdict = match series.kind {
            MetricType::Gauge => Verdict::Gauge,
            _ if signals.selects(series) => Verdict::Watched,
            _ => Verdict::Plain,
        };
        Ok((handle, verdict))
    }

    /// Caches what lines were resolved as, as far as the limits allow.
    pub fn remember(&mut self, resolved: &[(Fingerprints, Update)], settings: &Settings) {
        let mut fast_path = self.fast_path.write();
        for &(Fingerprints { exact, loose }, update) in resolved {
            let is_cached = |it| fast_path.get(it).verdict != Verdict::Unknown;
            if exact.is_some_and(is_cached) || loose.is_some_and(is_cached) {
                continue;
            }
            // The exact fingerprint is quicker to find, and the loose one stands for every order of the tags.
            let (class, fingerprint) = match update.verdict.has_series() {
                true if self.series.note_fingerprint(update.series) => {
                    (Class::First, exact.or(loose))
                }
                true => (Class::Further, loose.or(exact)),
                false => (Class::Unstored, loose.or(exact)),
            };
            if let Some(fingerprint) = fingerprint
                && fast_path.count(class) < self.limit(class, settings)
            {
                fast_path.insert(fingerprint, update, class);
            }
        }
    }

    fn limit(&self, class: Class, settings: &Settings) -> usize {
        let by_memory = settings.max_memory.0 as usize / 8 / BYTES_PER_FINGERPRINT;
        match class {
            Class::First => usize::MAX,
            Class::Further => by_memory.min(SPARE_FINGERPRINTS + 4 * self.series.count()),
            Class::Unstored => by_memory.min(SPARE_FINGERPRINTS),
        }
    }

    /// Forgets every fingerprint, since `settings` may read it otherwise.
    pub fn forget_fingerprints(&mut self, settings: &Settings) {
        let mut fast_path = self.fast_path.write();
        *fast_path = FastPath::new(settings.dialect, fast_path.generation + 1);
        self.series.forget_fingerprints();
    }

    /// Now and then, closes silent series and forgets the fingerprints that no longer serve. True if it looked.
    ///
    /// A class of fingerprints that is at its limit starts afresh, and those in use come back.
    pub fn sweep(&mut self, now: Seconds, silence: Seconds, settings: &Settings) -> bool {
        let Some(closed) = self.series.sweep(now, silence) else { return false };
        if self.fast_path.read().is_out_of_forms() {
            self.forget_fingerprints(settings);
        }
        let mut fast_path = self.fast_path.write();
        let is_full = [Class::First, Class::Further, Class::Unstored]
            .map(|class| fast_path.count(class) >= self.limit(class, settings).max(1));
        if closed > 0 || is_full.contains(&true) {
            fast_path.retain(|handle, verdict, class| {
                let holds = match verdict {
                    Verdict::Dropped => true,
                    Verdict::Refused => closed == 0,
                    _ => self.series.is_open(handle),
                };
                (holds && !is_full[class as usize]).then_some(handle)
            });
        }
        true
    }

    pub fn renumber(&mut self, renumbering: Renumbering) {
        let handles = self.series.renumber(renumbering);
        self.fast_path.write().retain(|handle, verdict, _| match verdict.has_series() {
            true => handles[handle as usize],
            false => Some(handle),
        });
    }
}
