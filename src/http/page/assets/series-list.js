// The search box, and the list of names that it finds.

import * as api from "./api.js";
import { byId, fill, html, roam, update } from "./dom.js";
import * as format from "./format.js";
import { tagTexts } from "./lines.js";
import { onPoll } from "./monitor.js";
import { clauses, literal, readRecipe, readSource, readable, usualPipeline } from "./pipeline.js";
import { amend, current, link, showing, watch } from "./state.js";
import { showWelcome } from "./welcome.js";

/** @typedef {{label: string, detail?: string, pattern: string, type?: api.MetricType, count: number}} Entry */

const MOST_SERIES = 2000;
const MOST_ENTRIES = 300;
const TYPING_PAUSE_MS = 120;
const REFRESH_MS = 30_000;

const input = byId("search", HTMLInputElement);
const list = byId("series");
const note = byId("series-note");
/** @type {Entry[]} */
let entries = [];
let loadedAt = 0;

const load = api.latestOnly(
  async (signal) => {
    const search = current().search.trim();
    const isPattern = /[*?{[;]/.test(search);
    const filter = isPattern ? { match: search } : { contains: search || undefined };
    const listing = await api.series({ ...filter, limit: MOST_SERIES }, signal);
    const byTag = isPattern ? search.includes(";") : undefined;
    const named = group(listing, (name) => byTag ?? !name.toLowerCase().includes(search.toLowerCase()));
    const others = listing.truncated && !byTag ? await otherNames(search, isPattern, named, signal) : [];
    const all = [...(isPattern ? allMatches(search, listing) : []), ...named, ...others];
    entries = all.slice(0, MOST_ENTRIES);
    loadedAt = Date.now();
    const isCut = listing.truncated || all.length > entries.length;
    const total = `${format.counted(listing.total, "series")}${isCut ? " · search to see the rest" : ""}`;
    update(note, listing.total > 0 ? total : search ? "Nothing matches." : "No series yet.");
    showWelcome(listing.total > 0 || search !== "");
    render();
  },
  (error) => {
    if (error.status !== 0) entries = [];
    update(note, error.message);
    render();
  },
);

export function startSeriesList() {
  let typing = 0;
  const commit = () => {
    clearTimeout(typing);
    amend({ search: input.value });
  };
  let loading = Promise.resolve();
  watch(["search"], ({ search }) => {
    input.value = search;
    loading = load();
  });
  watch(["q", "from", "to", "scale"], render);
  onPoll((hasRecovered) => {
    if (hasRecovered || entries.length === 0 || Date.now() - loadedAt > REFRESH_MS) loading = load();
  });
  roam(list);
  input.addEventListener("input", () => {
    clearTimeout(typing);
    typing = setTimeout(commit, TYPING_PAUSE_MS);
  });
  input.addEventListener("keydown", async (event) => {
    if (event.key !== "ArrowDown" && event.key !== "Enter") return;
    event.preventDefault();
    commit();
    await loading;
    const first = list.querySelector("a");
    first?.focus();
    if (event.key === "Enter") first?.click();
  });
}

/**
 * One entry for each name and type, or for each series where the search picked it by its tags.
 * @param {api.Listing} listing
 * @param {(name: string) => boolean} isPickedByTag
 */
function group(listing, isPickedByTag) {
  /** @type {Map<string, Entry>} */
  const groups = new Map();
  for (const series of listing.series) {
    const { name, type, selector } = series;
    const [pattern, detail] = isPickedByTag(name) ? [selector, tagTexts(series).join(" ")] : [literal(name)];
    const count = (groups.get(type + pattern)?.count ?? 0) + 1;
    groups.set(type + pattern, { label: name, detail, pattern, type, count });
  }
  return [...groups.values()];
}

/**
 * One name with thousands of series can fill the listing. The names behind it still deserve a place.
 * @param {string} search
 * @param {boolean} isPattern
 * @param {Entry[]} known
 * @param {AbortSignal} signal
 * @returns {Promise<Entry[]>}
 */
async function otherNames(search, isPattern, known, signal) {
  if (known.length >= MOST_ENTRIES) return [];
  const pattern = isPattern ? search : search ? `**${literal(search)}**` : "**";
  const answer = await api.optional(api.query(`search("${pattern}")`, {}, signal));
  const labels = new Set(known.map(({ label }) => label));
  const names = (answer?.names ?? []).filter((name) => !labels.has(name));
  return names.map((label) => ({ label, pattern: literal(label), count: 0 }));
}

/**
 * An entry for all that a pattern matches, for each type of which it matches several.
 * @param {string} search
 * @param {api.Listing} listing
 * @returns {Entry[]}
 */
function allMatches(search, { series }) {
  const pattern = search.replace(/\\[^]|"/g, (text) => (text === '"' ? '\\"' : text));
  return [...new Set(series.map(({ type }) => type))]
    .map((type) => {
      const count = series.filter((one) => one.type === type).length;
      return { label: search, detail: `all ${type}s that match`, pattern, type, count };
    })
    .filter(({ count }) => count > 1);
}

function render() {
  const source = readSource(readRecipe(current().q).source);
  /** @param {Entry} entry */
  const isShown = ({ pattern, type }) =>
    source !== undefined &&
    [source.pattern, clauses(source.pattern)[0]].includes(pattern) &&
    source.options.every((option) => !type || !option.startsWith("type") || option.includes(type));
  const shown = entries.findIndex(isShown);
  const items = entries.map(({ label, detail, pattern, type, count }, index) => {
    const q = type ? usualPipeline(pattern, type, count) : `combine(fetch("${pattern}"))`;
    const attributes = {
      href: link(showing(q)),
      title: readable(pattern),
      tabindex: index === Math.max(0, shown) ? 0 : -1,
      "aria-current": index === shown ? "true" : undefined,
      "data-key": type + pattern,
    };
    const name = html("span", { class: "name" }, ...breakable(label), detail && html("small", {}, detail));
    const size = count > 1 && html("span", { class: "size" }, `×${format.number(count)}`);
    return html("li", {}, html("a", attributes, name, size, html("span", { class: "type" }, type)));
  });
  fill(list, ...items);
}

/**
 * Lets a long name wrap after its dots.
 * @param {string} name
 */
function breakable(name) {
  return name.split(/(?<=\.)/).flatMap((part) => [part, html("wbr")]);
}
