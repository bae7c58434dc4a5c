// Takes pipelines apart and writes them, so that the controls edit the text and the text is all the state.

/** @typedef {import("./api.js").MetricType} MetricType */

/**
 * A pipeline as `before + stat(source, ...parameters) + after`.
 * @typedef {object} Recipe
 * @property {string} before The opening of the calls that only choose or name results, such as `top`.
 * @property {string} after
 * @property {string} stat Empty if the pipeline leaves that to the server.
 * @property {string} source Empty if the pipeline calculates with results, which no control can then edit.
 * @property {string[]} parameters
 */

/**
 * A source of the plain form `combine(fetch("pattern", ...options), by="key")`, or a part of that.
 * @typedef {object} Source
 * @property {string} pattern As written between the quotes.
 * @property {string[]} options
 * @property {string} split "all", "each" or the `by=` argument.
 */

export const PERCENTILES = ["0.5", "0.9", "0.99", "0.999"];
/** The statistics that suit each type, the usual one first. */
export const STATS = {
  timer: ["quantile", "mean", "max", "rate"],
  counter: ["rate", "sum"],
  gauge: ["last", "mean", "min", "max"],
  set: ["unique", "count"],
};
const OTHER_STATS = ["stddev", "rank", "histogram", "trimmed_mean"];
const SOURCES = ["fetch", "search", "combine", "group", "coalesce", "shift", "rolling"];
/** The calls that only choose or name results, with the position of the results among their two arguments. */
const WRAPPERS = new Map(Object.entries({ top: 1, bottom: 1, above: 0, below: 0, alias: 0 }));
/** A split into more series than this keeps only the highest. */
const MOST_SERIES = 10;

const TOKEN =
  /(?<string>"(?:\\[^]|[^"\\])*"?|'(?:\\[^]|[^'\\])*'?)|(?<number>-?\.?\d[\w.]*)|(?<call>\w+(?=\s*\())|(?<other>\w+|[^])/gu;

/** @param {string} text */
export function tokenize(text) {
  return [...text.matchAll(TOKEN)].map(({ 0: token, groups = {}, index }) => ({
    kind: Object.keys(groups).find((kind) => groups[kind]),
    text: token,
    at: index,
  }));
}

/**
 * The operator and arguments of a text that is one call.
 * @param {string} text
 */
function parseCall(text) {
  const [, name = "", inside = ""] = /^\s*(\w+)\s*\(([^]*)\)\s*$/.exec(text) ?? [];
  const pieces = [""];
  let depth = 0;
  for (const token of tokenize(inside)) {
    depth += Number(token.text === "(") - Number(token.text === ")");
    // In `f(a) / g(b)` the first parenthesis does not close at the end.
    if (depth < 0) return { name: "", args: [] };
    if (depth === 0 && token.text === ",") pieces.push("");
    else pieces[pieces.length - 1] += token.text;
  }
  return { name, args: pieces.map((piece) => piece.trim()).filter(Boolean) };
}

/**
 * @param {string} text
 * @returns {Recipe}
 */
export function readRecipe(text) {
  const { name, args } = parseCall(text);
  const position = WRAPPERS.get(name);
  if (args.length === 2 && position !== undefined) {
    const inner = readRecipe(args[position]);
    const [opening, closing] = position === 1 ? [`${name}(${args[0]}, `, ")"] : [`${name}(`, `, ${args[1]})`];
    return { ...inner, before: opening + inner.before, after: inner.after + closing };
  }
  const isStat = args.length > 0 && [...Object.values(STATS).flat(), ...OTHER_STATS].includes(name);
  const [source, ...parameters] = isStat ? args : [text];
  const isSource = SOURCES.includes(parseCall(source).name) || tokenize(source.trim()).every(({ kind }) => kind === "string");
  return { before: "", after: "", stat: isStat && isSource ? name : "", source: isSource ? source : "", parameters };
}

/**
 * The source without a `coalesce` or `rolling` around it, so that it holds each value once and in its time.
 * Empty if a `rolling` is deeper inside.
 * @param {string} source
 */
