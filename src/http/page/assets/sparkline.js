// A small line without axes.

import { greatest } from "./axis.js";
import { svg } from "./dom.js";

/**
 * The height runs from zero to the highest value.
 * @param {{along: number, value: number}[]} points `along` runs from 0 to 1.
 */
export function sparkline(points) {
  const top = greatest(points.map(({ value }) => value));
  const path = points.map(({ along, value }) => `${along * 100} ${30 - (top > 0 ? (28 * Math.max(0, value)) / top : 0)}`).join("L");
  return svg(
    "svg",
    { viewBox: "0 0 100 32", preserveAspectRatio: "none", "aria-hidden": "true" },
    points.length > 1 && svg("path", { class: "area", d: `M${points[0].along * 100} 32L${path}V32z` }),
    points.length > 0 && svg("path", { class: points.length > 1 ? "line" : "dots", d: `M${path}h0` }),
  );
}
