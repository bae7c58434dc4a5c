// What all charts share: the frame, the axes, events as annotations, the cursor and its tooltip.

import { fill, html, svg } from "./dom.js";
import * as format from "./format.js";
import { listenForGestures } from "./gestures.js";

/** @typedef {import("./time.js").Span} Span */
/** @typedef {import("./dom.js").Child} Child */

/**
 * Turns values into pixels.
 * @typedef {object} Frame
 * @property {(value: number) => number} x
 * @property {(value: number) => number} y
 * @property {number} top
 * @property {number} bottom
 */

/**
 * What a chart shows.
 * @typedef {object} Figure
 * @property {import("./axis.js").Axis} x
 * @property {import("./axis.js").Axis} y
 * @property {Span[]} stops Where the cursor can rest along x, in order.
 * @property {number} [rows] How many places the cursor has along y.
 * @property {import("./api.js").StoredEvent[]} [events] Given if, and only if, x is time.
 * @property {(frame: Frame) => SVGElement[]} draw
 * @property {(stop: number, level: number | undefined, frame: Frame) => {marks: SVGElement[], tip: Child[]}} read
 *   Describes a stop. `level` is the cursor's share of the height.
 */

const MARGIN = { top: 16, right: 12, bottom: 24, left: 56 };
const EVENTS_IN_TIP = 3;
/** How many pixels from the cursor an event still counts as under it. */
const EVENT_REACH = 6;

/** Charts over time, which show each other's cursor. */
const timePlots = new Set(/** @type {Plot[]} */ ([]));

export class Plot {
  /** @type {Figure | undefined} */
  figure;
  /**
   * A value along x rather than a stop, so that it stays put when the data is refreshed.
   * @type {{at: number, level?: number, anchor?: number} | undefined}
   */
  cursor;
  #size = { width: 0, height: 0 };
  #picture = svg("svg", { "aria-hidden": "true" });
  #overlay = svg("svg", { "aria-hidden": "true" });
  #tip = html("div", { class: "tip", role: "status" });