export function unmerged(source) {
  const { name, args } = parseCall(source);
  const inner = name === "rolling" || name === "coalesce" ? (args.at(-1) ?? "") : source;
  return calls(inner, "rolling") ? "" : inner;
}

/**
 * @param {string} text
 * @param {string} operator
 */
export function calls(text, operator) {
  return tokenize(text).some((token) => token.kind === "call" && token.text === operator);
}

/**
 * The first argument of each call of `operator`, as written between its quotes.
 * @param {string} text
 * @param {string} operator
 */
function firstArguments(text, operator) {
  const tokens = tokenize(text).filter((token) => token.text.trim());
  const strings = tokens.filter(({ kind }, index) => kind === "string" && tokens[index - 2]?.text === operator);
  return strings.map((token) => token.text.slice(1, -1));
}

/** @param {string} text */
export function patterns(text) {
  return firstArguments(text, "fetch");
}

/** @param {string} text */
export function shifts(text) {
  return firstArguments(text, "shift");
}

/** @param {Recipe} recipe */
export function writeRecipe({ before, after, stat, source, parameters }) {
  return before + (stat ? `${stat}(${[source, ...parameters].join(", ")})` : source) + after;
}

/**
 * @param {string} text
 * @returns {Source | undefined}
 */
export function readSource(text) {
  const { name, args } = parseCall(text);
  if (name === "combine") {
    const [inner, by, ...others] = args;
    const source = readSource(inner ?? "");
    const isPlain = source?.split === "each" && others.length === 0 && (!by || /^by\s*=/.test(by));
    return isPlain ? { ...source, split: by ?? "all" } : undefined;
  }
  const [quoted = "", ...options] = name === "fetch" ? args : [text];
  return /^"[^]*"$/.test(quoted) ? { pattern: quoted.slice(1, -1), options, split: "each" } : undefined;
}

/** @param {Source} source */
export function writeSource({ pattern, options, split }) {
  const fetch = `fetch(${[`"${pattern}"`, ...options].join(", ")})`;
  return split === "each" ? fetch : `combine(${fetch}${split === "all" ? "" : `, ${split}`})`;
}

/**
 * The recipe over another source, cut down if that gives too many lines to read.
 * @param {Recipe} recipe
 * @param {Source} source
 * @param {number} streams How many the source gives.
 * @returns {Recipe}
 */
export function withSource(recipe, source, streams) {
  const [before, after] = streams > MOST_SERIES ? [`top(${MOST_SERIES}, `, ")"] : ["", ""];
  const thins = recipe.stat === "quantile" && recipe.parameters.length > 1 && streams > 1;
  const parameters = thins ? ["0.99"] : recipe.parameters;
  return { before, after, stat: recipe.stat, source: writeSource(source), parameters };
}

/**
 * The pipeline that first shows some series. Gauges stay apart, since levels do not add up.
 * @param {string} pattern
 * @param {MetricType} type
 * @param {number} count How many series match.
 */
export function usualPipeline(pattern, type, count) {
  const split = count === 1 || type === "gauge" ? "each" : "all";
  const parameters = type === "timer" ? PERCENTILES : [];
  const recipe = { before: "", after: "", source: "", stat: STATS[type][0], parameters };
  const source = { pattern, options: [`type="${type}"`], split };
  return writeRecipe(withSource(recipe, source, split === "each" ? count : 1));
}

/**
 * A pattern, fit to stand between quotes, that matches only `text`.
 * @param {string} text
 */
export function literal(text) {
  return text.replace(/^~|[\\*?[\]{}()|,;"=!<>]/g, "\\$&");
}

/**
 * A pattern's name and tag filters.
 * @param {string} pattern
 */
export function clauses(pattern) {
  return pattern.match(/(?:\\[^]|[^;\\])+/g) ?? [];
}

/**
 * A pattern as people read it, without its escapes.
 * @param {string} pattern
 */
export function readable(pattern) {
  return pattern.replace(/^=/, "").replace(/\\([^])/g, "$1");
}
