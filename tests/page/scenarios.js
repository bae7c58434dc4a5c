// What an engineer does on the page. The first scenario fills the store for the others.

import assert from "node:assert/strict";
import { BASE, READY, drag, rangeLength, scenario, times, write } from "./browser.js";

const LOGIN = { q: 'quantile(combine(fetch("api.login")), 0.5, 0.99)' };
const HOSTILE = "<img src=x onerror=alert(1)>\"'*{\\";
const NOW = Math.floor(Date.now() / 1000);

scenario("with no data it shows how to send some, and notices when it comes", {}, async (page, see) => {
  await see("#first-run:not([hidden])", `${BASE}api/v1/write`);
  const minute = (index) => {
    const at = `|T${NOW - 60 * (index + 5)}`;
    const logins = times(1000, (value) => `api.login:${value + 1}|ms|#region:${value % 2 ? "eu" : "us"}${at}`);
    return [...logins, `hits:3|c${at}`, `depth:${index + 7}|g${at}`, `users:u${index % 4}|s${at}`];
  };
  const fleet = times(80, (host) => `fleet:${host}|ms|#host:h${host}`);
  assert.equal(await write([...times(30, minute), ...fleet, `_e{6,2}:Deploy|v2|d:${NOW - 300}`]), 0);
  await see("#series a", "api.login");
});

scenario("a series is found, charted, split and zoomed by mouse", {}, async (page, see) => {
  await page.fill("#search", "LOGIN");
  await see("#series-note", /^2 series/);
  await page.click("#series a");
  for (const mark of ["#chart .band", "#chart .annotation", "#heatmap .cells", "#distribution .bars"]) await see(mark);
  await see("#summary div", /Count30,000/);
  await see("#summary div", /Mean500\.5/);
  await page.hover("#chart");
  await see("#chart .tip", "1,000 values");
  await page.selectOption("[aria-label=Split]", "By region");
  await see("#legend", "region=eu");

  await drag(page, 0.6, 0.8);
  assert(Math.abs((await rangeLength(page)) - 780) < 60, page.url());
  await page.goBack();
  await see("#range", "Last 1h");
  await page.goForward();
  await page.reload();
  await see("#legend", "region=us");
  assert.equal(await page.inputValue("#search"), "LOGIN");
});

scenario("zooming out merges sketches", { ...LOGIN, from: "-7d" }, async (page, see) => {
  await see("#caption", "1h buckets");
  await see("#summary div", /Count30,000/);
});

scenario("the keyboard searches, reads and zooms", {}, async (page, see) => {
  await see("#series a");
  await page.keyboard.type("/login\n");
  await see("#heatmap .cells");
  for (const key of ["c", "End"]) await page.keyboard.press(key);
  await see("#chart .tip", "Deploy");
  for (const key of ["Shift+ArrowLeft", "Shift+ArrowLeft", "Enter"]) await page.keyboard.press(key);
  assert.equal(await rangeLength(page), 120);
  await page.keyboard.press("-");
  assert.equal(await rangeLength(page), 240);
});

scenario("counters, gauges and sets each get their chart", {}, async (page, see) => {
  for (const [name, mark, fact] of [["hits", ".area", /Total90/], ["depth", ".line", /Latest7/], ["users", ".bars", /Unique4/]]) {
    await page.click(`#series a:has-text("${name}")`);
    await see("#summary div", fact);
    await see(`#chart ${mark}`);
  }
});

scenario("an error points at its column", LOGIN, async (page, see) => {
  await see(READY);
  await page.fill("#pipeline", 'count(fetsh("a"))');
  await page.keyboard.press("Enter");
  await see("#pipeline-error", "column 7");
  await see("#editor mark", /^fetsh$/);
});

scenario("a misspelt pattern is shown the right spelling", { q: 'max(fetch("flete"))' }, async (page, see) => {
  await see("#notice .warnings", 'did you mean "fleet"?');
});

scenario("an empty range leads to the data", { ...LOGIN, from: "-3h", to: "-2h" }, async (page, see) => {
  await page.click("text=Show that range");
  await see("#summary div", /Count30,000/);
});

scenario("many series are cut to the highest", { q: 'max(fetch("fleet"))' }, async (page, see) => {
  await see("#warnings", "60 of 80");
  await page.click("#legend button:has-text('h79')");
  assert.equal(await page.locator("#chart .series").count(), 1);
});

scenario("hostile text stays text, and the status explains bad lines", {}, async (page, see) => {
  await see("#series a");
  assert.equal(await write([`_e{${HOSTILE.length},1}:${HOSTILE}|x`, `${HOSTILE}:oops|ms`]), 1);
  assert.equal(await write([`${HOSTILE}:7|g|#k;<b>:~(東京|/x);"`, `${HOSTILE}:9|g|#k;<b>:大阪`]), 0);
  await page.reload();
  await page.locator("#series a", { hasText: HOSTILE }).click();
  await see("#title", HOSTILE);
  await see("#legend", "大阪");
  await page.selectOption("[aria-label=Filter]", { label: 'k;<b>=~(東京|/x);"' });
  await see("#summary div", /Latest7/);
  await page.fill("#pipeline", LOGIN.q);
  await page.keyboard.press("Enter");
  await see("#events", HOSTILE);
  await page.click("#status-tab");
  await see("#bad-lines code", HOSTILE);
  assert.match(await page.textContent("#bad-lines small"), /number/);
  await see("#busiest a", "api.login");
  const heartbeat = `api/v1/batch?format=1&agent=web-7&sent_ms=${Date.now()}&waited_ms=0&waiting=12`;
  await fetch(new URL(heartbeat, process.env.PAGE_URL), { method: "POST" });
  await see("#agents td", "web-7");
  assert.equal(await page.locator("img[src=x]").count(), 0);
});

scenario("a live view refreshes, and outlasts the server", { q: 'sum(fetch("live"))', from: "-15m" }, async (page, see) => {
  await see("#notice", "No series matches");
  await write(["live:41|c"]);
  await see("#summary div", /Total41/);
  await page.route("**/api/**", (route) => route.abort());
  await page.click("#editor button");
  await see("#banner", "does not answer");
  assert(await page.isVisible("#chart"));
  await page.unroute("**/api/**");
  await see("#banner:empty");
});

scenario("it works under a prefix, on a phone, in light and dark", {}, async (page, see) => {
  await see("#series a");
  await page.route("**/*", async (route) => {
    const [, path] = route.request().url().split("/prefix/");
    await (path === undefined ? route.abort() : route.continue({ url: BASE + path }));
  });
  await page.setViewportSize({ width: 360, height: 740 });
  await page.goto(`${BASE}prefix/`);
  await page.click("#browse");
  await page.click("#series a:has-text('api.login')");
  await see("#heatmap .cells");
  assert.equal(await page.locator("#explore main").evaluate((main) => main.scrollWidth), 360);
  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  const light = await background();
  await page.emulateMedia({ colorScheme: "dark" });
  assert.notEqual(await background(), light);
  await page.click("#theme");
  assert.equal(await background(), light);
});
