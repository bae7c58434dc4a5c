// Run from the top of the repository: tests/node_modules/.bin/eslint --config tests/eslint.config.js .

import js from "@eslint/js";
import globals from "globals";

const PAGE = "src/http/page/**";
const MARKUP_SINKS = ["innerHTML", "outerHTML", "insertAdjacentHTML"];

export default [
  // statsd's config files are bare object literals, which are not programs.
  { ignores: ["target/", "tests/fuzz/target/", "**/fixtures/", "**/*Config.js"] },
  js.configs.recommended,
  { rules: { eqeqeq: "error", "no-var": "error", "prefer-const": "error" } },
  { ignores: [PAGE], languageOptions: { globals: globals.node } },
  // The page's tests hand functions to the browser.
  { files: [`${PAGE}/*.js`, "tests/page/*.js"], languageOptions: { globals: globals.browser } },
  {
    files: [`${PAGE}/*.js`],
    rules: {
      "no-restricted-properties": ["error", ...MARKUP_SINKS.map((property) => ({ property }))],
    },
  },
];