  /** @param {HTMLElement} host */
  constructor(host) {
    this.host = host;
    host.append(this.#picture, this.#overlay, this.#tip);
    listenForGestures(this);
    new ResizeObserver(() => this.#draw()).observe(host);
  }

  /** @param {Figure} figure */
  show(figure) {
    this.figure = figure;
    if (figure.events) timePlots.add(this);
    const share = figure.x.share(this.cursor?.at ?? NaN);
    if (!(share >= -0.05 && share <= 1.05)) this.cursor = undefined;
    this.#draw();
  }

  /** @param {Plot["cursor"]} cursor */
  moveCursor(cursor) {
    this.cursor = cursor;
    this.#drawCursor();
    for (const other of timePlots.has(this) ? timePlots : []) {
      if (other !== this && !other.cursor) fill(other.#overlay, cursor && other.#rule(cursor.at));
    }
  }

  /**
   * Where a pointer is, as shares of the frame's width and height.
   * @param {PointerEvent} event
   */
  locate({ clientX, clientY }) {
    const { left, right, top, bottom } = this.host.getBoundingClientRect();
    /** @type {(value: number, from: number, to: number) => number} */
    const share = (value, from, to) => Math.min(1, Math.max(0, (value - from) / (to - from)));
    return {
      along: share(clientX, left + MARGIN.left, right - MARGIN.right),
      level: share(clientY, bottom - MARGIN.bottom, top + MARGIN.top),
    };
  }

  /**
   * The index of the stop nearest to a value, or -1 if there are none.
   * @param {number} at
   */
  stopAt(at) {
    const distances = (this.figure?.stops ?? []).map(({ start, end }) => Math.max(start - at, at - end));
    return distances.indexOf(distances.reduce((a, b) => Math.min(a, b), Infinity));
  }

  /** @returns {Frame} */
  get #frame() {
    const { width, height } = this.#size;
    const [top, bottom] = [MARGIN.top, height - MARGIN.bottom];
    const across = width - MARGIN.left - MARGIN.right;
    /** @type {(axis: import("./axis.js").Axis | undefined, value: number) => number} */
    const share = (axis, value) => Math.min(1, Math.max(0, axis?.share(value) || 0));
    return {
      x: (value) => Math.round((MARGIN.left + share(this.figure?.x, value) * across) * 10) / 10,
      y: (value) => Math.round((bottom - share(this.figure?.y, value) * (bottom - top)) * 10) / 10,
      top,
      bottom,
    };
  }

  #draw() {
    this.#size = { width: this.host.clientWidth, height: this.host.clientHeight };
    if (!this.figure || this.#size.width === 0) return;
    const frame = this.#frame;
    const flags = new Set(this.figure.events?.map(({ time }) => Math.round(frame.x(time))));
    const annotations = [...flags].map((x) =>
      svg("path", { class: "annotation", d: `M${x} ${frame.bottom}V10l-4 -7h8l-4 7` }),
    );
    fill(this.#picture, this.#axes(this.figure), ...this.figure.draw(frame), ...annotations);
    this.#drawCursor();
  }

  /** @param {Figure} figure */
  #axes(figure) {
    const { x, y, top, bottom } = this.#frame;
    const [x1, x2] = [MARGIN.left, this.#size.width - MARGIN.right];
    const across = figure.x.ticks(Math.max(3, (x2 - x1) / (figure.events ? 72 : 60)));
    return svg(
      "g",
      { class: "axes" },
      ...figure.y.ticks(Math.max(2, (bottom - top) / 32)).flatMap(({ value, label }) => [
        svg("path", { d: `M${x1} ${Math.round(y(value)) + 0.5}H${x2}` }),
        svg("text", { x: x1 - 8, y: y(value) + 4, "text-anchor": "end" }, label),
      ]),
      ...across.map(({ value, label }) =>
        svg("text", { x: x(value), y: bottom + 18, "text-anchor": "middle" }, label),
      ),
      svg("path", { class: "baseline", d: `M${x1} ${bottom + 0.5}H${x2}` }),
    );
  }

  /** @param {number} at */
  #rule(at) {
    const { x, top, bottom } = this.#frame;
    return svg("path", { class: "rule", d: `M${x(at)} ${top}V${bottom}` });
  }

  #drawCursor() {
    const { figure, cursor } = this;
    const index = cursor ? this.stopAt(cursor.at) : -1;
    if (!figure || !cursor || index < 0) {
      fill(this.#overlay);
      return fill(this.#tip);
    }
    const frame = this.#frame;
    const stop = figure.stops[index];
    const middle = (stop.start + stop.end) / 2;
    if (cursor.anchor !== undefined) {
      const [start, end] = [cursor.anchor, cursor.at].sort((a, b) => a - b).map(Math.round);
      fill(this.#overlay, svg("path", { class: "selection", d: box(frame, { start, end }) }));
      fill(this.#tip, html("header", {}, format.period({ start, end })), format.duration(end - start), html("footer", {}, "Zoom in, then ask what changed"));
    } else {
      const { marks, tip } = figure.read(index, cursor.level, frame);
      fill(this.#overlay, figure.events && this.#rule(middle), ...marks);
      fill(this.#tip, ...tip, ...this.#eventsNear(stop, cursor.at));
    }
    const x = frame.x(cursor.anchor === undefined ? middle : cursor.at);
    const width = this.#tip.offsetWidth;
    this.#tip.style.left = `${x + 16 + width < this.#size.width ? x + 16 : Math.max(0, x - 16 - width)}px`;
  }

  /**
   * @param {Span} stop
   * @param {number} at
   */
  #eventsNear({ start, end }, at) {
    const { x } = this.#frame;
    const near = (this.figure?.events ?? []).filter(
      ({ time }) => (time >= start && time < end) || Math.abs(x(time) - x(at)) <= EVENT_REACH,
    );
    const others = near.length - EVENTS_IN_TIP;
    return [
      ...near.slice(0, EVENTS_IN_TIP).map(({ time, title }) =>
        html("p", { class: "event" }, html("time", {}, format.clock(time, true)), " ", title),
      ),
      others > 0 && html("footer", {}, format.counted(others, "more event")),
    ];
  }
}

/**
 * The path of a rectangle over a span of x. It has the frame's height unless given its own, in pixels.
 * @param {Frame} frame
 * @param {Span} span
 */
export function box(frame, { start, end }, top = frame.top, bottom = frame.bottom) {
  return `M${frame.x(start)} ${top}H${frame.x(end)}V${bottom}H${frame.x(start)}z`;
}
