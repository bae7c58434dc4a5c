// The view of what changed: the range against a baseline, for the chosen series and then for all others.

import * as api from "./api.js";
import { headline, movement, pipelineLink, subject } from "./change.js";
import { byId, fill, html, toggle } from "./dom.js";
import * as format from "./format.js";
import { isSmallStore, onPoll } from "./monitor.js";
import { showOverlay } from "./overlay.js";
import { current, go, watch } from "./state.js";
import { resolve } from "./time.js";

const BASELINES = { "": "Just before", "1d": "A day earlier", "1w": "A week earlier" };
const FIGURES = { p50: "p50", p99: "p99", mean: "Mean", sum: "Total", unique: "Unique", rate: "Per second", count: "Count" };
const MOST_CHANGES = 12;

const view = byId("changes");
const input = byId("match", HTMLInputElement);

const reload = api.latestOnly(
  async (signal) => {
    const { from, to, match, baseline } = current();
    if (current().view !== "changes") return;
    view.ariaBusy = "true";
    const span = resolve({ from, to });
    if (typeof span === "string") throw new api.ApiError(span, 400);
    /** @param {string} series */
    const ask = (series) => api.diff({ series, baseline, limit: MOST_CHANGES }, span, signal);
    const chosen = await ask(match);
    showPeriods(chosen);
    fill(byId("change-warnings"), ...(chosen.warnings ?? []).map((text) => html("p", {}, text)));
    fill(byId("elsewhere"));
    await showCards(byId("chosen"), chosen, signal);
    const everything = match && isSmallStore() ? await api.optional(ask("")) : undefined;
    const changes = everything?.changes.filter((change) => !chosen.changes.some((known) => isSame(known, change))) ?? [];
    if (everything && changes.length > 0) await showCards(byId("elsewhere"), { ...everything, changes }, signal, "In other series");
    view.ariaBusy = "false";
  },
  (error) => {
    view.ariaBusy = "false";
    for (const id of ["periods", "change-warnings", "elsewhere"]) fill(byId(id));
    fill(byId("chosen"), notice("No comparison", error.message));
  },
);

export function startChanges() {
  watch(["match", "baseline"], ({ match, baseline }) => {
    input.value = match;
    const offered = Object.entries(baseline in BASELINES ? BASELINES : { ...BASELINES, [baseline]: `${baseline} earlier` });
    fill(byId("baselines"), ...offered.map(([length, label]) => toggle(label, length === baseline, () => go({ baseline: length }))));
  });
  watch(["view", "match", "baseline", "from", "to"], reload);
  onPoll((hasRecovered) => hasRecovered && reload());
  byId("match-form").addEventListener("submit", (event) => {
    event.preventDefault();
    if (input.value.trim() === current().match) reload();
    else go({ match: input.value.trim() });
  });
}

/**
 * @param {api.Change} one
 * @param {api.Change} other
 */
function isSame(one, other) {
  return /** @type {const} */ (["name", "type", "tag", "value"]).every((part) => one[part] === other[part]);
}

/** @param {api.Diff} diff */
function showPeriods(diff) {
  const periods = /** @type {const} */ (["before", "after"]).map((side) =>
    html("span", { class: `keyed ${side}` }, format.period({ start: diff[side].from, end: diff[side].to })),
  );
  fill(byId("periods"), ...periods, html("span", {}, `${format.counted(diff.candidates, "candidate")} in ${format.counted(diff.series, "series")}`));
}

/**
 * @param {string} title
 * @param {string} text
 */
function notice(title, text) {
  return html("section", { class: "notice card", role: "status" }, html("h2", {}, title), html("p", {}, text));
}

/**
 * @param {HTMLElement} host
 * @param {api.Diff} diff
 * @param {AbortSignal} signal
 * @param {string} [title]
 */
async function showCards(host, diff, signal, title) {
  if (diff.series === 0) return fill(host, notice("Nothing to compare", "These series have no data in either range."));
  if (diff.changes.length === 0) return fill(host, notice("Nothing changed", "Chance, or the sketches’ error, could explain every difference."));
  const plots = diff.changes.map(() => html("div", { class: "plot", tabindex: 0, role: "application", "aria-label": "Before and after. Arrow keys move the cursor." }));
  fill(
    host,
    title && html("h2", {}, title),
    ...diff.changes.map((change, index) => card(change, diff, plots[index])),
    diff.truncated && html("p", { class: "muted" }, "There are smaller changes too. Narrow the pattern to see them."),
  );
  await Promise.all(diff.changes.map((change, index) => showOverlay(plots[index], change, diff, signal)));
}

/**
 * @param {api.Change} change
 * @param {api.Diff} diff
 * @param {HTMLElement} plot
 */
function card(change, diff, plot) {
  const { words, by, figure: telling } = headline(change);
  const hasFigure = (/** @type {string} */ figure) => figure in change.before && (figure !== "count" || figure === telling || !("rate" in change.before));
  const rows = Object.entries(FIGURES).filter(([figure]) => hasFigure(figure)).map(([figure, label]) => {
    const { before, after, by } = movement(change, figure);
    return html("tr", { class: figure === telling ? "telling" : undefined }, html("th", { scope: "row" }, label), ...[before, after, by].map((text) => html("td", {}, text)));
  });
  const headings = html("tr", {}, html("td"), html("th", { class: "keyed before" }, "Before"), html("th", { class: "keyed after" }, "After"), html("td"));
  const href = pipelineLink(change, diff, current().baseline);
  return html(
    "article",
    { class: "card change" },
    html(
      "div",
      {},
      html("h3", {}, html("a", { href, title: change.query }, ...subject(change))),
      html("p", { class: "verdict" }, `${words} ${by}`, html("small", {}, `${change.type} · score ${change.score.toFixed(2)}`)),
      html("table", {}, headings, ...rows),
    ),
    plot,
  );
}
