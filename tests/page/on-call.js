// The questions of someone on call, asked on the page. The server has four hours of the demo.

import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { READY, drag, scenario, times, write } from "./browser.js";

const NOW = Math.floor(Date.now() / 1000);
const [HOUR, DAY] = [3600, 86400];
const CHECKOUT = 'quantile(combine(fetch("api.checkout.time", type="timer")), 0.5, 0.99)';
/** An hour before the demo's, in which every minute is the same. */
const STEADY = { from: NOW - (NOW % HOUR) - 8 * HOUR, to: NOW - (NOW % HOUR) - 7 * HOUR };

/** The text of each row of the table, and the exact figures behind it. */
function tableRows(page) {
  return page.$$eval("#table tbody tr", (rows) =>
    rows.map(({ cells: [label, ...cells] }) => ({ label: label.textContent, figures: cells.map(({ title }) => Number(title)) })),
  );
}

async function download(page, selector) {
  const [saved] = await Promise.all([page.waitForEvent("download"), page.click(selector)]);
  return (await readFile(await saved.path(), "utf8")).trim().split("\n");
}

scenario("it opens on the busiest timers, and an event leads to what it changed", {}, async (page, see) => {
  await see("#overview[aria-busy=false] #timers a:first-child", /^api\.search\.time[\d.]+ m?s p99/);
  await see("#timers .line");
  await page.locator("#recent li", { hasText: "v112" }).getByText("What changed?").click();
  await see("#chosen .change:first-child h3", "api.checkout.time region=eu");
  await page.click("#explore-tab");
  await see("#lately li:first-child", "region=eu");
});

