// Lines over time with their bands, and the legend that hides them.

import { fittingAxis, timeAxis, withUnit } from "./axis.js";
import { byId, fill, html, roam, svg } from "./dom.js";
import * as format from "./format.js";
import { Plot, box } from "./plot.js";
import { amend, current, watch } from "./state.js";
import { now } from "./time.js";

/** @typedef {import("./lines.js").Line} Line */
/** @typedef {import("./api.js").Point} Point */
/** @typedef {import("./plot.js").Frame} Frame */
/** @typedef {import("./time.js").Span} Span */
/** @typedef {{lines: Line[], span: Span, events: import("./api.js").StoredEvent[]}} Chart */

/** With more lines than this, bands would hide them. */
const MOST_BANDS = 8;
const ROWS_IN_TIP = 10;

const plot = new Plot(byId("chart"));
const legend = byId("legend");
/** @type {Chart | undefined} */
let shown;

roam(legend);
watch(["scale", "hide"], () => shown && showLines(shown));

/** @param {Chart} chart */
export function showLines(chart) {
  shown = chart;
  const { scale, hide } = current();
  const hidden = new Set(hide.split("\n"));
  const chosen = chart.lines.filter(({ label }) => !hidden.has(label));
  const lines = chosen.length > 0 ? chosen : chart.lines;
  const hasBands = lines.length <= MOST_BANDS;
  const points = lines.flatMap((line) => line.points);
  const values = points.flatMap((point) => (hasBands ? bounds(point) : point.value));
  const stops = [...new Map(points.map((point) => [point.start, point])).values()];
  stops.sort((a, b) => a.start - b.start);
  const units = new Set(lines.map(({ unit }) => unit));
  const y = withUnit(fittingAxis(values, scale === "log"), units.size === 1 ? lines[0].unit : undefined);
  plot.show({
    x: timeAxis(chart.span),
    y,
    stops,
    events: chart.events,
    draw: (frame) => lines.map((line) => drawLine(line, hasBands, frame)),
    read: (index, level, frame) => read(lines, stops[index], level === undefined ? level : y.value(level), frame),
  });
  fill(legend, ...chart.lines.map((line, index) => legendItem(line, index, chart.lines, lines)));
}

/** @param {Point} point */
function bounds({ value, lower, upper }) {
  return [lower ?? value, upper ?? value];
}

/**
 * The pixels that a run passes through. A level holds until the next point; a lone point spans its window.
 * @param {Point[]} run
 * @param {boolean} isLevel
 * @param {(point: Point) => number} height
 * @param {Frame} frame
 */
function trace(run, isLevel, height, { x, y }) {
  return run.flatMap((point, index) => {
    const { start, end } = point;
    const times = isLevel || run.length === 1 ? [start, run[index + 1]?.start ?? end] : [(start + end) / 2];
    return times.map((time) => `${x(time)} ${y(height(point))}`);
  });
}

/**
 * @param {Line} line
 * @param {boolean} hasBand
 * @param {Frame} frame
 */
export function drawLine({ label, colour, shape, points, runs, isEarlier }, hasBand, frame) {
  const group = svg("g", { class: `series ${colour}`, "data-label": label });
  /** @type {(kind: string, pieces: string[]) => void} */
  const add = (kind, pieces) => group.append(svg("path", { class: kind, d: pieces.join("") }));
  /** @type {(run: Point[], height?: (point: Point) => number) => string[]} */
  const along = (run, height = ({ value }) => value) => trace(run, shape === "level", height, frame);
  /** @type {(edges: (point: Point) => number[]) => string[]} */
  const between = (edges) =>
    runs.map((run) => {
      const [lower, upper] = [0, 1].map((side) => along(run, (point) => edges(point)[side]));
      return `M${[...upper, ...lower.reverse()].join("L")}z`;
    });

  if (isEarlier) {
    add("line", runs.map((run) => `M${along(run).join("L")}`));
    return group;
  }
  if (shape === "bars") {
    add("bars", points.map((point) => box(frame, point, frame.y(point.value), frame.y(0))));
    return group;
  }
  if (shape === "area") add("area", between(({ value }) => [0, value]));
  if (hasBand && points.some((point) => bounds(point)[0] !== bounds(point)[1])) add("band", between(bounds));
  // The bucket that is still filling would look like a sudden fall.
  const last = runs[runs.length - 1];
  const isFilling = shape !== "level" && last.length > 2 && last[last.length - 1].end > now();
  add("line", runs.map((run) => `M${along(isFilling && run === last ? run.slice(0, -1) : run).join("L")}`));
  if (isFilling) add("line filling", [`M${along(last.slice(-2)).join("L")}`]);
  const lone = runs.filter((run) => run.length === 1);
  add("dots", lone.map(([{ start, end, value }]) => `M${frame.x((start + end) / 2)} ${frame.y(value)}h0`));
  return group;
}

