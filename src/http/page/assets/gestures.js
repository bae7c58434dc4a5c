// Moves a chart's cursor and zooms, by mouse, finger or keyboard.

import { moveRange, zoomTo } from "./time.js";

/** @typedef {import("./plot.js").Plot} Plot */

/** A drag of fewer pixels is a click. */
const LEAST_DRAG = 8;

/** @param {Plot} plot */
export function listenForGestures(plot) {
  const { host } = plot;
  /** @type {{pixel: number, at: number} | undefined} */
  let press;
  const clear = () => {
    press = undefined;
    plot.moveCursor(undefined);
  };
  /** @param {PointerEvent} event */
  const follow = (event) => {
    if (!plot.figure) return;
    const { along, level } = plot.locate(event);
    const isDrag = press && Math.abs(event.clientX - press.pixel) >= LEAST_DRAG;
    plot.moveCursor({ at: plot.figure.x.value(along), level, anchor: isDrag ? press?.at : undefined });
  };

  host.addEventListener("pointerdown", (event) => {
    follow(event);
    if (event.button !== 0 || !plot.figure?.events || !plot.cursor) return;
    press = { pixel: event.clientX, at: plot.cursor.at };
    host.setPointerCapture(event.pointerId);
  });
  host.addEventListener("pointermove", follow);
  host.addEventListener("pointerup", () => {
    press = undefined;
    zoomToSelection(plot);
  });
  // A finger leaves as soon as it lifts, which is when the tooltip can be read.
  host.addEventListener("pointerleave", (event) => event.pointerType === "touch" || clear());
  host.addEventListener("pointercancel", clear);
  host.addEventListener("blur", clear);
  host.addEventListener("dblclick", () => plot.figure?.events && moveRange({ scale: 2 }));
  host.addEventListener("keydown", (event) => {
    const action = event.key === "Escape" ? clear : keyActions(plot, event.shiftKey)[event.key];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    action();
  });
}

/** @param {Plot} plot */
function zoomToSelection(plot) {
  const { at, anchor } = plot.cursor ?? {};
  if (at === undefined || anchor === undefined) return;
  plot.moveCursor(undefined);
  zoomTo({ start: Math.min(at, anchor), end: Math.max(at, anchor) });
}

/**
 * @param {Plot} plot
 * @param {boolean} selects
 * @returns {Record<string, (() => void) | undefined>}
 */
function keyActions(plot, selects) {
  const { figure, cursor } = plot;
  if (!figure?.stops.length) return {};
  const { stops, rows, events } = figure;
  /** @type {(index: number, length: number) => number} */
  const within = (index, length) => Math.min(length - 1, Math.max(0, index));
  /** @type {(across: number, up?: number) => () => void} */
  const move = (across, up) => () => {
    const from = cursor ? plot.stopAt(cursor.at) : stops.length;
    const { start, end } = stops[within(from + across, stops.length)];
    const row = rows && up && within(Math.floor((cursor?.level ?? 0.5) * rows) + up, rows) + 0.5;
    plot.moveCursor({
      at: (start + end) / 2,
      level: row ? row / rows : cursor?.level,
      anchor: selects && events ? (cursor?.anchor ?? cursor?.at) : undefined,
    });
  };
  const zoomIn = () => moveRange({ scale: 0.5, around: cursor?.at });
  return {
    ArrowLeft: move(-1),
    ArrowRight: move(1),
    PageUp: move(-10),
    PageDown: move(10),
    Home: move(-Infinity),
    End: move(Infinity),
    ...(rows && { ArrowUp: move(0, 1), ArrowDown: move(0, -1) }),
    ...(events && {
      Enter: cursor?.anchor === undefined ? zoomIn : () => zoomToSelection(plot),
      "+": zoomIn,
      "=": zoomIn,
    }),
  };
}
