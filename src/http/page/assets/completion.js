// What may follow the caret in a pipeline: an operator, a name, a tag's key or value, or a type.

import * as api from "./api.js";
import * as format from "./format.js";
import { STATS, clauses, literal, patterns, readable, tokenize } from "./pipeline.js";

/** @typedef {{label: string, detail?: string, text: string}} Option `text` replaces what has been typed of it. */
/** @typedef {{typed: string, options: Option[], hasMore?: boolean}} Completion */

const MOST_OPTIONS = 30;

/** @type {api.Operator[] | undefined} */
let operators;

/**
 * @param {string} text
 * @param {number} caret
 * @param {AbortSignal} signal
 * @returns {Promise<Completion | undefined>}
 */
export async function complete(text, caret, signal) {
  const before = text.slice(0, caret);
  const last = tokenize(before).at(-1);
  if (last?.kind !== "string") return completeOperator(/\w*$/.exec(before)?.[0] ?? "", before, signal);
  const isClosed = /^(["'])(?:\\[^]|[^\\])*\1$/.test(last.text);
  if (isClosed) return undefined;
  const [lead, inside] = [before.slice(0, last.at), last.text.slice(1)];
  if (/\b(fetch|search)\s*\(\s*$/.test(lead)) return completePattern(inside, signal);
  if (/\bby\s*=\s*$/.test(lead)) return completeKey(patterns(text)[0] ?? "**", inside.split(",").at(-1) ?? "", "", signal);
  if (!/\btype\s*=\s*$/.test(lead)) return undefined;
  return { typed: inside, options: Object.keys(STATS).filter((type) => type.startsWith(inside)).map((type) => ({ label: type, text: type })) };
}

/**
 * @param {string} typed
 * @param {string} before
 * @param {AbortSignal} signal
 */
async function completeOperator(typed, before, signal) {
  if (!typed && !/(^|\()\s*$/.test(before)) return undefined;
  operators ??= (await api.operators(signal)).operators;
  const matching = operators.filter(({ name }) => name.startsWith(typed));
  const opening = (/** @type {string} */ name) => (name === "fetch" || name === "search" ? '("' : "(");
  return { typed, options: matching.map(({ name, usage, summary }) => ({ label: usage, detail: summary, text: name + opening(name) })) };
}

/**
 * @param {string} pattern As far as it has been typed.
 * @param {AbortSignal} signal
 * @returns {Promise<Completion>}
 */
async function completePattern(pattern, signal) {
  // The space keeps a clause that is still empty.
  const earlier = clauses(`${pattern} `);
  const typed = earlier.pop()?.slice(0, -1) ?? "";
  if (earlier.length === 0) {
    const { names, truncated } = await api.names({ contains: readable(typed), limit: MOST_OPTIONS }, signal);
    const options = names.map(({ name, type, series }) => ({ label: name, detail: `${type} · ${format.counted(series, "series")}`, text: literal(name) }));
    return { typed, options: startingFirst(options, typed), hasMore: truncated };
  }
  const match = earlier.join(";").replace(/^=/, "");
  const [, key, value] = /^((?:\\[^]|[^\\=!])+)!?=(.*)$/.exec(typed) ?? [];
  if (key === undefined) return completeKey(match, typed, "=", signal);
  // The server looks for the text in `key=value`, where it may be part of the key. Values that start with it are then a better guess.
  const contains = readable(key).toLowerCase().includes(value.toLowerCase()) ? `=${readable(value)}` : readable(value);
  const [tag] = (await api.tags({ match, key: readable(key), contains, limit: MOST_OPTIONS }, signal)).tags;
  const options = (tag?.values ?? []).map((label) => ({ label, text: literal(label) }));
  return { typed: value, options: startingFirst(options, value), hasMore: tag?.total > options.length };
}

/**
 * @param {string} match
 * @param {string} typed
 * @param {string} suffix
 * @param {AbortSignal} signal
 * @returns {Promise<Completion>}
 */
async function completeKey(match, typed, suffix, signal) {
  const { tags } = await api.tags({ match, limit: MOST_OPTIONS }, signal);
  const matching = tags.filter(({ key }) => key.toLowerCase().includes(readable(typed).toLowerCase()));
  const options = matching.map(({ key, total, values }) => ({
    label: key,
    detail: format.counted(total, "value"),
    text: literal(key) + (values.some(Boolean) ? suffix : ""),
  }));
  return { typed, options: startingFirst(options, typed) };
}

/**
 * @param {Option[]} options
 * @param {string} typed
 */
function startingFirst(options, typed) {
  return options.toSorted((a, b) => Number(b.text.startsWith(typed)) - Number(a.text.startsWith(typed)));
}
