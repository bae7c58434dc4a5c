// Axes: where a value falls between the two ends, and which values to label.

import * as format from "./format.js";
import { roundStep } from "./time.js";

/**
 * @typedef {object} Axis
 * @property {(value: number) => number} share From 0 at one end to 1 at the other.
 * @property {(share: number) => number} value The inverse.
 * @property {(most: number) => {value: number, label: string}[]} ticks
 */

/**
 * @param {number} min
 * @param {number} max
 * @param {number} step
 */
export function multiples(min, max, step) {
  const first = Math.ceil(min / step - 1e-9);
  const length = Math.min(1000, Math.floor(max / step + 1e-9) - first + 1);
  return Array.from({ length }, (_, index) => Number(((first + index) * step).toPrecision(14)));
}

/**
 * The least of 1, 2 and 5 times a power of ten that is at least `least`.
 * @param {number} least
 */
export function roundNumber(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
}

/**
 * @param {number[]} values
 * @param {string} [unit]
 */
function labelled(values, unit) {
  return format.numbers(values, unit).map((label, index) => ({ value: values[index], label }));
}

/**
 * @param {number} min
 * @param {number} max
 * @returns {Axis}
 */
export function linearAxis(min, max) {
  return {
    share: (value) => (value - min) / (max - min),
    value: (share) => min + share * (max - min),
    ticks: (most) => labelled(multiples(min, max, roundNumber((max - min) / most))),
  };
}

/**
 * @param {number} min Above zero. Smaller values sit at this end.
 * @param {number} max
 * @returns {Axis}
 */
export function logAxis(min, max) {
  const [low, high] = [Math.log10(min), Math.log10(max)];
  /** @param {number} most */
  const ticks = (most) => {
    const decades = high - low;
    const factors = [[1, 2, 5], [1, 3]].find(({ length }) => length * decades <= most + 1) ?? [1];
    return multiples(Math.floor(low), high, Math.ceil(decades / most))
      .flatMap((power) => factors.map((factor) => factor * 10 ** power))
      .filter((value) => value >= min && value <= max);
  };
  return {
    share: (value) => (Math.log10(Math.max(value, min)) - low) / (high - low),
    value: (share) => 10 ** (low + share * (high - low)),
    ticks: (most) => (high - low < 1 ? linearAxis(min, max).ticks(most) : labelled(ticks(most))),
  };
}

/**
 * An axis with room for all the values. A linear one includes zero.
 * @param {number[]} values
 * @param {boolean} wantsLog
 */
export function fittingAxis(values, wantsLog) {
  const positive = wantsLog ? values.filter((value) => value > 0) : [];
  if (positive.length > 0) return logAxis(least(positive) / 1.2, greatest(positive) * 1.2);
  const [min, max] = [Math.min(0, least(values)), Math.max(0, greatest(values))];
  return linearAxis(min * 1.06, min === max ? 1 : max * 1.06);
}

/**
 * @param {Axis} axis
 * @param {string} [unit]
 * @returns {Axis}
 */
export function withUnit(axis, unit) {
  return { ...axis, ticks: (most) => labelled(axis.ticks(most).map(({ value }) => value), unit) };
}

/** @param {number[]} values Too many to spread into arguments. */
export function least(values) {
  return values.reduce((a, b) => Math.min(a, b), Infinity);
}

/** @param {number[]} values */
export function greatest(values) {
  return values.reduce((a, b) => Math.max(a, b), -Infinity);
}

/**
 * @param {import("./time.js").Span} span
 * @returns {Axis}
 */
export function timeAxis({ start, end }) {
  /** @param {number} most */
  const ticks = (most) => {
    const step = roundStep((end - start) / most, end - start > most * 30 * 86400 ? 86400 : 1);
    const offset = format.zoneOffset(start);
    return multiples(start + offset, end + offset, step).map((local) => {
      const value = local - format.zoneOffset(local - offset);
      const isMidnight = local % 86400 === 0;
      const date = end - start > 400 * 86400 ? format.stamp(value).slice(0, 10) : format.day(value);
      return { value, label: isMidnight ? date : format.clock(value, step < 60) };
    });
  };
  return { ...linearAxis(start, end), ticks };
}
