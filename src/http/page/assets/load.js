// Asks the server for everything that the charts of one pipeline need.

import * as api from "./api.js";
import { greatest, least } from "./axis.js";
import { chooseBins, innerEdges, toColumns } from "./bins.js";
import { identity } from "./lines.js";
import { monitor } from "./monitor.js";
import { readSource } from "./pipeline.js";
import { align, resolutionAt, roundStep } from "./time.js";

/** @typedef {import("./time.js").Span} Span */
/** @typedef {Span & {step: number}} Buckets */

/**
 * Divides a span into at most `most` buckets. The server merges the sketches in each.
 * @param {Span} span
 * @param {number} most
 * @returns {Buckets}
 */
export function divide(span, most) {
  const resolution = resolutionAt(monitor.status?.store?.retention ?? "10s", span.start);
  const step = roundStep((span.end - span.start - 1) / most, resolution);
  return { ...align(span, step), step };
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
 * The series that a source matches, if it is a plain one.
 * @param {string} text
 * @param {AbortSignal} signal
 */
export async function matches(text, signal) {
  const source = readSource(text);
  const type = /type\s*=\s*"(\w+)"/.exec(source?.options.join() ?? "")?.[1];
  return source && api.optional(api.series({ match: source.pattern, type }, signal));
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
 * @param {number[]} quantiles
 * @param {Buckets} buckets
 * @param {AbortSignal} signal
 */
export async function histogram(source, quantiles, buckets, signal) {
  const bins = chooseBins(quantiles);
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
