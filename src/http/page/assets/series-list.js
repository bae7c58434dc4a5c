// The search box, and the list of names that it finds.

import * as api from "./api.js";
import { byId, fill, html, roam, update } from "./dom.js";
import * as format from "./format.js";
import { tagTexts } from "./lines.js";
import { onPoll } from "./monitor.js";
import { clauses, literal, readRecipe, readSource, readable, usualPipeline } from "./pipeline.js";
import { amend, current, link, showing, watch } from "./state.js";
import { showWelcome } from "./welcome.js";

/** @typedef {{label: string, detail?: string, pattern: string, type: api.MetricType, count: number}} Entry */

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
    const [named, listing] = await Promise.all([
      api.names({ ...filter, limit: MOST_ENTRIES }, signal),
      search ? api.series({ ...filter, limit: MOST_ENTRIES }, signal) : undefined,
    ]);
    const isByTag = isPattern && search.includes(";");
    const byName = named.names.map(({ name, type, series }) => ({ label: name, pattern: literal(name), type, count: series }));
    const byTag = (listing?.series ?? [])
      .filter(({ name }) => (isPattern ? isByTag : !name.toLowerCase().includes(search.toLowerCase())))
      .map((series) => ({ label: series.name, detail: tagTexts(series).join(" "), pattern: series.selector, type: series.type, count: 1 }));
    const all = [...(isPattern ? allMatches(search, named) : []), ...(isByTag ? [] : byName), ...byTag];
    entries = all.slice(0, MOST_ENTRIES);
    loadedAt = Date.now();
    const total = listing?.total ?? named.series;
    const isCut = named.truncated || all.length > entries.length || (listing?.truncated && (isByTag || total > named.series));
    const count = `${format.counted(total, "series")}${isCut ? " · search to see the rest" : ""}`;
    update(note, total > 0 ? count : search ? "Nothing matches." : "No series yet.");
    showWelcome(total > 0 || search !== "");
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
  watch(["q", "from", "to", "scale", "sort", "compare"], render);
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
 * An entry for all that a pattern matches, for each type of which it matches several.
 * @param {string} search
 * @param {api.Names} named
 * @returns {Entry[]}
 */
function allMatches(search, { names }) {
  const pattern = search.replace(/\\[^]|"/g, (text) => (text === '"' ? '\\"' : text));
  return [...new Set(names.map(({ type }) => type))]
    .map((type) => {
      const count = names.reduce((sum, one) => sum + (one.type === type ? one.series : 0), 0);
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
    source.options.every((option) => !option.startsWith("type") || option.includes(type));
  const shown = entries.findIndex(isShown);
  const items = entries.map(({ label, detail, pattern, type, count }, index) => {
    const q = usualPipeline(pattern, type, count);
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
