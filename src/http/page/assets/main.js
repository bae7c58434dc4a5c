// Starts the page, and looks after what both views share: the header, the banner and the shortcuts.

import { startChanges } from "./changes.js";
import { byId, copy, update } from "./dom.js";
import { startExplore } from "./explore.js";
import * as format from "./format.js";
import { monitor, onPoll, startMonitor } from "./monitor.js";
import { startOverview } from "./overview.js";
import { readRecipe, readSource, readable } from "./pipeline.js";
import { startRangePicker } from "./range-picker.js";
import { startSeriesList } from "./series-list.js";
import { KEYS, askingWhatChanged, current, go, link, watch } from "./state.js";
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
  w: () => go(askingWhatChanged()),
  "+": () => moveRange({ scale: 0.5 }),
  "=": () => moveRange({ scale: 0.5 }),
  "-": () => moveRange({ scale: 2 }),
  "[": () => moveRange({ shift: -0.5 }),
  "]": () => moveRange({ shift: 0.5 }),
};

/** @param {import("./state.js").State} state */
function showView({ view, q }) {
  const shown = view === "status" || view === "changes" ? view : "explore";
  for (const name of ["explore", "changes", "status"]) {
    byId(`${name}-tab`).setAttribute("href", link(name === "changes" ? askingWhatChanged() : { view: name }));
    byId(`${name}-tab`).ariaCurrent = name === shown ? "page" : null;
  }
  // The changes share the list of series and the range with the explore view.
  byId("explore").hidden = shown === "status";
  byId("status").hidden = shown !== "status";
  for (const id of ["changes", "changes-title"]) byId(id).hidden = shown !== "changes";
  for (const id of ["editor", "explore-title", "ask"]) byId(id).hidden = shown !== "explore";
  byId("welcome").hidden = shown !== "explore" || q !== "";
  byId("results").hidden = shown !== "explore" || q === "";
  const subject = { status: "Status", changes: "What changed", explore: readable(readSource(readRecipe(q).source)?.pattern ?? q) }[shown];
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
watch(KEYS, showView);
watch(["view", "q"], () => showList(false));
addEventListener("keydown", onKey);
byId("help").addEventListener("click", showHelp);
byId("ask").addEventListener("click", () => go(askingWhatChanged()));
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
startOverview();
startChanges();
