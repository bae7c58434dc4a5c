// Builds elements. Strings only ever become text nodes, so no data is read as markup.

/** @typedef {Node | string | false | null | undefined} Child */
/** @typedef {Record<string, string | number | undefined | (() => void)>} Attributes */

/**
 * @template {Element} E
 * @param {E} element
 * @param {Attributes} attributes A function listens to the event of that name.
 * @param {Child[]} children
 */
function build(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value !== undefined) element.setAttribute(name, String(value));
  }
  fill(element, ...children);
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 */
export function html(tag, attributes = {}, ...children) {
  return build(document.createElement(tag), attributes, children);
}

/**
 * @param {keyof SVGElementTagNameMap} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 * @returns {SVGElement}
 */
export function svg(tag, attributes = {}, ...children) {
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * Replaces an element's children. If one with a `data-key` had the focus, its successor gets it.
 * @param {Element} element
 * @param {Child[]} children
 */
export function fill(element, ...children) {
  const focused = document.activeElement;
  const key = element.contains(focused) && focused?.getAttribute("data-key");
  element.replaceChildren(...children.flatMap((child) => child || []));
  if (key) {
    const successor = element.querySelector(`[data-key="${CSS.escape(key)}"]`);
    if (successor instanceof HTMLElement) successor.focus({ preventScroll: true });
  }
}

/**
 * Like `fill`, but keeps what is there if it looks the same, or if some of its text is selected.
 * @param {Element} element
 * @param {Child[]} children
 */
export function update(element, ...children) {
  const next = build(/** @type {Element} */ (element.cloneNode()), {}, children);
  const selection = getSelection();
  const isSelected = selection?.type === "Range" && element.contains(selection.anchorNode);
  if (!isSelected && !next.isEqualNode(element)) fill(element, ...next.childNodes);
}

/**
 * An element of index.html.
 * @template {HTMLElement} [E=HTMLElement]
 * @param {string} id
 * @param {new () => E} [kind]
 * @returns {E}
 */
export function byId(id, kind) {
  const element = document.getElementById(id);
  if (!(element instanceof (kind ?? HTMLElement))) throw new Error(`the page lacks #${id}`);
  return /** @type {E} */ (element);
}

/**
 * A button that is on or off.
 * @param {string} label
 * @param {boolean} isOn
 * @param {() => void} click
 */
export function toggle(label, isOn, click) {
  const attributes = { type: "button", "aria-pressed": String(isOn), "data-key": label, click };
  return html("button", attributes, label);
}

/**
 * Lets the arrow keys move among a container's items, which then take one Tab stop in all.
 * @param {HTMLElement} container
 */
export function roam(container) {
  const items = () => [...container.querySelectorAll("[tabindex]")];
  container.addEventListener("focusin", ({ target }) => {
    for (const item of items()) item.setAttribute("tabindex", item === target ? "0" : "-1");
  });
  container.addEventListener("keydown", (event) => {
    const all = items();
    const at = all.findIndex((item) => item === event.target);
    const [before, after, End] = [at - 1, at + 1, all.length - 1];
    const moves = { ArrowUp: before, ArrowLeft: before, ArrowDown: after, ArrowRight: after, End };
    const next = all[{ ...moves, Home: 0 }[event.key] ?? -1];
    if (!(next instanceof HTMLElement) || event.altKey) return;
    event.preventDefault();
    next.focus();
  });
}

/**
 * Copies text, and has the button say whether that worked.
 * @param {HTMLElement} button
 * @param {string} text
 */
export async function copy(button, text) {
  try {
    await navigator.clipboard.writeText(text);
    button.dataset.said = "Copied";
  } catch {
    // Plain HTTP beyond localhost has no clipboard API.
    prompt("Copy this:", text);
  }
  setTimeout(() => delete button.dataset.said, 1500);
}
