// The heading and the controls above the chart. Each control rewrites the pipeline.

import * as api from "./api.js";
import { byId, fill, html, toggle, update } from "./dom.js";
import * as format from "./format.js";
import { MOST_TAG_VALUES } from "./load.js";
import * as pipeline from "./pipeline.js";
import { current, go, showing, watch } from "./state.js";
import { suggest } from "./suggestions.js";

/** @typedef {import("./pipeline.js").Recipe} Recipe */
/** @typedef {import("./pipeline.js").Source} Source */
/** @typedef {import("./load.js").Matches} Matches */
/** @typedef {{label: string, isChosen?: boolean, recipe: Recipe}} Choice */

const OFFERED_PERCENTILES = ["0.5", "0.9", "0.95", "0.99", "0.999"];
const COMPARISONS = { "1d": "a day", "1w": "a week" };

const tagSearch = byId("find-tag", HTMLInputElement);
/**
 * What the search for a tag adds a filter to.
 * @type {{recipe: Recipe, source: Source, filter: api.Filter} | undefined}
 */
let searched;

tagSearch.addEventListener("focus", suggest(tagSearch, findTags));

watch(["compare"], ({ compare }) => {
  const offered = Object.entries(compare && !(compare in COMPARISONS) ? { ...COMPARISONS, [compare]: compare } : COMPARISONS);
  const buttons = offered.map(([length, words]) => {
    const button = toggle(`−${length}`, length === compare, () => go({ compare: length === compare ? "" : length }));
    button.title = `Compare with ${words} earlier`;
    return button;
  });
  fill(byId("compare"), ...buttons);
});

watch(["scale"], ({ scale }) => {
  fill(byId("scale"), toggle("Log", scale === "log", () => go({ scale: scale === "log" ? "linear" : "log" })));
});

/** @param {Recipe} recipe */
function run(recipe) {
  go(showing(pipeline.writeRecipe(recipe)));
}

/**
 * @param {api.MetricType} [type] Known if the pipeline is a statistic of series of one type.
 * @param {Matches} [matches]
 */
export function showControls(type, matches) {
  const written = pipeline.readRecipe(current().q);
  const source = pipeline.readSource(written.source);
  const [name, ...filters] = pipeline.clauses(source?.pattern ?? "");
  const title = name ? pipeline.readable(name) : current().q ? "Pipeline" : "Overview";
  const details = [type, matches && matches.series > 1 && format.counted(matches.series, "series")];
  update(byId("title"), title);
  update(byId("subtitle"), details.filter(Boolean).join(" · "));

  const recipe = written.stat || !type ? written : withStat(written, type === "counter" ? "sum" : pipeline.STATS[type][0]);
  const removals = filters.map((filter) => {
    const pattern = [name, ...filters.filter((other) => other !== filter)].join(";").replace(/^=/, "");
    const click = () => source && run({ ...recipe, source: pipeline.writeSource({ ...source, pattern }) });
    const text = pipeline.readable(filter);
    return html("button", { type: "button", class: "filter", "aria-label": `Remove the filter ${text}`, click }, text);
  });
  const stats = type ? [...new Set([...pipeline.STATS[type], recipe.stat])] : [];
  const statChoices = stats.map((stat) => ({
    label: stat === "quantile" ? "Percentiles" : stat[0].toUpperCase() + stat.slice(1),
    isChosen: stat === recipe.stat,
    recipe: withStat(recipe, stat),
  }));
  const canSplit = source && matches && matches.series > 1;
  searched = canSplit && matches.tags.some(({ total, values }) => total > values.length) ? { recipe, source, filter: matches.filter } : undefined;
  byId("find-tag-field").hidden = !searched;
  const controls = [
    menu("Statistic", statChoices),
    written.stat === "quantile" && percentileToggles(recipe),
    canSplit && menu("Split", splitChoices(recipe, source, matches)),
    canSplit && !searched && menu("Filter", filterChoices(recipe, source, matches)),
    ...removals,
  ];
  // A refresh must not close a menu that is open, but another pipeline needs new listeners.
  const host = byId("controls");
  (host.dataset.q === current().q ? update : fill)(host, ...controls);
  host.dataset.q = current().q;
}

