// Light or dark: the system's choice, until the reader makes another.

import { byId } from "./dom.js";

const KEY = "sketchd-theme";

export function startTheme() {
  const { dataset } = document.documentElement;
  withStorage((storage) => (dataset.theme = storage.getItem(KEY) ?? ""));
  byId("theme").addEventListener("click", () => {
    const isSystemDark = matchMedia("(prefers-color-scheme: dark)").matches;
    const wantsDark = dataset.theme ? dataset.theme === "light" : !isSystemDark;
    const theme = wantsDark === isSystemDark ? "" : wantsDark ? "dark" : "light";
    dataset.theme = theme;
    withStorage((storage) => storage.setItem(KEY, theme));
  });
}

/** @param {(storage: Storage) => void} use */
function withStorage(use) {
  try {
    use(localStorage);
  } catch {
    // A browser that blocks storage keeps the choice until the page is closed.
  }
}
