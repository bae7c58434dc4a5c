//! Reports changes in a timer's distribution, and its histogram in learned bins.

use super::output::Output;
use crate::estimator::{CHANGE_QUANTILES, Change, ChangeDetector, MAX_BINS};
use crate::model::{Event, SeriesRef};

pub struct Changes {
    detector: ChangeDetector,
    /// The cuts as they were when the window began, so that only whole windows are counted.
    cuts: Option<Vec<f64>>,
    counts: [f64; MAX_BINS],
}

impl Changes {
    pub fn new(false_alarms: f64) -> Self {
        Self { detector: ChangeDetector::new(false_alarms), cuts: None, counts: [0.0; MAX_BINS] }
    }

    pub fn observe(&mut self, value: f64, weight: f64) {
        self.detector.insert(value);
        if let Some(cuts) = &self.cuts {
            self.counts[cuts.partition_point(|&cut| cut < value)] += weight;
        }
    }

    pub fn report(&mut self, series: SeriesRef<'_>, output: &mut Output<'_>) {
        if let Some(cuts) = &self.cuts {
            for (bin, count) in
                std::mem::take(&mut self.counts).into_iter().enumerate().take(cuts.len() + 1)
            {
                let label = format!("{:02}", bin + 1);
                output.tagged("bin", &label).counter(series, "bin_count", count);
                if let Some(&cut) = cuts.get(bin) {
                    output.tagged("bin", &label).gauge(series, "bin_upper", cut);
                }
            }
        }
        let change = self.detector.read();
        output.counter(series, "changes", f64::from(u8::from(change.is_some())));
        if let Some(change) = change {
            output.event(describe(&change, series, output.window.from));
        }
        self.cuts = self.detector.cuts().map(<[f64]>::to_vec);
    }
}

fn describe(change: &Change, series: SeriesRef<'_>, time: i64) -> Event {
    let three_digits = |value: f64| format!("{value:.2e}").parse().unwrap_or(value);
    let movement = |(index, q): (usize, &f64)| {
        format!(
            "p{} {} → {}",
            q * 100.0,
            three_digits(change.before[index]),
            three_digits(change.after[index])
        )
    };
    let own_tags = series.tag_texts().map(|tag| tag.replacen('=', ":", 1));
    Event {
        time,
        title: format!("{series} changed"),
        text: CHANGE_QUANTILES.iter().enumerate().map(movement).collect::<Vec<_>>().join(", "),
        tags: ["signal:change".to_owned(), format!("series:{}", series.name())]
            .into_iter()
            .chain(own_tags)
            .collect(),
    }
}
