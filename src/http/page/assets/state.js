// The state of the page, all of which lives in the URL's query string.

import { patterns } from "./pipeline.js";

const DEFAULTS = {
  view: "explore",
  q: "",
  from: "-1h",
  to: "now",
  search: "",
  scale: "linear",
  /** The labels of hidden lines, one on each line of text. */
  hide: "",
  /** The table's column, with a minus for the highest first. */
  sort: "",
  /** How much earlier the lines are that the chart is compared with. */
  compare: "",
  /** The pattern of the series whose changes are shown, and how much earlier their baseline is. */
  match: "",
  baseline: "",
};

/** @typedef {typeof DEFAULTS} State */

export const KEYS = /** @type {(keyof State)[]} */ (Object.keys(DEFAULTS));

/** @type {((state: State, before?: State) => void)[]} */
const watchers = [];
let shown = current();

/** @returns {State} */
export function current() {
  const parameters = new URLSearchParams(location.search);
  const state = { ...DEFAULTS };
  for (const key of KEYS) state[key] = parameters.get(key) || DEFAULTS[key];
  return state;
}

/**
 * The relative URL of the present state after some changes.
 * @param {Partial<State>} changes
 */
export function link(changes) {
  const state = { ...current(), ...changes };
  const changed = KEYS.filter((key) => state[key] !== DEFAULTS[key]);
  return `?${new URLSearchParams(changed.map((key) => [key, state[key]]))}`;
}

/**
 * The changes that show a new pipeline.
 * @param {string} q
 * @returns {Partial<State>}
 */
export function showing(q) {
  return { view: "explore", q, hide: "" };
}

/**
 * The changes that ask what changed in the series that the pipeline reads, or in all if it has several patterns.
 * @returns {Partial<State>}
 */
export function askingWhatChanged() {
  const { view, q, compare } = current();
  const read = [...new Set(patterns(q))];
  return view === "changes" ? {} : { view: "changes", match: read.length === 1 ? read[0] : "", baseline: compare };
}

/**
 * Changes the state, as a step that Back undoes.
 * @param {Partial<State>} changes
 */
export function go(changes) {
  if (link(changes) !== link({})) history.pushState(null, "", link(changes));
  announce();
}

/**
 * Changes the state without adding to the history.
 * @param {Partial<State>} changes
 */
export function amend(changes) {
  history.replaceState(null, "", link(changes));
  announce();
}

/**
 * Calls `watcher` now, and whenever one of `keys` changes.
 * @param {(keyof State)[]} keys
 * @param {(state: State) => void} watcher
 */
export function watch(keys, watcher) {
  watchers.push((state, before) => {
    if (keys.some((key) => state[key] !== before?.[key])) watcher(state);
  });
  watcher(current());
}

function announce() {
  const before = shown;
  shown = current();
  for (const watcher of watchers) watcher(shown, before);
}

addEventListener("popstate", announce);

// Links to other states are real, so that they open in a new tab, but a plain click loads nothing.
addEventListener("click", (event) => {
  const anchor = event.target instanceof Element && event.target.closest("a[href^='?']");
  if (!anchor || event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return;
  event.preventDefault();
  go({ ...DEFAULTS, ...Object.fromEntries(new URLSearchParams(anchor.getAttribute("href") ?? "")) });
});
