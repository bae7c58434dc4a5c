// Ranges of time, in epoch seconds, and the steps that divide them.

import { current, go } from "./state.js";

/** @typedef {{start: number, end: number}} Span */

const [MINUTE, HOUR, DAY] = [60, 3600, 86400];
/** @type {Record<string, number>} */
const UNITS = { s: 1, m: MINUTE, h: HOUR, d: DAY, w: 7 * DAY, y: 365.25 * DAY };
/** Round lengths, most of which are whole windows of the default retention tiers. */
const STEPS = [
  ...[1, 2, 5, 10, 30],
  ...[1, 2, 5, 10, 30].map((count) => count * MINUTE),
  ...[1, 2, 3, 6, 12].map((count) => count * HOUR),
  ...[1, 2, 7, 14, 30].map((count) => count * DAY),
];
const NARROWEST = 30;
/** The last second that the server can store, in the year 9999. */
const LATEST = 253_402_128_000;

let skew = 0;

/**
 * Makes "now" the server's, since a laptop's clock can be wrong.
 * @param {number} serverTime
 */
export function setClock(serverTime) {
  if (Math.abs(serverTime - now()) > 2) skew = serverTime - Date.now() / 1000;
}

export function now() {
  return Math.floor(Date.now() / 1000 + skew);
}

/**
 * The seconds in a duration such as "90m" or "1h30m", or NaN.
 * @param {string} text
 */
export function parseDuration(text) {
  const parts = /^(\d+[smhdwy])+$/.test(text) ? [...text.matchAll(/(\d+)(.)/g)] : null;
  return parts?.reduce((sum, [, count, unit]) => sum + Number(count) * UNITS[unit], 0) ?? NaN;
}

/**
 * Reads seconds, milliseconds, microseconds or nanoseconds, told apart by size as the server does.
 * @param {number} time
 */
function epochSeconds(time) {
  return Math.ceil(time / ([1, 1e3, 1e6].find((units) => time <= (LATEST + 2 * DAY) * units) ?? 1e9));
}

/**
 * Reads "now", an offset, an epoch time or a date. A date with no zone is local.
 * @param {string} text
 */
function parseTime(text) {
  if (text === "now") return now() + 1;
  if (/^(now)?-/.test(text)) return Math.max(0, now() - parseDuration(text.replace(/^(now)?-/, "")));
  if (/^\d+$/.test(text)) return epochSeconds(Number(text));
  // Browsers read February 30 as a day in March.
  const date = /^\d{4}-\d\d-\d\d/.exec(text)?.[0] ?? "";
  if (new Date(date).getUTCDate() !== Number(date.slice(8))) return NaN;
  return Math.floor(Date.parse(text.length > 10 ? text.replace(" ", "T") : `${text}T00:00`) / 1000);
}

/**
 * The span that two times stand for at present, or what is wrong with them.
 * @param {{from: string, to: string}} range
 * @returns {Span | string}
 */
export function resolve({ from, to }) {
  const bad = [from, to].find((text) => !(parseTime(text) >= 0 && parseTime(text) <= LATEST));
  if (bad !== undefined) return `“${bad}” is not a time. Try now, -90m or 2026-01-05 14:30.`;
  const span = { start: parseTime(from), end: parseTime(to) };
  return span.start < span.end ? span : "The range must start before it ends.";
}

/**
 * The shortest round length that is at least `least`, and a multiple of `resolution`.
 * @param {number} least
 */
export function roundStep(least, resolution = 1) {
  const step = STEPS.find((length) => length >= least && length % resolution === 0);
  return step ?? Math.ceil(least / resolution) * resolution;
}

/**
 * The length of the finest windows that are still kept at `time`.
 * @param {string} retention As in "10s:1d,1m:7d".
 * @param {number} time
 */
export function resolutionAt(retention, time) {
  const tiers = retention.split(",").map((tier) => tier.trim().split(":").map(parseDuration));
  const [length] = tiers.find(([, kept]) => !(now() - time > kept + MINUTE)) ?? tiers[tiers.length - 1];
  return length || 1;
}

/**
 * Widens a span to whole steps, so that no bucket is cut short by the range.
 * @param {Span} span
 * @param {number} step
 */
export function align({ start, end }, step) {
  return { start: Math.floor(start / step) * step, end: Math.ceil(end / step) * step };
}

/**
 * Shows a span. One that goes past the present slides back, and then follows the present.
 * @param {Span} span
 */
export function zoomTo({ start, end }) {
  const length = Math.max(NARROWEST, Math.round(end - start));
  const from = Math.max(0, Math.round((start + end - length) / 2));
  if (from + length <= now()) return go({ from: String(from), to: String(from + length) });
  const rounded = length > 10 * MINUTE ? Math.round(length / MINUTE) * MINUTE : length;
  const unit = ["d", "h", "m"].find((name) => rounded % UNITS[name] === 0) ?? "s";
  go({ from: `-${rounded / UNITS[unit]}${unit}`, to: "now" });
}

/**
 * Scales the range, and moves it by a share of its length.
 * @param {{scale?: number, shift?: number, around?: number}} change
 */
export function moveRange({ scale = 1, shift = 0, around }) {
  const span = resolve(current());
  if (typeof span === "string") return;
  const length = span.end - span.start - (current().to === "now" ? 1 : 0);
  const middle = (around ?? (span.start + span.end) / 2) + shift * length;
  zoomTo({ start: middle - (length * scale) / 2, end: middle + (length * scale) / 2 });
}
