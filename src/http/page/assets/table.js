// Every series of the chart as a row of a table, which sorts by any column and saves itself as CSV.

import { greatest, least } from "./axis.js";
import { total } from "./bins.js";
import { byId, fill, html, update } from "./dom.js";
import * as format from "./format.js";
import { amend, current, watch } from "./state.js";

/** @typedef {{label: string, colour?: string, unit?: string, figures: Record<string, number>}} Row */

/** The rest are a sort or the CSV away. */
const MOST_ROWS = 100;
const labelOrder = new Intl.Collator("en", { numeric: true });

/** @type {Row[]} */
let rows = [];

watch(["sort"], render);
byId("save-table").addEventListener("click", save);

/**
 * @param {import("./lines.js").Labelled[]} all
 * @param {import("./lines.js").Line[]} lines Those that are drawn.
 * @param {boolean} hasCounts Whether the points' counts add up to the number of values.
 */
export function showTable(all, lines, hasCounts) {
  const colours = new Map(lines.map(({ label, colour }) => [label, colour]));
  const hasTrend = all.some(({ points }) => points.length > 1);
  rows = all.map(({ label, unit, points }) => {
    const values = points.map(({ value }) => value);
    /** @type {Row["figures"]} */
    const figures = hasTrend ? { min: least(values), max: greatest(values), last: values[values.length - 1] } : { value: values[0] };
    if (hasCounts) figures.count = total(points.map(({ count }) => count));
    return { label, colour: colours.get(label), unit, figures };
  });
  render();
}

function columns() {
  return ["series", ...Object.keys(rows[0]?.figures ?? {})];
}

/** The column to sort by, from the URL's `max` or `-max`. A table that is cut short starts with the highest. */
function order() {
  const highest = columns().includes("max") ? "-max" : "-value";
  const sort = current().sort || (rows.length > MOST_ROWS ? highest : "");
  return { column: sort.replace(/^-/, ""), sign: sort.startsWith("-") ? -1 : 1 };
}

function sorted() {
  const { column, sign } = order();
  if (column === "series") return rows.toSorted((a, b) => sign * labelOrder.compare(a.label, b.label));
  return rows.toSorted((a, b) => sign * (a.figures[column] - b.figures[column]) || 0);
}

function render() {
  const { column, sign } = order();
  const headings = columns().map((name) => {
    const label = name[0].toUpperCase() + name.slice(1);
    const descends = name === column ? sign > 0 : name !== "series";
    const click = () => amend({ sort: descends ? `-${name}` : name });
    const direction = name === column ? (sign > 0 ? "ascending" : "descending") : undefined;
    return html("th", { scope: "col", "aria-sort": direction }, html("button", { type: "button", "data-key": name, click }, label));
  });
  const body = sorted().slice(0, MOST_ROWS).map(({ label, colour, unit, figures }) =>
    html(
      "tr",
      {},
      html("th", { scope: "row", class: `keyed ${colour ?? "undrawn"}`, title: label }, label),
      ...Object.entries(figures).map(([name, value]) => html("td", { title: value }, format.quantity(value, name === "count" ? undefined : unit))),
    ),
  );
  update(byId("table"), html("table", {}, html("thead", {}, html("tr", {}, ...headings)), html("tbody", {}, ...body)));
  fill(byId("table-note"), rows.length > MOST_ROWS && `${MOST_ROWS} of ${format.number(rows.length)}`);
}

/**
 * A cell of text. An apostrophe goes before whatever a spreadsheet would run, also after a semicolon, where some start a cell.
 * @param {string} text
 */
function quoted(text) {
  return `"${text.replace(/(^|;)(?=[\s"]*[=+\-@])/g, "$1'").replaceAll('"', '""')}"`;
}

function save() {
  const lines = sorted().map(({ label, unit, figures }) => [quoted(label), ...Object.values(figures), unit ?? ""]);
  const text = [[...columns(), "unit"], ...lines].map((cells) => `${cells.join(",")}\n`).join("");
  const href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  html("a", { href, download: "sketchd-table.csv" }).click();
  URL.revokeObjectURL(href);
}
