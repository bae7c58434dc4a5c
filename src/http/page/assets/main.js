// Starts the page, and looks after what both views share: the header, the banner and the shortcuts.

import { byId, copy, update } from "./dom.js";
import { startExplore } from "./explore.js";
import * as format from "./format.js";
import { monitor, onPoll, startMonitor } from "./monitor.js";
import { readRecipe, readSource, readable } from "./pipeline.js";
import { startRangePicker } from "./range-picker.js";
import { startSeriesList } from "./series-list.js";
import { current, link, watch } from "./state.js";
import { showStatus, troubles } from "./status.js";
import { startTheme } from "./theme.js";
import { moveRange } from "./time.js";

/** @type {Record<string, (() => void) | undefined>} */
const EXPLORE_KEYS = {
  "/": () => {
    showList(true);
    byId("search", HTMLInputElement).select();
    byId("search").focus();
  },
  e: () => byId("pipeline").focus(),
  c: () => byId("chart").focus(),
  t: () => byId("range").click(),
  "+": () => moveRange({ scale: 0.5 }),
  "=": () => moveRange({ scale: 0.5 }),
  "-": () => moveRange({ scale: 2 }),
  "[": () => moveRange({ shift: -0.5 }),
  "]": () => moveRange({ shift: 0.5 }),
};

/** @param {import("./state.js").State} state */
function showView({ view, q }) {
  const shown = view === "status" ? "status" : "explore";
  for (const name of ["explore", "status"]) {
    byId(name).hidden = name !== shown;
    byId(`${name}-tab`).setAttribute("href", link({ view: name }));
    byId(`${name}-tab`).ariaCurrent = name === shown ? "page" : null;
  }
  byId("welcome").hidden = q !== "";
  byId("results").hidden = q === "";
  const subject = shown === "status" ? "Status" : readable(readSource(readRecipe(q).source)?.pattern ?? q);
  document.title = subject ? `${subject} · sketchd` : "sketchd";
  showHealth();
}

/**
 * On a phone the list takes the whole screen, or none of it.
 * @param {boolean} isOpen
 */
function showList(isOpen) {
  byId("explore").classList.toggle("listing", isOpen);
}

function showHealth() {
  const { status, failure } = monitor;
  const age = status ? ` What you see is from ${format.clock(status.time, true)}.` : "";
  const problem = status?.problem && `Data is not reaching the disk: ${status.problem}`;
  update(byId("banner"), failure ? `${failure}${age} Trying again…` : problem);
  const health = failure || problem ? "bad" : troubles().length > 0 ? "losing" : status ? "good" : "";
  document.body.dataset.health = health;
  byId("status-tab").title = { bad: "There is a problem", losing: "Data is being lost", good: "Healthy", "": "" }[health];
  if (current().view === "status") showStatus();
}

/** @param {KeyboardEvent} event */
function onKey(event) {
  const isTyping = event.target instanceof Element && event.target.closest("input, textarea, select, dialog");
  const isChord = (event.ctrlKey || event.metaKey || event.altKey) && !event.getModifierState("AltGraph");
  const action = event.key === "?" ? showHelp : current().view !== "status" && EXPLORE_KEYS[event.key];
  if (!action || isTyping || isChord || event.defaultPrevented) return;
  event.preventDefault();
  action();
}

function showHelp() {
  byId("help-dialog", HTMLDialogElement).showModal();
}

startTheme();
watch(["view", "q", "from", "to", "search", "scale", "hide"], showView);
watch(["q"], ({ q }) => showList(q === ""));
addEventListener("keydown", onKey);
byId("help").addEventListener("click", showHelp);
byId("browse").addEventListener("click", () => showList(true));
byId("series").addEventListener("click", () => showList(false));
byId("share").addEventListener("click", () => copy(byId("share"), location.href));
for (const dialog of document.querySelectorAll("dialog")) {
  dialog.addEventListener("pointerdown", ({ target }) => target === dialog && dialog.close());
  dialog.querySelector(".close")?.addEventListener("click", () => dialog.close());
}
startRangePicker();
startSeriesList();
onPoll(showHealth);
// The first query needs the server's clock and retention.
await startMonitor();
startExplore();