scenario("a drag and a click find the slow deploy's region", { q: CHECKOUT, from: "-4h" }, async (page, see) => {
  await see(READY);
  await drag(page, 0.3, 0.42);
  await page.click("#ask");
  await see("#chosen .change:first-child h3", "api.checkout.time region=eu");
  for (const side of ["before", "after"]) await see(`#chosen .change:first-child .plot .${side} .band`);
  await see("#elsewhere .change:has(.plot .series.before)", "api.errors");
  await page.click("#chosen .change h3 a");
  await see("#controls .filter", "region=eu");
  assert.match(await page.inputValue("#pipeline"), /^quantile\(combine\(fetch\("api\.checkout\.time;region=eu"/);
});

scenario("every recipe gives the right numbers", STEADY, async (page, see) => {
  await see("#overview[aria-busy=false]");
  const minute = (index) => {
    const at = `|T${STEADY.from + 60 * (index - 60)}`;
    const timings = times(100, (call) => [`api.quick.time:${call + 1}|ms${at}`, `api.slow.time:${5 * (call + 1)}|ms${at}`]);
    const counts = [`api.requests:200|c|#region:us${at}`, `api.errors:4|c|#region:us${at}`];
    const lastWeek = `api.requests:160|c|#region:us|T${STEADY.from + 60 * (index - 60) - 7 * DAY}`;
    return [...timings, ...counts, lastWeek, `queue.depth:3|g|#host:a${at}`, `queue.depth:4|g|#host:b${at}`];
  };
  assert.equal(await write(times(120, minute)), 0);
  const workedOut = new Map(Object.entries({ "Error rate": 0.02, SLO: 0.75, "Burn rate": 25, Apdex: 0.875, "Week over week": 1.25, "Fleet total": 7 }));
  const manual = await readFile(new URL("../../docs/recipes.md", import.meta.url), "utf8");
  for (const [, title, q] of manual.matchAll(/^## (.+)\n[^#]*?^```\n([^]+?)\n```/gm)) {
    await page.fill("#pipeline", q);
    await page.keyboard.press("Enter");
    await see(`${READY} #table tbody tr`);
    const rows = await tableRows(page);
    const request = new URL(await page.getAttribute("#save-points", "href"));
    request.searchParams.set("format", "json");
    const { series } = await (await fetch(request)).json();
    const figures = series.map(({ points }) => points.map(({ value }) => value)).map((values) => (values.length > 1 ? [Math.min(...values), Math.max(...values), values.at(-1)] : values));
    assert.deepEqual(rows.map((row) => row.figures.slice(0, figures[0].length)), figures, title);
    assert.equal(await page.locator("#chart .series").count(), series.length, title);
    assert.equal(await page.textContent("#warnings"), "", title);
    if (series[0].alias) assert.equal(rows[0].label, series[0].alias);
    if (workedOut.has(title)) assert(Math.abs(figures[0].at(-1) / workedOut.get(title) - 1) < 0.05, `${title}: ${rows[0].figures}`);
    workedOut.delete(title);
  }
  assert.deepEqual([...workedOut.keys()], []);
});

scenario("a chart is compared with a week earlier", { q: 'sum(coalesce(combine(fetch("api.requests"))))', ...STEADY }, async (page, see) => {
  await page.click("#compare :text('1w')");
  await see("#chart .series.earlier");
  assert.deepEqual((await tableRows(page)).map(({ label, figures }) => [label, figures[0]]), [["sum", 12_000], ["sum, 1w earlier", 9600]]);
  await page.click("#compare :text('1d')");
  await see("#warnings", "no data 1d earlier");
  await page.click("#compare :text('1w')");
  await page.click("#ask");
  await see("#chosen .verdict", "Rate rose +25%");
  await page.click("#baselines :text('Just before')");
  await see("#chosen", "Nothing changed");
});

scenario("the table has units, sorts and saves", { q: 'max(coalesce(fetch("job")))' }, async (page, see) => {
  await see(READY);
  await write(["job:0.25|ms|#=a:1", "job:1500|ms|#b", "job:20|ms|#c"]);
  await page.click("#editor button");
  await page.click("#table button:text('Value')");
  await see("#table tbody tr:first-child", /^b1\.5 s/);
  await page.click("#table button:text('Value')");
  await see("#table tbody tr:first-child", /250 µs/);
  const saved = await download(page, "#save-table");
  assert.deepEqual([saved[0], ...saved.slice(2)], ["series,value,count,unit", '"c",20,1,ms', '"b",1500,1,ms']);
  assert.doesNotMatch(saved[1], /^"=/);
  assert.equal((await download(page, "#save-points")).length, 4);
});

scenario("the editor completes operators, names, keys and values", {}, async (page, see) => {
  await see("#overview[aria-busy=false]");
  await page.focus("#pipeline");
  for (const [typed, offered] of [["quan", "quantile"], ["fet", "fetch"], ["checko", "api.checkout.time"], [";r", "region"], ["e", "eu"]]) {
    await page.keyboard.type(typed);
    await see("#pipeline-suggestions li:first-child", new RegExp(`^${offered}`));
    await page.keyboard.press("Tab");
    // Tab first asks again if the list is older than the text.
    for (let tries = 0; !(await page.inputValue("#pipeline")).includes(offered); tries += 1) {
      assert(tries < 1000, `${offered} was not taken`);
      await page.waitForTimeout(20);
    }
  }
  await page.keyboard.type('"), 0.5)\n');
  assert.equal(await page.inputValue("#pipeline"), 'quantile(fetch("api.checkout.time;region=eu"), 0.5)');
  await see("#legend", "p50");
});

scenario("the range dialog explains a bad range, and applies a good one", { q: CHECKOUT }, async (page, see) => {
  const apply = async (from, to) => {
    await page.fill("#from", from);
    await page.fill("#to", to);
    await page.keyboard.press("Enter");
  };
  await page.click("#range");
  for (const [from, to, fault] of [["soon", "now", "“soon” is not a time"], ["-1h", "-2h", "must start before"], ["2026-02-30 10:00", "now", "is not a time"]]) {
    await apply(from, to);
    await see("#range-error", fault);
  }
  await apply("-90m", "now");
  await see("#range", "Last 90m");
  await page.click("#range");
  await apply("2026-01-05 14:30", "2026-01-05 15:00");
  await see("#range", "Jan 5, 14:30 – 15:00");
  await page.click("#range");
  assert.equal(await page.inputValue("#from"), "2026-01-05 14:30:00");
  await page.click("#range-dialog .close");
  await see("#range-dialog:not([open])");
});

scenario("5,000 series and a tag of 1,000 values stay usable", {}, async (page, see) => {
  assert.equal(await write(times(5000, (index) => `wide:${index + 1}|ms|#host:h${index % 1000},route:r${Math.floor(index / 1000)}`)), 0);
  await page.reload();
  await page.locator("#series a", { hasText: "×5,000" }).click();
  await page.selectOption("[aria-label=Split]", "By host");
  await see("#legend button:first-child", "host=h99");
  await page.fill("#pipeline", 'max(fetch("wide"))');
  await page.keyboard.press("Enter");
  await see("#table-note", "100 of 5,000");
  assert.equal((await download(page, "#save-table")).length, 5001);
  await page.fill("#find-tag", "h987");
  await page.click("#find-tag-suggestions li:has-text('host=h987')");
  await see("#subtitle", "timer · 5 series");
});
