// Shows how to send a series while there are none, and the overview once there are.

import { BASE } from "./api.js";
import { byId, copy, fill, html } from "./dom.js";

/** @param {boolean} hasSeries */
export function showWelcome(hasSeries) {
  document.body.classList.toggle("empty", !hasSeries);
  byId("overview").hidden = !hasSeries;
  byId("first-run").hidden = hasSeries;
  if (hasSeries || byId("commands").hasChildNodes()) return;
  const server = BASE.href.replace(/\/$/, "");
  fill(
    byId("commands"),
    command("Send one value over HTTP", `curl -d 'api.login:42|ms' ${server}/api/v1/write`),
    command("Or use any statsd client, by default on UDP port 8125", "echo 'api.login:42|ms' | nc -u -w1 127.0.0.1 8125"),
    command("Or load a day of demo data", `sketchd load demo --server ${server}`),
  );
}

/**
 * @param {string} purpose
 * @param {string} text
 */
function command(purpose, text) {
  /** @type {HTMLButtonElement} */
  const button = html("button", { type: "button", click: () => copy(button, text) }, "Copy");
  return html("li", {}, html("p", {}, purpose), html("div", { class: "command" }, html("code", {}, text), button));
}
