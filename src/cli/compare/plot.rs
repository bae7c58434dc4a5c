//! Draws a comparison as SVG: a row for each algorithm, and a panel of bars for each measure.
//!
//! All text is ours (numbers and algorithm names), so none needs escaping.

use super::report::{Report, percent};
use super::trial::Score;

const LABEL_WIDTH: f64 = 220.0;
const PANEL_WIDTH: f64 = 190.0;
/// The longest bar, which leaves room in its panel for its number.
const BAR_WIDTH: f64 = 120.0;
const ROW_HEIGHT: f64 = 22.0;
const TOP: f64 = 100.0;

const STORED_COLOUR: &str = "#2f6db3";
const STREAM_COLOUR: &str = "#9aa5b1";
const RECOMMENDED_COLOUR: &str = "#d9730d";

struct Panel {
    title: &'static str,
    measure: fn(&Score) -> Option<f64>,
    label: fn(f64) -> String,
    /// The scale covers no more than this, so that one wild result cannot flatten the rest.
    limits: (f64, f64),
}

const PANELS: [Panel; 5] = [
    Panel {
        title: "Rank error",
        measure: |score| Some(score.rank_error),
        label: percent,
        limits: (1e-5, 1.0),
    },
    Panel {
        title: "Value error",
        measure: |score| Some(score.value_error()),
        label: percent,
        limits: (1e-5, 10.0),
    },
    Panel {
        title: "Stored per window",
        measure: |score| score.stored_bytes.map(|bytes| bytes as f64),
        label: size,
        limits: (1.0, 1e9),
    },
    Panel {
        title: "Memory",
        measure: |score| Some(score.memory_bytes as f64),
        label: size,
        limits: (1.0, 1e9),
    },
    Panel {
        title: "Time per value",
        measure: |score| Some(score.nanoseconds),
        label: |ns| format!("{ns:.0} ns"),
        limits: (0.1, 1e7),
    },
];

fn size(bytes: f64) -> String {
    match bytes {
        ..1e3 => format!("{bytes} B"),
        ..1e4 => format!("{:.1} kB", bytes / 1e3),
        ..1e6 => format!("{:.0} kB", bytes / 1e3),
        _ => format!("{:.1} MB", bytes / 1e6),
    }
}

fn text(x: f64, y: f64, attributes: &str, content: &str) -> String {
    format!("<text x=\"{x:.0}\" y=\"{y:.0}\" {attributes}>{content}</text>\n")
}

fn rectangle(x: f64, y: f64, width: f64, height: f64, colour: &str) -> String {
    format!(
        "<rect x=\"{x:.1}\" y=\"{y:.0}\" width=\"{width:.1}\" height=\"{height:.0}\" fill=\"{colour}\"/>\n"
    )
}

fn row_top(row: usize) -> f64 {
    TOP + row as f64 * ROW_HEIGHT
}

pub fn draw(report: &Report) -> String {
    let (width, height) = (
        LABEL_WIDTH + PANELS.len() as f64 * PANEL_WIDTH + 10.0,
        row_top(report.scores.len()) + 16.0,
    );
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" viewBox=\"0 0 {width} {height}\" \
         font-family=\"sans-serif\" font-size=\"12\" fill=\"#1f2933\">\n"
    );
    svg += &rectangle(0.0, 0.0, width, height, "#fff");
    svg += &text(16.0, 28.0, "font-size=\"16\" font-weight=\"bold\"", &report.subject());
    svg += &legend();
    for (row, score) in report.scores.iter().enumerate() {
        if row % 2 == 0 {
            svg += &rectangle(8.0, row_top(row), width - 16.0, ROW_HEIGHT, "#f3f5f7");
        }
        svg += &text(16.0, row_top(row) + 15.0, "", &score.algorithm.to_string());
    }
    for (index, panel) in PANELS.iter().enumerate() {
        svg += &panel.draw(report, LABEL_WIDTH + index as f64 * PANEL_WIDTH);
    }
    svg + "</svg>\n"
}

fn legend() -> String {
    let keys = [
        (RECOMMENDED_COLOUR, "recommended"),
        (STORED_COLOUR, "can be stored"),
        (STREAM_COLOUR, "single stream"),
    ];
    let key = |(index, (colour, meaning)): (usize, (&str, &str))| {
        let x = 16.0 + 130.0 * index as f64;
        rectangle(x, 44.0, 12.0, 12.0, colour) + &text(x + 18.0, 54.0, "", meaning)
    };
    let note =
        "Shorter is better. Each grid line is ten times the last. Errors are the worst seen.";
    keys.into_iter().enumerate().map(key).collect::<String>()
        + &text(LABEL_WIDTH + PANEL_WIDTH, 54.0, "fill=\"#52606d\"", note)
}

impl Panel {
    fn draw(&self, report: &Report, left: f64) -> String {
        let decade = |value: f64| value.clamp(self.limits.0, self.limits.1).log10();
        let decades = || {
            report.scores.iter().filter_map(self.measure).filter(|&value| value > 0.0).map(decade)
        };
        let low = decades().reduce(f64::min).map_or(0.0, |least| (least - 0.1).floor());
        let span = decades().reduce(f64::max).map_or(1.0, |most| most.ceil() - low);

        let mut svg = text(left, TOP - 10.0, "font-weight=\"bold\"", self.title);
        for line in 0..=span as u32 {
            svg += &rectangle(
                left + BAR_WIDTH * f64::from(line) / span,
                TOP,
                0.6,
                row_top(report.scores.len()) - TOP,
                "#d5dae0",
            );
        }
        let recommended = report.recommended().map(|score| score.algorithm);
        for (row, score) in report.scores.iter().enumerate() {
            let Some(value) = (self.measure)(score) else {
                continue;
            };
            let colour = match score.stored_bytes {
                _ if Some(score.algorithm) == recommended => RECOMMENDED_COLOUR,
                Some(_) => STORED_COLOUR,
                None => STREAM_COLOUR,
            };
            let length = if value > 0.0 { BAR_WIDTH * (decade(value) - low) / span } else { 0.0 };
            svg += &rectangle(left, row_top(row) + 5.0, length, ROW_HEIGHT - 10.0, colour);
            svg += &text(
                left + length + 4.0,
                row_top(row) + 15.0,
                "font-size=\"11\"",
                &(self.label)(value),
            );
        }
        svg
    }
}
