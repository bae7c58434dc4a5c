// One change in words, and the link to its pipeline.

import { html } from "./dom.js";
import * as format from "./format.js";
import { link, showing } from "./state.js";
import { parseDuration } from "./time.js";

/** @typedef {import("./api.js").Change} Change */

/** For each kind of change, the figure that shows it and what to call a rise and a fall. */
const KINDS = {
  median: ["p50", "Median rose", "Median fell"],
  tail: ["p99", "Heavier tail", "Lighter tail"],
  volume: ["rate", "More traffic", "Less traffic"],
  rate: ["rate", "Rate rose", "Rate fell"],
  level: ["mean", "Level rose", "Level fell"],
  appeared: ["count", "Appeared", "Appeared"],
  vanished: ["count", "Vanished", "Vanished"],
};

/** @param {Change} change */
export function subject({ name, tag, value }) {
  return [name, tag !== null && " ", tag !== null && html("span", { class: "tag" }, value ? `${tag}=${value}` : tag)];
}

/**
 * A figure on both sides as text, and how far it moved.
 * @param {Change} change
 * @param {string} figure
 */
export function movement(change, figure) {
  const unit = figure === "rate" ? "/s" : figure === "count" ? undefined : change.unit;
  const [before, after] = [change.before[figure], change.after[figure]];
  const ratio = before && after && before > 0 && after > 0 ? after / before : NaN;
  const percent = Math.round((ratio - 1) * 100);
  const by = ratio >= 2 ? `×${format.number(Number(ratio.toPrecision(2)))}` : !percent ? "" : `${percent < 0 ? "−" : "+"}${Math.abs(percent)}%`;
  return { before: format.quantity(before, unit), after: format.quantity(after, unit), by, hasRisen: (after ?? 0) > (before ?? 0) };
}

/** @param {Change} change */
export function headline(change) {
  const [usual, rise, fall] = KINDS[change.kind];
  const figure = usual in change.before ? usual : "unique";
  const moved = movement(change, figure);
  return { ...moved, figure, words: moved.hasRisen ? rise : fall };
}

/**
 * The link to a chart of both ranges: side by side if they adjoin, and otherwise one over the other.
 * @param {Change} change
 * @param {import("./api.js").Diff} diff
 * @param {string} baseline
 */
export function pipelineLink({ query }, { before, after }, baseline) {
  const isOverlaid = parseDuration(baseline) > 0;
  return link({ ...showing(query), from: String((isOverlaid ? after : before).from), to: String(after.to), compare: isOverlaid ? baseline : "" });
}
