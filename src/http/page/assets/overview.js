// What the page opens on: the busiest timers, what changed lately, and the latest events.

import * as api from "./api.js";
import { headline, pipelineLink, subject } from "./change.js";
import { byId, html, update } from "./dom.js";
import { eventItem } from "./event-list.js";
import * as format from "./format.js";
import { divide } from "./load.js";
import { isSmallStore, monitor, onPoll } from "./monitor.js";
import { literal, usualPipeline } from "./pipeline.js";
import { sparkline } from "./sparkline.js";
import { current, link, showing, watch } from "./state.js";
import { now, resolve } from "./time.js";

/** @typedef {import("./time.js").Span} Span */

const MOST_TIMERS = 8;
const MOST_CHANGES = 5;
const MOST_EVENTS = 5;
const EVENT_SECONDS = 86400;
const POINTS_IN_A_SPARKLINE = 60;
const REFRESH_MS = 30_000;
/** Grouping by every segment of the name merges a name's series. */
const ALL_SEGMENTS = Array.from({ length: 16 }, (_, index) => index).join();

const view = byId("overview");
/** When the view is next refreshed, in the milliseconds of `Date.now`. */
let dueAt = 0;

const reload = api.latestOnly(
  async (signal) => {
    const state = current();
    dueAt = Infinity;
    if (state.view !== "explore" || state.q) return;
    const span = resolve(state);
    if (typeof span === "string") throw new api.ApiError(span, 400);
    const startedAt = Date.now();
    const [timers] = await Promise.all([showTimers(span, signal), showChanges(span, signal), showEvents(span, signal)]);
    if (state.to === "now") dueAt = Date.now() + Math.max(timers > 0 ? REFRESH_MS : 0, 20 * (Date.now() - startedAt));
    view.ariaBusy = "false";
  },
  (error) => {
    view.ariaBusy = "false";
    dueAt = Date.now() + REFRESH_MS;
    if (error.status !== 0) update(byId("timers"), note(error.message));
  },
);

export function startOverview() {
  watch(["view", "q", "from", "to"], () => {
    view.ariaBusy = "true";
    reload();
  });
  onPoll((hasRecovered) => {
    if (!monitor.failure && (hasRecovered || Date.now() >= dueAt)) reload();
  });
}

/** @param {import("./dom.js").Child[]} children */
function note(...children) {
  return html("p", { class: "muted" }, ...children);
}

/**
 * Ranking the timers reads them all. On a large server the status stands in, which knows only the last minute.
 * @param {Span} span
 * @param {AbortSignal} signal
 */
async function busiestNames(span, signal) {
  if (!isSmallStore()) {
    const timers = monitor.status?.ingest.busiest.filter(({ type }) => type === "timer") ?? [];
    return [...new Set(timers.map(({ series }) => series.split(";")[0]))].slice(0, MOST_TIMERS);
  }
  const q = `top(${MOST_TIMERS}, count(coalesce(combine(fetch("**", type="timer"), by="${ALL_SEGMENTS}"))))`;
  return (await api.query(q, span, signal)).series.map(({ name }) => name);
}

/**
 * Gives how many it shows.
 * @param {Span} span
 * @param {AbortSignal} signal
 */
async function showTimers(span, signal) {
  const tiles = await Promise.all((await busiestNames(span, signal)).map((name) => tile(name, span, signal)));
  const shown = tiles.filter(Boolean);
  update(byId("timers"), ...shown, shown.length === 0 && note("No timer has data in this range. Choose a series from the list, or a longer range."));
  return shown.length;
}

/**
 * @param {string} name
 * @param {Span} span
 * @param {AbortSignal} signal
 */
async function tile(name, span, signal) {
  const source = `combine(fetch("${literal(name)}", type="timer"))`;
  const buckets = divide(span, POINTS_IN_A_SPARKLINE);
  const [{ series: whole }, { series: trend }] = await Promise.all([
    api.query(`quantile(coalesce(${source}), 0.5, 0.99)`, span, signal),
    api.query(`quantile(${source}, 0.99)`, buckets, signal),
  ]);
  if (whole.length < 2 || trend.length === 0) return undefined;
  const [median, tail] = whole.map(({ points, unit }) => format.quantity(points[0].value, unit));
  const points = trend[0].points.map(({ start, end, value }) => ({ along: ((start + end) / 2 - buckets.start) / (buckets.end - buckets.start), value }));
  return html(
    "a",
    { class: "card tile c2", href: link(showing(usualPipeline(literal(name), "timer", 2))), "data-key": name, title: name },
    html("h3", {}, name),
    html("p", { class: "value" }, tail, html("small", {}, " p99")),
    note(`p50 ${median} · ${format.counted(whole[0].points[0].count, "value")}`),
    sparkline(points),
  );
}

/**
 * @param {Span} span
 * @param {AbortSignal} signal
 */
async function showChanges(span, signal) {
  const host = byId("lately");
  byId("all-changes").setAttribute("href", link({ view: "changes", match: "", baseline: "" }));
  if (!isSmallStore()) return update(host, note("This server has too many series to compare them unasked."));
  const diff = await api.optional(api.diff({ limit: MOST_CHANGES }, span, signal));
  const items = (diff?.changes ?? []).map((change) => {
    const { words, before, after, by } = headline(change);
    const attributes = { href: diff && pipelineLink(change, diff, ""), "data-key": change.query };
    return html("li", {}, html("a", attributes, html("span", {}, ...subject(change)), html("small", {}, `${words} ${by} · ${before} → ${after}`)));
  });
  const otherwise = diff ? "Nothing, beyond what chance could explain." : "The comparison did not run.";
  update(host, items.length > 0 ? html("ul", { class: "links" }, ...items) : note(otherwise));
}

/**
 * @param {Span} span
 * @param {AbortSignal} signal
 */
async function showEvents(span, signal) {
  const end = Math.min(span.end, now() + 1);
  const found = await api.optional(api.events({ start: Math.max(0, Math.min(span.start, end - EVENT_SECONDS)), end }, signal));
  // The server gives the earliest, so a list that is cut short lacks the latest.
  const events = !found || found.truncated ? [] : found.events.slice(-MOST_EVENTS).toReversed();
  byId("recent-card").hidden = events.length === 0;
  update(byId("recent"), ...events.map((event) => eventItem(event, false)));
}
