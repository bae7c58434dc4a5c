// Chooses the bins of a histogram, and reads the answer into columns of counts.

import { linearAxis, logAxis, multiples, roundNumber, withUnit } from "./axis.js";
import { fillBucket } from "./lines.js";

/** @typedef {import("./time.js").Span} Span */
/** @typedef {{edges: number[], axis: import("./axis.js").Axis, unit?: string}} Bins A bin lies between two edges. */
/** @typedef {Span & {counts: number[]}} Column */

const MOST_BINS = 40;

/**
 * Edges come from a fixed grid, so they hold still while new data arrives.
 * @param {number[]} quantiles Ascending, from the minimum to the maximum.
 * @param {string} [unit]
 * @returns {Bins}
 */
export function chooseBins(quantiles, unit) {
  const [min, max] = [quantiles[0], quantiles[quantiles.length - 1]];
  const low = quantiles.find((value) => value > 0) ?? max;
  if (min >= 0 && max > 20 * low) {
    const [from, to] = [Math.log10(low), Math.log10(max)];
    const step = 1 / ([24, 16, 12, 10, 8, 6, 4, 2].find((count) => count * (to - from) <= MOST_BINS) ?? 1);
    const wide = step * Math.ceil((to - from) / step / MOST_BINS);
    const edges = multiples(from - wide, to + wide, wide).map((power) => Number((10 ** power).toPrecision(3)));
    return { edges, unit, axis: withUnit(logAxis(edges[0], edges[edges.length - 1]), unit) };
  }
  const isWhole = quantiles.every(Number.isInteger);
  const width = Math.max(max / MOST_BINS - min / MOST_BINS, Math.abs(max) * 1e-9) || 1;
  const step = roundNumber(min === max ? Math.abs(max) / 10 || 1 : Math.max(width, isWhole ? 1 : 0));
  const edges = multiples(min - step, max + step, step);
  return { edges, unit, axis: withUnit(linearAxis(edges[0], edges[edges.length - 1]), unit) };
}

/**
 * The arguments for `histogram`. Its first and last bins are open, so they take in any stragglers.
 * @param {Bins} bins
 */
export function innerEdges({ edges }) {
  return edges.length > 2 ? edges.slice(1, -1) : edges.slice(1);
}

/**
 * @param {import("./api.js").Series[]} answer One series for each bin, named by its upper edge.
 * @param {Bins} bins
 * @param {number} step
 * @returns {Column[]}
 */
export function toColumns(answer, { edges }, step) {
  /** @type {Map<number, Column>} */
  const columns = new Map();
  const length = edges.length - 1;
  for (const { stat, points } of answer) {
    const bin = stat === "bin_inf" ? length - 1 : edges.indexOf(Number(stat.slice("bin_".length))) - 1;
    for (const point of points) {
      const { start, end, value } = fillBucket(point, step);
      const column = columns.get(start) ?? { start, end, counts: Array(length).fill(0) };
      column.counts[bin] += value;
      columns.set(start, column);
    }
  }
  return [...columns.values()].sort((a, b) => a.start - b.start);
}

/** @param {number[]} counts */
export function total(counts) {
  return counts.reduce((sum, count) => sum + count, 0);
}
