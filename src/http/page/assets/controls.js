// The heading and the controls above the chart. Each control rewrites the pipeline.

import { byId, fill, html, toggle, update } from "./dom.js";
import * as format from "./format.js";
import { tagPairs } from "./lines.js";
import * as pipeline from "./pipeline.js";
import { current, go, showing, watch } from "./state.js";

/** @typedef {import("./pipeline.js").Recipe} Recipe */
/** @typedef {import("./pipeline.js").Source} Source */
/** @typedef {import("./api.js").Listing} Listing */
/** @typedef {{label: string, isChosen?: boolean, recipe: Recipe}} Choice */

const OFFERED_PERCENTILES = ["0.5", "0.9", "0.95", "0.99", "0.999"];
const MOST_TAG_VALUES = 50;

watch(["scale"], ({ scale }) => {
  fill(byId("scale"), toggle("Log", scale === "log", () => go({ scale: scale === "log" ? "linear" : "log" })));
});

/** @param {Recipe} recipe */
function run(recipe) {
  go(showing(pipeline.writeRecipe(recipe)));
}

/**
 * @param {import("./api.js").MetricType} [type] Known if all that the pipeline gave is of one type.
 * @param {Listing} [listing] The series that a plain source matches.
 */
export function showControls(type, listing) {
  const written = pipeline.readRecipe(current().q);
  const source = pipeline.readSource(written.source);
  const [name, ...filters] = pipeline.clauses(source?.pattern ?? "");
  const title = name ? pipeline.readable(name) : current().q ? "Pipeline" : "Explore";
  const details = [type, listing && listing.total > 1 && format.counted(listing.total, "series")];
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
  const canSplit = source && listing && listing.total > 1;
  const controls = [
    menu("Statistic", statChoices),
    written.stat === "quantile" && percentileToggles(recipe),
    canSplit && menu("Split", splitChoices(recipe, source, listing)),
    canSplit && menu("Filter", filterChoices(recipe, source, listing)),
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
 * The values of each tag that tells the series apart.
 * @param {Listing} listing
 */
function tagValues({ series }) {
  /** @type {Map<string, Set<string>>} */
  const tags = new Map();
  for (const { key, value } of series.flatMap(tagPairs)) tags.set(key, (tags.get(key) ?? new Set()).add(value));
  return [...tags].filter(([, values]) => values.size > 1);
}

/**
 * @param {Recipe} recipe
 * @param {Source} source
 * @param {Listing} listing
 * @returns {Choice[]}
 */
function splitChoices(recipe, source, listing) {
  const splits = [
    { label: "All merged", split: "all", streams: 1 },
    ...tagValues(listing).map(([key, { size }]) => ({ label: `By ${key}`, split: `by=${JSON.stringify(key)}`, streams: size })),
    { label: "Each series", split: "each", streams: listing.total },
  ];
  if (!splits.some(({ split }) => split === source.split)) splits.push({ label: source.split, split: source.split, streams: 1 });
  return splits.map(({ label, split, streams }) => ({
    label,
    isChosen: split === source.split,
    recipe: pipeline.withSource(recipe, { ...source, split }, streams),
  }));
}

/**
 * @param {Recipe} recipe
 * @param {Source} source
 * @param {Listing} listing
 * @returns {Choice[]}
 */
function filterChoices(recipe, source, listing) {
  const choices = tagValues(listing).flatMap(([key, values]) =>
    [...values].sort().slice(0, MOST_TAG_VALUES).map((value) => {
      const pattern = `${source.pattern};${pipeline.literal(key)}=${pipeline.literal(value)}`;
      return { label: `${key}=${value}`, recipe: { ...recipe, source: pipeline.writeSource({ ...source, pattern }) } };
    }),
  );
  return [{ label: "Filter", isChosen: true, recipe }, ...choices];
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
