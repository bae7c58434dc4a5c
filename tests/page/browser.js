// Drives the Chromium on PATH against the server at PAGE_URL.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { after, test } from "node:test";
import { chromium } from "playwright-core";

export const BASE = process.env.PAGE_URL;

export const READY = "#results[aria-busy=false]";
export const times = (length, make) => Array.from({ length }, (_, index) => make(index)).flat();

const executablePath = process.env.PATH.split(delimiter).map((folder) => join(folder, "chromium")).find(existsSync);
assert(executablePath, "chromium is not on PATH: scripts/test installs it");
const args = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update", "--disable-sync"];
const browser = await chromium.launch({ executablePath, args });
after(() => browser.close());

/** A test in a new tab. It also fails on an exception, a breach of the policy or a request elsewhere. */
export function scenario(name, state, steps) {
  test(name, async () => {
    const page = await browser.newPage({ viewport: { width: 1400, height: 900 } });
    page.setDefaultTimeout(20_000);
    const faults = [];
    page.on("pageerror", (error) => faults.push(error.stack));
    page.on("console", (line) => /Content Security|Trusted|attribute/.test(line.text()) && faults.push(line.text()));
    page.on("request", (request) => request.url().startsWith(BASE) || faults.push(request.url()));
    try {
      await page.goto(`${BASE}?${new URLSearchParams(state)}`);
      await steps(page, (selector, hasText) => page.locator(selector, { hasText }).first().waitFor({ state: "attached" }));
    } finally {
      await page.close();
      assert.deepEqual(faults, []);
    }
  });
}

/** Sends statsd lines, and gives how many were rejected. */
export async function write(lines) {
  const reply = await fetch(`${BASE}api/v1/write`, { method: "POST", body: lines.join("\n") });
  return (await reply.json()).rejected;
}

/** Drags across the chart, between two shares of its width. */
export async function drag(page, from, to) {
  const { x, y, width } = await page.locator("#chart").boundingBox();
  await page.mouse.move(x + width * from, y + 80);
  await page.mouse.down();
  await page.mouse.move(x + width * to, y + 80);
  await page.mouse.up();
}

/** Asks the page itself, since `page.url()` lags behind `pushState`. */
export function rangeLength(page) {
  return page.evaluate(() => {
    const parameters = new URLSearchParams(location.search);
    return parameters.get("to") - parameters.get("from");
  });
}
