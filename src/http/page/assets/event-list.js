// The events of the range as a list, newest first. Each leads to the minutes around it.

import { byId, html, roam, update } from "./dom.js";
import * as format from "./format.js";
import { link } from "./state.js";

const SECONDS_AROUND = 900;

roam(byId("events"));

/** @param {{events: import("./api.js").StoredEvent[], truncated: boolean}} answer */
export function showEvents({ events, truncated }) {
  byId("events-card").hidden = events.length === 0;
  update(byId("events-note"), truncated && `the first ${events.length} · zoom in for the rest`);
  const items = events.toReversed().map(({ time, title, text, tags }, index) => {
    const href = link({ from: String(time - SECONDS_AROUND), to: String(time + SECONDS_AROUND) });
    const attributes = { href, tabindex: index === 0 ? 0 : -1, "data-key": time + title };
    const details = html("small", {}, [text, tags.join(" ")].filter(Boolean).join(" · "));
    return html("li", {}, html("a", attributes, html("time", {}, format.moment(time)), html("span", {}, title, details)));
  });
  update(byId("events"), ...items);
}
