// A list of suggestions under a text box, which the arrow keys, Tab, Enter and the pointer choose from.

import { latestOnly } from "./api.js";
import { fill, html } from "./dom.js";

/** @typedef {{label: string, detail?: string, choose: () => void}} Suggestion */
/** @typedef {{items: Suggestion[], hasMore?: boolean}} Suggestions */

const TYPING_PAUSE_MS = 80;
const CLOSING_KEYS = ["Enter", "Escape", "ArrowLeft", "ArrowRight", "Home", "End"];

/**
 * The list goes after `input`, whose parent must be positioned. Call this before adding other listeners for keys:
 * those that the list uses do not reach them.
 * @param {HTMLInputElement | HTMLTextAreaElement} input
 * @param {(signal: AbortSignal) => Promise<Suggestions | undefined>} find
 * @returns {() => void} Opens the list.
 */
export function suggest(input, find) {
  const list = html("ul", { id: `${input.id}-suggestions`, class: "suggestions", role: "listbox", "aria-label": "Suggestions" });
  /** @type {Suggestion[]} */
  let items = [];
  let active = -1;
  let typing = 0;
  /** Whether something was typed since the list was made. */
  let isStale = false;
  /** Counts edits and closings, so that a reply which comes after one is not shown. */
  let changes = 0;

  /** @param {number} index */
  const highlight = (index) => {
    active = index;
    for (const [at, option] of [...list.children].entries()) option.ariaSelected = String(at === index);
    list.children[index]?.scrollIntoView({ block: "nearest" });
    input.setAttribute("aria-activedescendant", list.children[index]?.id ?? "");
  };
  /** @param {Suggestions | undefined} found */
  const show = (found) => {
    items = found?.items ?? [];
    isStale = false;
    const options = items.map(({ label, detail }, index) =>
      html("li", { id: `${list.id}-${index}`, role: "option", click: () => accept(index) }, html("code", {}, label), detail && html("small", {}, detail)),
    );
    fill(list, ...options, found?.hasMore && html("li", { class: "muted", role: "presentation" }, "Type more to see the rest"));
    list.hidden = items.length === 0;
    input.ariaExpanded = String(!list.hidden);
    highlight(-1);
  };
  const close = () => {
    clearTimeout(typing);
    changes += 1;
    show(undefined);
  };
  /** @param {number} index */
  const accept = (index) => {
    const { choose } = items[index];
    close();
    choose();
  };
  const open = latestOnly(async (signal) => {
    const before = changes;
    const found = await find(signal);
    if (before === changes && document.activeElement === input) show(found);
  }, close);
  const acceptFirst = async () => {
    clearTimeout(typing);
    if (isStale) await open();
    if (!isStale && items.length > 0) accept(0);
  };

  input.after(list);
  input.setAttribute("aria-autocomplete", "list");
  input.setAttribute("aria-controls", list.id);
  close();
  // The box must keep the focus, or the list would close before the click.
  list.addEventListener("mousedown", (event) => event.preventDefault());
  input.addEventListener("blur", close);
  input.addEventListener("input", () => {
    clearTimeout(typing);
    highlight(-1);
    isStale = true;
    changes += 1;
    typing = setTimeout(open, TYPING_PAUSE_MS);
  });
  /** @type {HTMLElement} */ (input).addEventListener("keydown", (event) => {
    const { key } = event;
    const isTab = key === "Tab" && !event.shiftKey;
    if (event.isComposing) return;
    if (key === " " && event.ctrlKey) open();
    else if (items.length > 0 && key === "ArrowDown") highlight((active + 1) % items.length);
    else if (items.length > 0 && key === "ArrowUp") highlight((active < 1 ? items.length : active) - 1);
    else if (items.length > 0 && key === "Escape") close();
    else if (active >= 0 && (isTab || key === "Enter")) accept(active);
    // Tab passes through a box in which nothing was typed.
    else if (items.length > 0 && isTab && input.value !== "") acceptFirst();
    else {
      if (CLOSING_KEYS.includes(key)) close();
      return;
    }
    event.preventDefault();
    event.stopImmediatePropagation();
  });
  return open;
}
