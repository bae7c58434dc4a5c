// The explore view: loads the pipeline, shows the outcome, and keeps it fresh.

import * as api from "./api.js";
import { showControls } from "./controls.js";
import { showDistribution } from "./distribution.js";
import { byId, fill, html, update } from "./dom.js";
import { showFault, startEditor } from "./editor.js";
import { showEvents } from "./event-list.js";
import * as format from "./format.js";
import { showHeatmap } from "./heatmap.js";
import { showLines } from "./line-chart.js";
import { MOST_LINES, toLines, withLabels } from "./lines.js";
import * as load from "./load.js";
import { monitor, onPoll, poll } from "./monitor.js";
import { calls, literal, patterns, readRecipe, unmerged } from "./pipeline.js";
import { current, link, showing, watch } from "./state.js";
import { showSummary, summarise } from "./summary.js";
import { showTable } from "./table.js";
import { parseDuration, resolve, zoomTo } from "./time.js";

/** @typedef {import("./time.js").Span} Span */

const PIXELS_PER_POINT = 4;
const PIXELS_PER_COLUMN = 5;
const MOST_NAMES = 500;

const results = byId("results");
/** When the view is next refreshed, in the milliseconds of `Date.now`. */
let dueAt = Infinity;

const reload = api.latestOnly(async (signal) => {
  const { view, q, from, to, compare } = current();
  dueAt = Infinity;
  if (view === "status" || view === "changes") return;
  const span = resolve({ from, to });
  if (!q) showControls();
  else if (typeof span === "string") showNotice("That range cannot be shown", span);
  else {
    const startedAt = Date.now();
    const offset = parseDuration(compare) || 0;
    const buckets = await load.bucketsFor(q, span, Math.max(120, chartWidth() / PIXELS_PER_POINT), offset, signal);
    await show(q, span, buckets, offset, signal);
    // A slow query is repeated less often, so that an open tab is never much of the server's load.
    const pause = Math.max(Math.min(60, Math.max(4, buckets.step / 6)) * 1000, 10 * (Date.now() - startedAt));
    if (to === "now") dueAt = Date.now() + pause;
  }
  results.ariaBusy = "false";
}, fail);

export function startExplore() {
  const start = () => {
    results.ariaBusy = "true";
    reload();
  };
  startEditor(start);
  watch(["view", "q", "from", "to", "compare"], start);
  onPoll((hasRecovered) => {
    if (!monitor.failure && (hasRecovered || Date.now() >= dueAt)) reload();
  });
}

/** The part of the state that decides what the server is asked. */
function question() {
  return link({ search: "", scale: "linear", hide: "", sort: "" });
}

function chartWidth() {
  return byId("chart").clientWidth || results.clientWidth * 0.7;
}

/**
 * @param {string} q
 * @param {Span} asked
 * @param {load.Buckets & {isCoarse?: boolean}} buckets
 * @param {number} offset How many seconds earlier the lines to compare with are, or 0 for none.
 * @param {AbortSignal} signal
 */
async function show(q, asked, buckets, offset, signal) {
  const { source } = readRecipe(q);
  const { start, end, step } = buckets;
  const [answer, earlier, matches, happenings = { events: [], truncated: false }] = await Promise.all([
    api.query(q, buckets, signal),
    offset > 0 && end > offset ? api.query(q, { start: Math.max(0, start - offset), end: end - offset, step }, signal) : undefined,
    load.matches(source, signal),
    api.optional(api.events(buckets, signal)),
  ]);
  const types = new Set(answer.series.length > 0 ? answer.series.map(({ type }) => type) : matches?.types);
  const type = source && types.size === 1 ? [...types][0] : undefined;
  if (byId("pipeline").ariaInvalid === "true") showFault();
  showControls(type, matches);
  if (answer.names || answer.series.length === 0) {
    const notes = (answer.warnings ?? []).map((text) => html("p", { class: "warnings" }, text));
    const read = unmerged(source) || patterns(q).map((pattern) => `fetch("${pattern}")`).join(", ");
    return answer.names ? showNames(answer.names, notes) : showAbsence(await load.extent(read, signal), asked, notes);
  }

  const whole = type ? unmerged(source) : "";
  const isLevel = type === "gauge" && answer.series.length === 1 && ["last", "mean"].includes(answer.series[0].stat);
  const series = isLevel ? await load.withExtremes(answer.series, source, buckets, signal) : answer.series;
  const span = load.covering(buckets, series);
  const shows = type && whole ? type : "mixed";
  if (results.dataset.shows !== shows) fill(byId("summary"));
  results.dataset.shows = shows;
  results.dataset.query = question();
  const labelled = withLabels(series, earlier?.series ?? [], current().compare);
  const lines = toLines(labelled, step, offset);
  showLines({ lines, span, events: happenings.events });
  showTable(labelled, lines, source !== "" && !calls(source, "rolling"));
  byId("save-points").setAttribute("href", api.address("query", { q, from: start, to: end, step, format: "csv" }));
  showEvents(happenings);
  showCaption(series, step, isLevel);
  const warnings = [
    series.length > MOST_LINES && `Showing the highest ${MOST_LINES} of ${format.number(series.length)} lines${buckets.isCoarse ? ", in longer buckets" : ""}. Narrow the pattern, or use combine or top.`,
    offset > 0 && !earlier?.series.length && `There is no data ${current().compare} earlier to compare with.`,
    ...(answer.warnings ?? []),
  ];
  update(byId("warnings"), ...warnings.map((text) => text && html("p", {}, text)));
  try {
    if (type && whole) await showWholeRange(whole, type, asked, span, happenings.events, signal);
  } catch (error) {
    if (!(error instanceof api.ApiError) || error.status === 0) throw error;
    results.dataset.shows = "mixed";
    byId("warnings").append(html("p", {}, `The whole range cannot be summed up: ${error.message}`));
  }
}

