// The events of the range as a list, newest first. Each leads to the minutes around it, and to what changed after it.

import { byId, html, roam, update } from "./dom.js";
import * as format from "./format.js";
import { askingWhatChanged, link } from "./state.js";

const SECONDS_AROUND = 900;

roam(byId("events"));

/** @param {{events: import("./api.js").StoredEvent[], truncated: boolean}} answer */
export function showEvents({ events, truncated }) {
  byId("events-card").hidden = events.length === 0;
  update(byId("events-note"), truncated && `the first ${events.length} · zoom in for the rest`);
  const items = events.toReversed().map((event) => eventItem(event, true));
  items[0]?.firstElementChild?.setAttribute("tabindex", "0");
  update(byId("events"), ...items);
}

/**
 * @param {import("./api.js").StoredEvent} event
 * @param {boolean} isRoamed Whether the arrow keys reach its links, and not Tab.
 */
export function eventItem({ time, title, text, tags }, isRoamed) {
  const [to, tabindex] = [String(time + SECONDS_AROUND), isRoamed ? -1 : undefined];
  const around = { href: link({ from: String(time - SECONDS_AROUND), to }), tabindex, "data-key": time + title };
  const after = { href: link({ ...askingWhatChanged(), from: String(time), to }), tabindex, class: "ask", "data-key": `${time + title}?` };
  const details = html("small", {}, [text, tags.join(" ")].filter(Boolean).join(" · "));
  return html("li", {}, html("a", around, html("time", {}, format.moment(time)), html("span", {}, title, details)), html("a", after, "What changed?"));
}
