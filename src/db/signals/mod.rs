//! Live signals: estimators that follow chosen timers value by value, and report as each window ends.
//!
//! A series that no rule selects never reaches this module after its first value.

mod ages;
mod changes;
mod output;
mod rule;
#[cfg(test)]
mod tests;

use foldhash::HashMap;

use crate::base::{Micros, TimeRange};
use crate::estimator::Smoother;
use crate::model::{Batch, MetricType, SeriesKey, SeriesRef, Value};
use ages::Ages;
use changes::Changes;
use output::Output;
use rule::Kind;
pub use rule::SignalRule;

/// A series that has been silent for this many seconds, and has nothing open, is forgotten.
const FORGET_AFTER: i64 = 3_600;

/// Stands for the state of one watched series. It holds until the signals next report.
#[derive(Clone, Copy, Debug)]
pub struct Watch {
    /// Indexes of `Signals::slots`, or `NO_SLOT`. A timer can be both smoothed and watched for changes.
    slots: [u32; 2],
    /// Whether its values end sessions.
    is_end: bool,
}

const NO_SLOT: u32 = u32::MAX;

/// The state of every signal. All its methods run under the lock that receivers take.
pub struct Signals {
    rules: Vec<ActiveRule>,
    slots: Vec<Option<Followed>>,
    free_slots: Vec<u32>,
}

struct ActiveRule {
    rule: SignalRule,
    slots: HashMap<SeriesKey, u32>,
    has_warned: bool,
}

/// One signal of one series.
struct Followed {
    rule: usize,
    series: SeriesKey,
    state: State,
    /// Whether a value came in the present window.
    is_active: bool,
    /// When the last window with a value ended.
    active_until: i64,
}

enum State {
    Smooth(Smoother),
    Changes(Box<Changes>),
    Ages(Ages),
}

impl Signals {
    pub fn new(rules: &[SignalRule]) -> Self {
        let activate = |rule: &SignalRule| ActiveRule {
            rule: rule.clone(),
            slots: HashMap::default(),
            has_warned: false,
        };
        Self {
            rules: rules.iter().map(activate).collect(),
            slots: Vec::new(),
            free_slots: Vec::new(),
        }
    }

    /// Whether any rule may apply to `series`.
    pub fn selects(&self, series: SeriesRef<'_>) -> bool {
        if self.rules.is_empty() || series.kind != MetricType::Timer {
            return false;
        }
        let is_selected = |series: SeriesRef<'_>| self.first_rule(series, |_| true).is_some();
        is_selected(series) || ages::subject_of(series).is_some_and(|it| is_selected(it.0.as_ref()))
    }

    /// Called when a window first meets a series. The first rule of each sort that selects it applies.
    pub fn watch(&mut self, series: SeriesRef<'_>) -> Option<Watch> {
        if self.rules.is_empty() || series.kind != MetricType::Timer {
            return None;
        }
        if let Some((subject, is_end)) = ages::subject_of(series)
            && let Some(rule) =
                self.first_rule(subject.as_ref(), |kind| matches!(kind, Kind::Ages { .. }))
        {
            // Even past the limit it is watched, so that its start times are not stored as durations.
            return Some(Watch { slots: [self.slot(rule, subject.as_ref()), NO_SLOT], is_end });
        }
        let smooth = self.first_rule(series, |kind| matches!(kind, Kind::Smooth { .. }));
        let changes = self.first_rule(series, |kind| matches!(kind, Kind::Changes { .. }));
        let slots =
            [smooth, changes].map(|rule| rule.map_or(NO_SLOT, |rule| self.slot(rule, series)));
        (slots != [NO_SLOT; 2]).then_some(Watch { slots, is_end: false })
    }

    fn first_rule(&self, series: SeriesRef<'_>, is_of_sort: fn(&Kind) -> bool) -> Option<usize> {
        self.rules
            .iter()
            .position(|active| is_of_sort(&active.rule.kind) && active.rule.series.matches(series))
    }

    fn slot(&mut self, rule: usize, series: SeriesRef<'_>) -> u32 {
        let (active, key) = (&mut self.rules[rule], series.to_key());
        if let Some(&slot) = active.slots.get(&key) {
            return slot;
        }
        if active.slots.len() >= active.rule.max_series {
            if !std::mem::replace(&mut active.has_warned, true) {
                let SignalRule { series: selector, max_series, .. } = &active.rule;
                log::warn!(
                    "{series} gets no signal: the rule for {} has reached its max_series of {max_series}",
                    selector.name
                );
            }
            return NO_SLOT;
        }
        let slot = self.free_slots.pop().unwrap_or_else(|| {
            self.slots.push(None);
            self.slots.len() as u32 - 1
        });
        active.slots.insert(key.clone(), slot);
        let state = State::new(&active.rule);
        self.slots[slot as usize] =
            Some(Followed { rule, series: key, state, is_active: false, active_until: 0 });
        slot
    }

    /// Called for each live value of a watched series, in order. False if the value is not to be stored.
    pub fn observe(&mut self, watch: Watch, value: Value, weight: f64, now: Micros) -> bool {
        let Value::Timer(value) = value else { return true };
        let mut is_of_sessions = watch.slots == [NO_SLOT; 2];
        for slot in watch.slots {
            let Some(Some(followed)) = self.slots.get_mut(slot as usize) else { continue };
            followed.is_active = true;
            match &mut followed.state {
                State::Smooth(smoother) => smoother.observe(value),
                State::Changes(changes) => changes.observe(value, weight),
                State::Ages(ages) => {
                    is_of_sessions = true;
                    ages.observe(value, weight, watch.is_end, now);
                }
            }
        }
        !is_of_sessions || ages::start_millis(value).is_none()
    }

    /// Called as `window` ends. What it adds to `batch` is stored and forwarded.
    pub fn report(&mut self, window: TimeRange, batch: &mut Batch) {
        let mut output = Output::new(window, batch);
        for (slot, entry) in (0..).zip(&mut self.slots) {
            let Some(followed) = entry else { continue };
            let active = &mut self.rules[followed.rule];
            followed.report(&active.rule, &mut output);
            if window.to - followed.active_until >= FORGET_AFTER {
                active.slots.remove(&followed.series);
                active.has_warned = false;
                self.free_slots.push(slot);
                *entry = None;
            }
        }
    }
}

impl State {
    fn new(rule: &SignalRule) -> Self {
        match rule.kind {
            Kind::Smooth { method, weight } => {
                Self::Smooth(Smoother::new(method, &rule.quantiles, weight))
            }
            Kind::Changes { false_alarms } => Self::Changes(Box::new(Changes::new(false_alarms))),
            Kind::Ages { max_age, min_open } => Self::Ages(Ages::new(max_age, min_open)),
        }
    }
}

impl Followed {
    fn report(&mut self, rule: &SignalRule, output: &mut Output<'_>) {
        let has_open = matches!(&self.state, State::Ages(ages) if ages.has_open());
        if !std::mem::take(&mut self.is_active) && !has_open {
            return;
        }
        self.active_until = output.window.to;
        let series = self.series.as_ref();
        match &mut self.state {
            State::Smooth(smoother) => {
                smoother.step();
                let estimates = smoother.estimates(&rule.quantiles).unwrap_or_default();
                output.percentiles(series, "smooth", &rule.labels, estimates);
            }
            State::Changes(changes) => changes.report(series, output),
            State::Ages(ages) => ages.report(series, rule, output),
        }
    }
}
