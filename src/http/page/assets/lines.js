// Turns the series of an answer into lines: labelled, coloured, and broken where there is no data.

import { greatest } from "./axis.js";

/** @typedef {import("./api.js").Series} Series */
/** @typedef {import("./api.js").Point} Point */

/**
 * @typedef {object} Line
 * @property {string} label
 * @property {string} colour A class name.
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
export function tagPairs({ tags }) {
  return Object.entries(tags).flatMap(([key, values]) => [values].flat().map((value) => ({ key, value })));
}

/** @param {import("./api.js").Identity} series */
export function tagTexts(series) {
  return tagPairs(series).map(({ key, value }) => (value ? `${key}=${value}` : key));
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
 * @param {Series[]} all
 * @param {number} step
 * @returns {Line[]}
 */
export function toLines(all, step) {
  const peaks = new Map(all.map((series) => [series, greatest(series.points.map(({ value }) => value))]));
  const ranked = all.toSorted((a, b) => (peaks.get(b) ?? 0) - (peaks.get(a) ?? 0));
  const highest = new Set(ranked.slice(0, MOST_LINES));
  const kept = all.filter((series) => highest.has(series));
  const isOneSeries = new Set(kept.map(identity)).size === 1;
  const hasUsualColours = isOneSeries && kept.every(({ stat }) => PERCENTILE_COLOURS.has(stat));
  return labels(kept).map((label, index) => {
    const series = kept[index];
    const isFlow = series.stat === "rate" || series.stat === "count" || series.type === "counter";
    const filled = series.points.map((point) => fillBucket(point, step));
    const points = isFlow ? withZeros(filled, step) : filled;
    const lone = series.type === "set" ? "bars" : isFlow ? "area" : "curve";
    const shape = series.type === "gauge" && !isFlow ? "level" : kept.length === 1 ? lone : "curve";
    const colour = hasUsualColours ? percentileColour(series.stat) : `c${index % COLOURS}`;
    return { label, colour, shape, points, runs: shape === "level" ? [points] : splitAtGaps(points) };
  });
}

/**
 * Names each series by what sets it apart from the others.
 * @param {Series[]} all
 */
function labels(all) {
  const parts = all.map((series) => [series.name, ...tagTexts(series), `(${series.type})`, series.stat]);
  const seen = new Map();
  return parts.map((own, index) => {
    const distinct = own.filter((part) => !parts.every((other) => other.includes(part)));
    const label = distinct.join(" ") || (all.length === 1 ? all[index].stat : all[index].name);
    // A shifted series has the name of the one that it is compared with.
    seen.set(label, (seen.get(label) ?? 0) + 1);
    return seen.get(label) > 1 ? `${label} #${seen.get(label)}` : label;
  });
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
