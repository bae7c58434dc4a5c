// The controls that choose the range of time.

import { byId, fill, toggle } from "./dom.js";
import * as format from "./format.js";
import { current, go, watch } from "./state.js";
import { moveRange, resolve } from "./time.js";

const PRESETS = ["15m", "1h", "6h", "24h", "7d", "30d"];

export function startRangePicker() {
  const dialog = byId("range-dialog", HTMLDialogElement);
  const inputs = [byId("from", HTMLInputElement), byId("to", HTMLInputElement)];
  watch(["from", "to"], showRange);
  byId("zoom-out").addEventListener("click", () => moveRange({ scale: 2 }));

  byId("range").addEventListener("click", () => {
    const { from, to } = current();
    const isValid = typeof resolve({ from, to }) !== "string";
    [inputs[0].value, inputs[1].value] = [from, to].map((text) =>
      isValid && /^\d+$/.test(text) ? format.stamp(Number(text)) : text,
    );
    fill(byId("zone"), Intl.DateTimeFormat().resolvedOptions().timeZone);
    fill(byId("range-error"));
    dialog.showModal();
    inputs[0].select();
  });

  byId("range-form").addEventListener("submit", (event) => {
    event.preventDefault();
    const [from, to] = inputs.map(({ value }) => value.trim());
    const span = resolve({ from, to });
    if (typeof span === "string") return fill(byId("range-error"), span);
    dialog.close();
    // A local date would mean another moment to a colleague in another zone.
    go({ from: /^\d/.test(from) ? String(span.start) : from, to: /^\d/.test(to) ? String(span.end) : to });
  });
}

/** @param {import("./state.js").State} state */
function showRange({ from, to }) {
  const isLive = to === "now";
  const buttons = PRESETS.map((length) =>
    toggle(length, isLive && from === `-${length}`, () => go({ from: `-${length}`, to: "now" })),
  );
  fill(byId("presets"), ...buttons);
  byId("range").classList.toggle("live", isLive);
  fill(byId("range"), describe(from, to));
}

/**
 * @param {string} from
 * @param {string} to
 */
function describe(from, to) {
  const span = resolve({ from, to });
  if (typeof span === "string") return "Choose a range";
  if (to !== "now") return format.period(span);
  return from.startsWith("-") ? `Last ${from.slice(1)}` : `Since ${format.moment(span.start)}`;
}