/**
 * The values at a stop. Of many, those nearest to the pointer are listed.
 * @param {Line[]} lines
 * @param {Span} stop
 * @param {number | undefined} pointedAt
 * @param {Frame} frame
 */
function read(lines, stop, pointedAt, { x, y }) {
  const rows = lines.flatMap((line) => {
    const point = line.points.findLast(({ start }) => start <= stop.start);
    return point && (point.end > stop.start || line.shape === "level") ? [{ line, point }] : [];
  });
  /** @param {{point: Point}} row */
  const distance = ({ point }) => Math.abs(y(point.value) - y(pointedAt ?? Infinity));
  const nearest = rows.toSorted((a, b) => distance(a) - distance(b)).slice(0, ROWS_IN_TIP);
  const listed = nearest.toSorted((a, b) => b.point.value - a.point.value);
  const table = listed.map((row) =>
    html(
      "tr",
      { class: row === nearest[0] && rows.length > 1 && pointedAt !== undefined ? "nearest" : undefined },
      html("th", { class: `keyed ${row.line.colour}` }, row.line.label),
      html("td", {}, format.quantity(row.point.value, row.line.unit)),
      html("td", { class: "bounds" }, describeBounds(row.point, row.line.unit)),
    ),
  );
  const counts = new Set(rows.map(({ point }) => point.count));
  const notes = [
    rows.length > listed.length && format.counted(rows.length - listed.length, "more line"),
    counts.size === 1 && format.counted([...counts][0], "value"),
    stop.end > now() && "still filling",
  ];
  const cx = x((stop.start + stop.end) / 2);
  return {
    marks: listed.map(({ line, point }) => svg("circle", { class: `dot ${line.colour}`, cx, cy: y(point.value), r: 4 })),
    tip: [
      html("header", {}, format.period(stop)),
      html("table", {}, ...table),
      html("footer", {}, notes.filter(Boolean).join(" · ")),
    ],
  };
}

/**
 * A point's bounds, or nothing if it has none or is exact.
 * @param {Point} point
 * @param {string} [unit]
 */
export function describeBounds(point, unit) {
  const [lower, upper] = bounds(point);
  return lower === upper ? "" : `${format.quantity(lower, unit)} – ${format.quantity(upper, unit)}`;
}

/**
 * A click shows one line alone, or all again. With Shift it hides or shows just that line.
 * @param {Line} line
 * @param {number} index
 * @param {Line[]} all
 * @param {Line[]} visible
 */
function legendItem(line, index, all, visible) {
  /** @param {boolean} isOn */
  const spotlight = (isOn) => () => {
    for (const group of plot.host.querySelectorAll(".series")) {
      group.classList.toggle("faded", isOn && visible.includes(line) && group.getAttribute("data-label") !== line.label);
    }
  };
  const button = html(
    "button",
    {
      type: "button",
      class: `keyed ${line.colour}`,
      title: `${line.label}\nClick to show it alone, Shift-click to hide it`,
      tabindex: index === 0 ? 0 : -1,
      "aria-pressed": String(visible.includes(line)),
      "data-key": line.label,
      pointerenter: spotlight(true),
      pointerleave: spotlight(false),
    },
    line.label,
  );
  button.addEventListener("click", ({ shiftKey }) => {
    const isAlone = visible.length === 1 && visible[0] === line;
    const hidden = all.filter((other) => (shiftKey ? visible.includes(other) === (other === line) : !isAlone && other !== line));
    amend({ hide: hidden.map(({ label }) => label).join("\n") });
  });
  return button;
}
