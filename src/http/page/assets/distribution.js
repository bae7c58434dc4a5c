// How many values fell in each bin over the whole range, with the percentiles marked.

import { fittingAxis } from "./axis.js";
import { total } from "./bins.js";
import { byId, svg } from "./dom.js";
import { describeBin } from "./heatmap.js";
import { percentileColour } from "./lines.js";
import { Plot, box } from "./plot.js";

/** The pixels that a percentile's label needs. */
const LABEL_WIDTH = 30;

const plot = new Plot(byId("distribution"));

/**
 * @param {import("./bins.js").Bins} bins
 * @param {import("./bins.js").Column[]} columns
 * @param {import("./summary.js").Fact[]} percentiles
 */
export function showDistribution(bins, columns, percentiles) {
  const { edges, axis } = bins;
  const stops = edges.slice(1).map((end, bin) => ({ start: edges[bin], end }));
  const counts = stops.map((_, bin) => total(columns.map((column) => column.counts[bin])));
  /**
   * A bin with anything in it stays visible, since the tail is what people look for.
   * @type {(frame: import("./plot.js").Frame, bin: number) => string}
   */
  const bar = (frame, bin) => (counts[bin] > 0 ? box(frame, stops[bin], Math.min(frame.y(counts[bin]), frame.bottom - 2)) : "");
  plot.show({
    x: axis,
    y: fittingAxis(counts, false),
    stops,
    draw: (frame) => [
      svg("path", { class: "bars c0", d: stops.map((_, bin) => bar(frame, bin)).join("") }),
      ...markers(percentiles, frame),
    ],
    read: (bin, _, frame) => ({
      marks: [svg("path", { class: "selection", d: box(frame, stops[bin]) })],
      tip: [describeBin(bins, counts, bin)],
    }),
  });
}

/**
 * @param {import("./summary.js").Fact[]} percentiles Ascending.
 * @param {import("./plot.js").Frame} frame
 */
function markers(percentiles, frame) {
  let labelledAt = -Infinity;
  return percentiles.map(({ label, point }) => {
    const x = frame.x(point.value);
    const hasRoom = x - labelledAt >= LABEL_WIDTH;
    if (hasRoom) labelledAt = x;
    return svg(
      "g",
      { class: `marker ${percentileColour(label)}` },
      svg("path", { d: `M${x} ${frame.top}V${frame.bottom}` }),
      hasRoom && svg("text", { x, y: frame.top - 5, "text-anchor": "middle" }, label),
    );
  });
}
