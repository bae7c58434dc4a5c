// How many values fell in each bin, over time.

import { greatest, timeAxis } from "./axis.js";
import { total } from "./bins.js";
import { byId, fill, html, svg } from "./dom.js";
import * as format from "./format.js";
import { Plot, box } from "./plot.js";

const SHADES = 12;

const plot = new Plot(byId("heatmap"));

/**
 * @param {import("./bins.js").Bins} bins
 * @param {import("./bins.js").Column[]} columns
 * @param {import("./time.js").Span} span
 * @param {import("./api.js").StoredEvent[]} events
 */
export function showHeatmap(bins, columns, span, events) {
  const { edges, axis } = bins;
  const most = greatest(columns.flatMap(({ counts }) => counts));
  /** @type {(frame: import("./plot.js").Frame, column: import("./time.js").Span, bin: number) => string} */
  const cell = (frame, column, bin) => box(frame, column, frame.y(edges[bin + 1]), frame.y(edges[bin]));
  plot.show({
    x: timeAxis(span),
    y: axis,
    stops: columns,
    rows: edges.length - 1,
    events,
    // One path for each shade, rather than thousands of rectangles.
    draw(frame) {
      const paths = Array(SHADES).fill("");
      for (const column of columns) {
        column.counts.forEach((count, bin) => {
          if (count > 0) paths[shade(count, most)] += cell(frame, column, bin);
        });
      }
      return paths.map((d, index) => svg("path", { class: "cells", "fill-opacity": opacity(index), d }));
    },
    read(index, level, frame) {
      const column = columns[index];
      const value = axis.value(level ?? 0.5);
      const bin = Math.max(0, edges.slice(0, -1).findLastIndex((edge) => edge < value));
      return {
        marks: [svg("path", { class: "outline", d: cell(frame, column, bin) })],
        tip: [html("header", {}, format.period(column)), describeBin(bins, column.counts, bin)],
      };
    },
  });
  fill(byId("heatmap-most"), format.number(Math.round(most)));
}

/**
 * A root lifts the few slow values into sight beside the many quick ones.
 * @param {number} count
 * @param {number} most
 */
function shade(count, most) {
  return Math.min(SHADES - 1, Math.floor((count / most) ** 0.4 * SHADES));
}

/** @param {number} index */
function opacity(index) {
  return (0.12 + (0.88 * index) / (SHADES - 1)).toFixed(2);
}

/**
 * @param {import("./bins.js").Bins} bins
 * @param {number[]} counts
 * @param {number} bin
 */
export function describeBin({ edges, unit }, counts, bin) {
  const [low, high] = [edges[bin], edges[bin + 1]].map((edge) => format.quantity(edge, unit));
  /** @type {(label: string, count: number) => HTMLElement} */
  const row = (label, count) =>
    html(
      "tr",
      {},
      html("th", {}, label),
      html("td", {}, format.number(Math.round(count))),
      html("td", { class: "bounds" }, format.percent(count / (total(counts) || 1))),
    );
  return html(
    "table",
    {},
    row(`above ${high}`, total(counts.slice(bin + 1))),
    row(bin === 0 ? `up to ${high}` : `${low} – ${high}`, counts[bin]),
  );
}
