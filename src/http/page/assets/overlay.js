// The two sides of a change in one small chart: a timer's distributions, or any other series over time.

import * as api from "./api.js";
import { fittingAxis, greatest, linearAxis, logAxis, timeAxis, withUnit } from "./axis.js";
import { html, svg } from "./dom.js";
import * as format from "./format.js";
import { moved, toLines } from "./lines.js";
import { drawLine } from "./line-chart.js";
import { divide } from "./load.js";
import { Plot, box } from "./plot.js";

const SIDES = /** @type {const} */ (["before", "after"]);
const MOST_BUCKETS = 60;

/**
 * @param {HTMLElement} host
 * @param {api.Change} change
 * @param {api.Diff} diff
 * @param {AbortSignal} signal
 */
export async function showOverlay(host, change, diff, signal) {
  const figure = change.histogram ? distributions(change, change.histogram) : await overTime(change, diff, signal);
  if (figure) new Plot(host).show(figure);
}

/**
 * @param {string} title
 * @param {string[]} texts One for each side.
 */
function tip(title, texts) {
  const rows = SIDES.map((side, index) => html("tr", {}, html("th", { class: `keyed ${side}` }, side), html("td", {}, texts[index])));
  return [html("header", {}, title), html("table", {}, ...rows)];
}

/**
 * The height is a share of the side's values, unless the change is in their number.
 * @param {api.Change} change
 * @param {api.Histogram} histogram
 * @returns {import("./plot.js").Figure}
 */
function distributions(change, { edges, ...shares }) {
  const unit = change.kind === "volume" ? "/s" : "share";
  const heights = SIDES.map((side) => shares[side].map((share) => share * (unit === "/s" ? (change[side].rate ?? 0) : 1)));
  const stops = edges.slice(1).map((end, bin) => ({ start: edges[bin], end }));
  const [low, high] = [edges[0], edges[edges.length - 1]];
  return {
    x: withUnit((low > 0 ? logAxis : linearAxis)(low, high), change.unit),
    y: withUnit(fittingAxis([greatest(heights.flat())], false), unit),
    stops,
    draw: ({ x, y, bottom }) =>
      SIDES.map((side, index) => {
        const d = `M${x(low)} ${bottom}${stops.map(({ end }, bin) => `V${y(heights[index][bin])}H${x(end)}`).join("")}V${bottom}`;
        return svg("g", { class: side }, ...(change[side].count ? ["band", "line"] : []).map((kind) => svg("path", { class: kind, d })));
      }),
    read: (bin, _, frame) => ({
      marks: [svg("path", { class: "selection", d: box(frame, stops[bin]) })],
      tip: tip([edges[bin], edges[bin + 1]].map((edge) => format.quantity(edge, change.unit)).join(" – "), heights.map((side) => format.quantity(side[bin], unit))),
    }),
  };
}

/**
 * @param {api.Change} change
 * @param {api.Diff} diff
 * @param {AbortSignal} signal
 * @returns {Promise<import("./plot.js").Figure | undefined>}
 */
async function overTime({ query }, diff, signal) {
  const span = { start: diff.after.from, end: diff.after.to };
  const { step } = divide(span, MOST_BUCKETS, span.start - diff.before.from);
  const sides = await Promise.all(
    SIDES.map(async (side) => {
      const answer = await api.optional(api.query(query, { start: diff[side].from, end: diff[side].to, step }, signal));
      const series = (answer?.series ?? []).map((one) => ({ ...one, label: side }));
      return toLines(series, step).map((line) => ({ ...moved(line, span.end - diff[side].to), colour: side }))[0];
    }),
  );
  const lines = sides.filter(Boolean);
  if (lines.length === 0) return undefined;
  const { unit, points: stops } = lines[lines.length - 1];
  return {
    x: timeAxis(span),
    y: withUnit(fittingAxis(lines.flatMap(({ points }) => points.map(({ value }) => value)), false), unit),
    stops,
    draw: (frame) => lines.map((line) => drawLine(line, false, frame)),
    read(index, _, frame) {
      const middle = (stops[index].start + stops[index].end) / 2;
      const values = sides.map((line) => line?.points.find(({ start, end }) => start <= middle && middle < end)?.value);
      return {
        marks: [svg("path", { class: "selection", d: box(frame, stops[index]) })],
        tip: tip(format.period(stops[index]), values.map((value) => format.quantity(value, unit))),
      };
    },
  };
}