/**
 * @param {string} source
 * @param {api.MetricType} type
 * @param {Span} asked
 * @param {Span} span
 * @param {api.StoredEvent[]} events
 * @param {AbortSignal} signal
 */
async function showWholeRange(source, type, asked, span, events, signal) {
  const buckets = load.divide(asked, Math.max(60, chartWidth() / PIXELS_PER_COLUMN));
  const summary = await summarise(source, type, buckets, signal);
  showSummary(summary);
  if (summary.quantiles.length === 0) return;
  const { bins, columns } = await load.histogram(source, summary, buckets, signal);
  showHeatmap(bins, columns, span, events);
  showDistribution(bins, columns, summary.percentiles);
}

/**
 * @param {api.Series[]} series
 * @param {number} step
 * @param {boolean} isLevel
 */
function showCaption(series, step, isLevel) {
  const lengths = series[0].points.map(({ start, end }) => end - start);
  const hasBand = byId("chart").querySelector(".band") !== null;
  const parts = [
    lengths.every((length) => length <= step) && `${format.duration(step)} buckets`,
    hasBand && (isLevel ? "band: min to max" : "bands: error bounds"),
  ];
  update(byId("caption"), parts.filter(Boolean).join(" · "));
}

/**
 * @param {string} title
 * @param {import("./dom.js").Child[]} children
 */
function showNotice(title, ...children) {
  results.dataset.shows = "notice";
  update(byId("notice"), html("h2", {}, title), ...children.map((child) => (typeof child === "string" ? html("p", {}, child) : child)));
}

/**
 * @param {string[]} names
 * @param {import("./dom.js").Child[]} notes The server's warnings.
 */
function showNames(names, notes) {
  const items = names
    .slice(0, MOST_NAMES)
    .map((name) => html("li", {}, html("a", { href: link(showing(`fetch("${literal(name)}")`)) }, name)));
  showNotice(format.counted(names.length, "name"), ...notes, names.length > MOST_NAMES && `These are the first ${MOST_NAMES}.`, html("ul", {}, ...items));
}

/**
 * @param {Span | undefined} stored
 * @param {Span} asked
 * @param {import("./dom.js").Child[]} notes The server's warnings.
 */
function showAbsence(stored, asked, notes) {
  if (!stored) return showNotice("No series matches", ...notes, "In a pattern, * stays between two dots and ** crosses them.");
  if (stored.start >= asked.start && stored.end <= asked.end) return showNotice("Nothing passes this pipeline", ...notes, "Its series have data in this range, but none is left at the end.");
  const margin = (stored.end - stored.start) / 20 + 60;
  const click = () => zoomTo({ start: stored.start - margin, end: stored.end + margin });
  showNotice("No data in this range", ...notes, `These series have data for ${format.period(stored)}.`, html("button", { type: "button", class: "primary", click }, "Show that range"));
}

/** @param {api.ApiError} error */
function fail(error) {
  results.ariaBusy = "false";
  const isQueryAtFault = error.status >= 400 && error.status < 500 && ![401, 403, 408, 429].includes(error.status);
  if (isQueryAtFault) {
    showControls();
    showFault(error);
    return showNotice("The pipeline did not run", "Correct it above and press Enter, or go back.");
  }
  dueAt = Date.now() + 5000;
  if (error.status === 0 && !monitor.failure) poll();
  // The charts stay up while the server is down, so long as they answer what the URL asks.
  const isCurrent = results.dataset.query === question();
  if (error.status !== 0 || !isCurrent) showNotice("No answer", `${error.message} The page will try again.`);
}