/**
 * @param {Recipe} recipe
 * @param {string} stat
 */
function withStat(recipe, stat) {
  if (stat === recipe.stat) return recipe;
  return { ...recipe, stat, parameters: stat === "quantile" ? pipeline.PERCENTILES : [] };
}

/** @param {Recipe} recipe */
function percentileToggles(recipe) {
  const chosen = recipe.parameters.map(Number);
  const offered = [...new Set([...OFFERED_PERCENTILES.map(Number), ...chosen])].sort((a, b) => a - b);
  const buttons = offered.map((quantile) =>
    toggle(`p${Number((quantile * 100).toPrecision(12))}`, chosen.includes(quantile), () => {
      const parameters = offered.filter((other) => chosen.includes(other) !== (other === quantile)).map(String);
      if (parameters.length > 0) run({ ...recipe, parameters });
    }),
  );
  return html("div", { class: "segments", role: "group", "aria-label": "Percentiles" }, ...buttons);
}

/**
 * @param {Recipe} recipe
 * @param {Source} source
 * @param {Matches} matches
 * @returns {Choice[]}
 */
function splitChoices(recipe, source, { series, tags }) {
  const splits = [
    { label: "All merged", split: "all", streams: 1 },
    ...tags.filter(({ total }) => total > 1).map(({ key, total }) => ({ label: `By ${key}`, split: `by=${JSON.stringify(key)}`, streams: total })),
    { label: "Each series", split: "each", streams: series },
  ];
  if (!splits.some(({ split }) => split === source.split)) splits.push({ label: source.split, split: source.split, streams: 1 });
  return splits.map(({ label, split, streams }) => ({
    label,
    isChosen: split === source.split,
    recipe: pipeline.withSource(recipe, { ...source, split }, streams),
  }));
}

/**
 * A choice for each value of `tags`, which adds it to the pattern.
 * @param {Recipe} recipe
 * @param {Source} source
 * @param {api.Tag[]} tags
 * @returns {Choice[]}
 */
function narrowings(recipe, source, tags) {
  return tags.flatMap(({ key, values }) =>
    values.map((value) => {
      const pattern = `${source.pattern};${pipeline.literal(key)}${value && `=${pipeline.literal(value)}`}`;
      return { label: value ? `${key}=${value}` : key, recipe: { ...recipe, source: pipeline.writeSource({ ...source, pattern }) } };
    }),
  );
}

/**
 * @param {Recipe} recipe
 * @param {Source} source
 * @param {Matches} matches
 * @returns {Choice[]}
 */
function filterChoices(recipe, source, { tags }) {
  return [{ label: "Filter", isChosen: true, recipe }, ...narrowings(recipe, source, tags.filter(({ total }) => total > 1))];
}

/**
 * Stands in for the menu of filters where a tag has too many values to list.
 * @param {AbortSignal} signal
 */
async function findTags(signal) {
  if (!searched) return undefined;
  const { recipe, source, filter } = searched;
  const { tags } = await api.tags({ ...filter, contains: tagSearch.value.trim(), limit: MOST_TAG_VALUES }, signal);
  const items = narrowings(recipe, source, tags.toSorted((a, b) => a.total - b.total)).map((choice) => ({
    label: choice.label,
    choose() {
      tagSearch.value = "";
      run(choice.recipe);
    },
  }));
  return { items, hasMore: tags.some(({ total, values }) => total > values.length) };
}

/**
 * @param {string} name
 * @param {Choice[]} choices
 */
function menu(name, choices) {
  const options = choices.map(({ label, isChosen }) => html("option", { selected: isChosen ? "" : undefined }, label));
  const change = () => run(choices[select.selectedIndex].recipe);
  /** @type {HTMLSelectElement} */
  const select = html("select", { "aria-label": name, "data-key": name, change }, ...options);
  return choices.length > 1 && select;
}
