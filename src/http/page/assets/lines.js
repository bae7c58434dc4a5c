// Turns the series of an answer into lines: labelled, coloured, and broken where there is no data.

import { greatest } from "./axis.js";

/** @typedef {import("./api.js").Series} Series */
/** @typedef {import("./api.js").Point} Point */
/** @typedef {Series & {label: string, laterLabel?: string}} Labelled An earlier series also has the label of its present self. */

/**
 * @typedef {object} Line
 * @property {string} label
 * @property {string} colour Class names.
 * @property {string} [unit]
 * @property {boolean} isEarlier
 * @property {"curve" | "area" | "level" | "bars"} shape
 * @property {Point[]} points
 * @property {Point[][]} runs The points, split at gaps.
 */

const COLOURS = 10;
/** Any more would be a blur, so the highest are kept. */
export const MOST_LINES = 60;
/** The same in every chart, and warmer towards the tail. */
const PERCENTILE_COLOURS = new Map(Object.entries({ p50: 0, p90: 1, p95: 4, p99: 2, "p99.9": 3, "p99.99": 5 }));

/** @param {import("./api.js").Identity} series */
export function tagTexts({ tags }) {
  return Object.entries(tags).flatMap(([key, values]) => [values].flat().map((value) => (value ? `${key}=${value}` : key)));
}

/** @param {Series} series */
export function identity(series) {
  return [series.type, series.name, ...tagTexts(series)].join(";");
}

/** @param {string} stat */
export function percentileColour(stat) {
  return `c${PERCENTILE_COLOURS.get(stat) ?? "x"}`;
}

/**
 * The lines of the highest series, and of their earlier selves.
 * @param {Labelled[]} all
 * @param {number} step
 * @param {number} offset How many seconds earlier the earlier series are.
 * @returns {Line[]}
 */
export function toLines(all, step, offset = 0) {
  const peaks = new Map();
  for (const { label, laterLabel = label, points } of all) {
    peaks.set(laterLabel, Math.max(peaks.get(laterLabel) ?? -Infinity, greatest(points.map(({ value }) => value))));
  }
  const highest = new Set([...peaks.keys()].sort((a, b) => peaks.get(b) - peaks.get(a)).slice(0, MOST_LINES));
  const drawn = [...peaks.keys()].filter((label) => highest.has(label));
  const kept = all.filter(({ label, laterLabel = label }) => highest.has(laterLabel));
  const isOneSeries = new Set(kept.map(identity)).size === 1;
  const hasUsualColours = isOneSeries && kept.every(({ stat }) => PERCENTILE_COLOURS.has(stat));
  return kept.map(({ label, laterLabel, stat, type, unit, points: own }) => {
    // A ratio of counters has no value where they are idle, so only plain counts are filled with zeros.
    const isFlow = /^(sum\()?(rate|count)\)?$/.test(stat) || (type === "counter" && /^(sum|sum\(sum\))$/.test(stat));
    const filled = own.map((point) => fillBucket(point, step));
    const points = isFlow ? withZeros(filled, step) : filled;
    const lone = stat === "unique" ? "bars" : isFlow ? "area" : "curve";
    const shape = type === "gauge" && !isFlow ? "level" : drawn.length === 1 ? lone : "curve";
    const ink = hasUsualColours ? percentileColour(stat) : `c${drawn.indexOf(laterLabel ?? label) % COLOURS}`;
    const isEarlier = laterLabel !== undefined;
    const runs = shape === "level" ? [points] : splitAtGaps(points);
    return moved({ label, colour: isEarlier ? `${ink} earlier` : ink, unit, isEarlier, shape, points, runs }, isEarlier ? offset : 0);
  });
}

/**
 * @param {Line} line
 * @param {number} seconds
 * @returns {Line}
 */
export function moved(line, seconds) {
  const runs = line.runs.map((run) => run.map((point) => ({ ...point, start: point.start + seconds, end: point.end + seconds })));
  return { ...line, runs, points: runs.flat() };
}

/**
 * Names each series by its alias, or else by what sets it apart from the others.
 * @param {Series[]} present
 * @param {Series[]} earlier The answer to the same pipeline at an earlier time.
 * @param {string} distance How much earlier, as in "1d".
 * @returns {Labelled[]}
 */
export function withLabels(present, earlier, distance) {
  /** @param {Series} series */
  const partsOf = (series) => [series.name, ...tagTexts(series), `(${series.type})`, series.stat];
  const all = [...present, ...earlier].map(partsOf);
  const common = all.reduce((shared, parts) => shared.filter((part) => parts.includes(part)), all[0] ?? []);
  /** @param {Series[]} side */
  const label = (side) => {
    const seen = new Map();
    return side.map((series) => {
      const distinct = partsOf(series).filter((part) => !common.includes(part));
      const text = series.alias ?? (distinct.join(" ") || (side.length === 1 ? series.stat : series.name));
      // A shifted series has the name of the one that it is compared with.
      seen.set(text, (seen.get(text) ?? 0) + 1);
      return { ...series, label: seen.get(text) > 1 ? `${text} #${seen.get(text)}` : text };
    });
  };
  return [...label(present), ...label(earlier).map((series) => ({ ...series, label: `${series.label}, ${distance} earlier`, laterLabel: series.label }))];
}

/**
 * A point spans only the windows that had data. Giving it its whole bucket lines all series up.
 * @param {Point} point
 * @param {number} step
 */
export function fillBucket(point, step) {
  const start = Math.floor(point.start / step) * step;
  return point.end <= start + step ? { ...point, start, end: start + step } : point;
}

/**
 * A counter that sent nothing counted zero.
 * @param {Point[]} points
 * @param {number} step
 */
function withZeros(points, step) {
  return points.flatMap((point, index) => {
    const from = points[index - 1]?.end ?? point.start;
    const length = Math.min(1000, Math.floor((point.start - from) / step));
    const idle = Array.from({ length }, (_, at) => from + at * step);
    return [...idle.map((start) => ({ start, end: start + step, count: 0, value: 0 })), point];
  });
}

/**
 * A gap is judged by the series' own pace, so one that reports every minute is still a line.
 * @param {Point[]} points
 */
function splitAtGaps(points) {
  const paces = points.slice(1).map(({ start }, index) => start - points[index].start);
  const usual = paces.length > 2 ? paces.toSorted((a, b) => a - b)[paces.length >> 1] : 0;
  /** @type {Point[][]} */
  const runs = [];
  points.forEach((point, index) => {
    if (index === 0 || point.start - points[index - 1].end > 2 * usual) runs.push([]);
    runs[runs.length - 1].push(point);
  });
  return runs;
}
