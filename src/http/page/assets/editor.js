// The pipeline's text box, over a copy of its text that carries colours and the place of an error.

import { complete } from "./completion.js";
import { byId, fill, html } from "./dom.js";
import { tokenize } from "./pipeline.js";
import { current, go, showing, watch } from "./state.js";
import { suggest } from "./suggestions.js";

const input = byId("pipeline", HTMLTextAreaElement);
const message = byId("pipeline-error");

/** @param {() => void} rerun Called when the pipeline that is already shown is run again. */
export function startEditor(rerun) {
  const form = byId("editor", HTMLFormElement);
  suggest(input, findSuggestions);
  watch(["q"], ({ q }) => setText(q));
  input.addEventListener("input", () => paint());
  input.addEventListener("keydown", (event) => {
    if (event.key === "Escape") setText(current().q);
    if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
    event.preventDefault();
    form.requestSubmit();
  });
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    if (input.value.trim() === current().q) rerun();
    else go(showing(input.value.trim()));
  });
}

/** @param {AbortSignal} signal */
async function findSuggestions(signal) {
  const [text, caret] = [input.value, input.selectionEnd];
  const completion = await complete(text, caret, signal);
  if (!completion) return undefined;
  const { typed, options, hasMore } = completion;
  const items = options.filter((option) => option.text !== typed || options.length > 1).map(({ label, detail, text: chosen }) => ({
    label,
    detail,
    choose() {
      // What was typed since the list was made is part of the same word.
      const end = caret + input.value.length - text.length;
      input.setRangeText(chosen, caret - typed.length, Math.max(caret - typed.length, end), "end");
      input.dispatchEvent(new Event("input"));
    },
  }));
  return { items, hasMore };
}

/**
 * Shows what the server found wrong with the pipeline, or that it found nothing.
 * @param {{message: string, column?: number}} [fault] Columns count characters from 1.
 */
export function showFault(fault) {
  fill(message, fault?.message);
  input.setAttribute("aria-invalid", String(Boolean(fault)));
  const column = input.value === current().q ? fault?.column : undefined;
  const at = column ? [...input.value].slice(0, column - 1).join("").length : undefined;
  paint(at);
  if (at !== undefined && document.activeElement === input) input.setSelectionRange(at, at);
}

/** @param {string} text */
function setText(text) {
  input.value = text;
  showFault();
}

/** @param {number} [faultAt] */
function paint(faultAt = Infinity) {
  // The space gives an error at the very end something to mark.
  const spans = tokenize(`${input.value} `).map(({ kind, text, at }) => {
    const cut = faultAt - at;
    if (cut < 0 || cut >= text.length) return html("span", { class: kind }, text);
    return html("span", { class: kind }, text.slice(0, cut), html("mark", {}, text.slice(cut)));
  });
  fill(byId("pipeline-colours"), ...spans);
}
