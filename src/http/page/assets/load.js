// Asks the server for everything that the charts of one pipeline need.

import * as api from "./api.js";
import { greatest, least } from "./axis.js";
import { chooseBins, innerEdges, toColumns } from "./bins.js";
import { identity } from "./lines.js";
import { monitor } from "./monitor.js";
import { calls, patterns, readRecipe, readSource, shifts } from "./pipeline.js";
import { align, parseDuration, resolutionAt, roundStep } from "./time.js";

/** @typedef {import("./time.js").Span} Span */
/** @typedef {Span & {step: number}} Buckets */

/** @typedef {{series: number, types: api.MetricType[], filter: api.Filter, tags: api.Tag[]}} Matches */

/** More points than this in one answer would stall the page. */
const MOST_POINTS = 60_000;
/** How many values of each tag a menu lists. */
export const MOST_TAG_VALUES = 50;

/**
 * Divides a span into at most `most` buckets. The server merges the sketches in each.
 * @param {Span} span
 * @param {number} most
 * @param {number} offset The buckets also suit the windows that are kept of this many seconds earlier.
 * @returns {Buckets}
 */
export function divide(span, most, offset = 0) {
  const resolution = resolutionAt(monitor.status?.store?.retention ?? "10s", span.start - offset);
  const step = roundStep((span.end - span.start - 1) / most, resolution);
  return { ...align(span, step), step };
}

/**
 * The buckets of a pipeline's chart: up to `most`, and fewer if it gives thousands of series.
 * @param {string} q
 * @param {Span} span
 * @param {number} most
 * @param {number} offset As for `divide`.
 * @param {AbortSignal} signal
 * @returns {Promise<Buckets & {isCoarse?: boolean}>}
 */
export async function bucketsFor(q, span, most, offset, signal) {
  const reach = offset + greatest([0, ...shifts(q).map((length) => parseDuration(length) || 0)]);
  const usual = divide(span, most, reach);
  // One figure for the range must be that of the range that was asked for.
  if (calls(q, "coalesce")) return { ...usual, ...span };
  const counts = await Promise.all(patterns(q).slice(0, 4).map((match) => api.optional(api.names({ match, limit: 0 }, signal))));
  const { source, parameters } = readRecipe(q);
  const split = readSource(source)?.split;
  const read = greatest([0, ...counts.map((count) => count?.series ?? 0)]) * Math.max(1, parameters.length);
  if (split === "all" || calls(q, "top") || calls(q, "bottom") || read * most <= MOST_POINTS) return usual;
  // Only the server knows how many series a grouping or a threshold leaves.
  const isKnown = split === "each" && !calls(q, "above") && !calls(q, "below");
  const given = isKnown ? read : (await api.query(q, divide(span, 1, reach), signal)).series.length;
  const coarse = divide(span, Math.max(2, MOST_POINTS / given), reach);
  return coarse.step > usual.step ? { ...coarse, isCoarse: true } : usual;
}

/**
 * The span to draw: the one asked for, unless the pipeline chose its own or only coarser windows remain.
 * @param {Span} span
 * @param {api.Series[]} series
 */
export function covering(span, series) {
  return {
    start: least([span.start, ...series.map(({ points }) => points[0].start)]),
    end: greatest([span.end, ...series.map(({ points }) => points[points.length - 1].end)]),
  };
}

/**
 * What a source matches, if it is a plain one.
 * @param {string} text
 * @param {AbortSignal} signal
 * @returns {Promise<Matches | undefined>}
 */
export async function matches(text, signal) {
  const source = readSource(text);
  if (!source) return undefined;
  const filter = { match: source.pattern, type: /type\s*=\s*"(\w+)"/.exec(source.options.join())?.[1] };
  const found = await api.optional(Promise.all([api.names(filter, signal), api.tags({ ...filter, limit: MOST_TAG_VALUES }, signal)]));
  return found && { series: found[0].series, types: found[0].names.map(({ type }) => type), filter, tags: found[1].tags };
}

/**
 * Gives each point of a gauge its bucket's minimum and maximum as bounds, so that zooming out hides no spike.
 * @param {api.Series[]} series
 * @param {string} source
 * @param {Buckets} buckets
 * @param {AbortSignal} signal
 * @returns {Promise<api.Series[]>}
 */
export async function withExtremes(series, source, buckets, signal) {
  const [lows, highs] = await Promise.all(
    ["min", "max"].map(async (stat) => {
      const answer = await api.optional(api.query(`${stat}(${source})`, buckets, signal));
      return new Map(answer?.series.flatMap((one) => one.points.map(({ start, value }) => [start + identity(one), value])));
    }),
  );
  return series.map((one) => {
    const name = identity(one);
    const points = one.points.map((point) => ({ ...point, lower: lows.get(point.start + name), upper: highs.get(point.start + name) }));
    return { ...one, points };
  });
}

/**
 * @param {string} source
 * @param {import("./summary.js").Summary} summary
 * @param {Buckets} buckets
 * @param {AbortSignal} signal
 */
export async function histogram(source, { quantiles, percentiles }, buckets, signal) {
  const bins = chooseBins(quantiles, percentiles[0].unit);
  const q = `histogram(combine(${source}), ${innerEdges(bins).join(", ")})`;
  const { series } = await api.query(q, buckets, signal);
  return { bins, columns: toColumns(series, bins, buckets.step) };
}

/**
 * The span of all that a source has stored, if it has anything.
 * @param {string} source
 * @param {AbortSignal} signal
 */
export async function extent(source, signal) {
  const answer = await api.optional(api.query(`count(coalesce(combine(${source})))`, {}, signal));
  return answer?.series.length ? covering(answer.series[0].points[0], answer.series) : undefined;
}
