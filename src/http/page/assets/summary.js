// The figures for the whole range, with every series merged.

import * as api from "./api.js";
import { byId, html, update } from "./dom.js";
import * as format from "./format.js";
import { describeBounds } from "./line-chart.js";
import { percentileColour } from "./lines.js";
import { PERCENTILES } from "./pipeline.js";

/** @typedef {{label: string, point: api.Point, unit?: string}} Fact */
/** @typedef {{facts: Fact[], percentiles: Fact[], quantiles: number[]}} Summary */

/** The low ones say where the histogram should start when the minimum is zero. */
const QUANTILES = ["0", "0.01", "0.1", ...PERCENTILES, "1"];
/** For each type, the label of each statistic that is asked for. */
const FACTS = {
  timer: { mean: "Mean" },
  counter: { sum: "Total", rate: "Per second" },
  gauge: { last: "Latest", min: "Min", mean: "Mean", max: "Max" },
  set: { unique: "Unique" },
};

/**
 * @param {string} source
 * @param {api.MetricType} type
 * @param {import("./time.js").Span} span
 * @param {AbortSignal} signal
 * @returns {Promise<Summary>}
 */
export async function summarise(source, type, span, signal) {
  /** @type {(stat: string, parameters?: string[]) => Promise<Fact[]>} */
  const ask = async (stat, parameters = []) => {
    const q = `${stat}(${[`coalesce(combine(${source}))`, ...parameters].join(", ")})`;
    const { series } = await api.query(q, span, signal);
    return series.filter((one) => one.type === type).map((one) => ({ label: one.stat, point: one.points[0], unit: one.unit }));
  };
  const [quantiles, ...answers] = await Promise.all([
    type === "timer" ? ask("quantile", QUANTILES) : [],
    ...Object.entries(FACTS[type]).map(async ([stat, label]) => (await ask(stat)).map((fact) => ({ ...fact, label }))),
  ]);
  const percentiles = quantiles.slice(-1 - PERCENTILES.length, -1);
  const max = quantiles.slice(-1).map((fact) => ({ ...fact, label: "Max" }));
  const facts = [...percentiles, ...max, ...answers.flat()];
  const count = facts.slice(0, 1).map(({ point }) => ({
    label: type === "timer" ? "Count" : "Updates",
    point: { ...point, value: point.count, lower: null, upper: null },
  }));
  return { facts: [...facts, ...count], percentiles, quantiles: quantiles.map(({ point }) => point.value) };
}

/** @param {Summary} summary */
export function showSummary({ facts, percentiles }) {
  const rows = facts.map((fact) =>
    html(
      "div",
      {},
      html("dt", { class: percentiles.includes(fact) ? `keyed ${percentileColour(fact.label)}` : undefined }, fact.label),
      html("dd", { class: "bounds", title: "The true value lies within these bounds" }, describeBounds(fact.point, fact.unit)),
      html("dd", { class: "value" }, format.quantity(fact.point.value, fact.unit)),
    ),
  );
  update(byId("summary"), ...rows);
}
