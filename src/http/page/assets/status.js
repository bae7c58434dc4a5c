// The status view: rates, what is being lost and why, limits, the store and the backends.

import { byId, html, update } from "./dom.js";
import * as format from "./format.js";
import { monitor, rates } from "./monitor.js";
import { literal, usualPipeline } from "./pipeline.js";
import { sparkline } from "./sparkline.js";
import { link, showing } from "./state.js";

/** @typedef {import("./api.js").Status} Status */
/** @typedef {import("./dom.js").Child} Child */

const MAX_AGENTS = 20;

/** @type {{label: string, total: (status: Status) => number, isLoss?: boolean}[]} */
const RATES = [
  { label: "Lines accepted", total: ({ ingest }) => ingest.lines_accepted },
  { label: "Packets", total: ({ ingest }) => ingest.packets_received },
  { label: "Lines rejected", total: ({ ingest }) => ingest.lines_rejected, isLoss: true },
  { label: "Kernel drops", total: ({ listeners }) => listeners.kernel_drops, isLoss: true },
];

/** @type {{total: (status: Status) => number, text: string}[]} */
const LOSSES = [
  { total: ({ listeners }) => listeners.kernel_drops, text: "The kernel is dropping datagrams. Raise listen.receive_buffer and net.core.rmem_max, or send less." },
  { total: ({ ingest }) => ingest.lines_over_limit, text: "Lines are being refused at a limit: ingest.max_series or ingest.max_memory." },
  { total: ({ ingest }) => ingest.windows_dropped, text: "Windows are being dropped before they reach the store." },
  { total: ({ listeners }) => listeners.connections_refused, text: "Connections are being refused at listen.max_connections." },
];

/** What is losing data now, or was in the last few polls. */
export function troubles() {
  return LOSSES.filter(({ total }) => rates(total).slice(-15).some(Boolean)).map(({ text }) => text);
}

export function showStatus() {
  const { status } = monitor;
  if (!status) return;
  const { ingest, listeners, store } = status;
  const lastPacket = ingest.last_packet_at === null ? "no packet yet" : `last packet ${format.duration(status.time - ingest.last_packet_at)} ago`;
  update(byId("about"), `version ${status.version} · up ${format.duration(status.uptime_seconds)} · ${lastPacket}`);
  const merges = ingest.merged_names.slice(0, 3).map(({ stored, sent }) => `Sanitising stores ${sent.join(" and ")} as one series, ${stored}.`);
  update(byId("troubles"), ...[...troubles(), ...ingest.hints, ...merges].map((text) => html("p", {}, text)));
  update(byId("rates"), ...RATES.map((rate) => rateTile(rate, status)));
  update(byId("busiest"), busiestTable(ingest.busiest));
  const badLines = ingest.bad_lines.map(({ time, line, reason }) => [
    html("time", { title: format.moment(time) }, format.clock(time, true)),
    html("div", {}, html("code", {}, line), html("small", {}, reason)),
  ]);
  update(byId("bad-lines"), table(["Time", "Line and reason"], badLines, "None since the server started."));

  byId("refused-card").hidden = ingest.refused_prefixes.length === 0;
  const refused = ingest.refused_prefixes.map(({ prefix, tag, share, example }) => [html("code", {}, prefix), tag ?? "–", html("code", {}, example), format.percent(share)]);
  update(byId("refused"), table(["Prefix", "Tag that varies most", "Example", "Share"], refused, ""));

  showAgents(status.agents);
  showFacts("limits", [
    ["Open series", `${format.number(ingest.open_series)} of ${format.number(ingest.max_open_series)}`],
    ["Open windows", format.bytes(ingest.open_bytes)],
    ["Lines refused at a limit", ingest.lines_over_limit],
    ["Lines dropped by a rule", ingest.lines_dropped_by_rule],
    ["Connections", listeners.connections],
    ["Connections refused", listeners.connections_refused],
  ]);
  showFacts("store", !store ? [] : [
    ["Series", store.series],
    ...place(store),
    ["Retention", store.retention.replaceAll(",", ", ")],
    ["Waiting for the disk", format.bytes(ingest.unwritten_bytes)],
    ["Windows dropped", ingest.windows_dropped],
    ["Failed writes", ingest.write_failures],
    ["Damaged reads", store.damaged_reads],
  ]);
  showFacts("backends", flatten(status.backends));
  showFacts("queries", flatten(status.queries));
}

/**
 * @param {NonNullable<Status["store"]>} store
 * @returns {[string, string][]}
 */
function place({ shared, disk_bytes = 0, free_bytes = 0 }) {
  if (!shared) return [["On disk", `${format.bytes(disk_bytes)}, ${format.bytes(free_bytes)} free`]];
  return [
    ["Bucket", shared.url],
    ["This node", shared.node ?? "read-only"],
    ["Other nodes", shared.problem ?? (shared.peers.map(({ node }) => node).join(", ") || "none")],
  ];
}

/** @param {Status["agents"]} agents */
function showAgents({ count, list }) {
  const shown = list.slice(0, MAX_AGENTS);
  const seconds = (/** @type {number} */ value) => `${format.number(Math.round(value * 10) / 10 + 0)} s`;
  const rows = shown.map((agent) => [agent.name, seconds(agent.lag_seconds), seconds(agent.skew_seconds), format.number(agent.waiting), format.number(agent.batches)]);
  byId("agents-card").hidden = count === 0;
  update(byId("agents-note"), count > shown.length ? `the ${shown.length} of ${format.number(count)} that lag most` : "heard from in the last hour");
  update(byId("agents"), table(["Agent", "Lag", "Clock ahead by", "Batches waiting", "Delivered"], rows, ""));
}

/**
 * @param {(typeof RATES)[number]} rate
 * @param {Status} status
 */
function rateTile({ label, total, isLoss }, status) {
  const history = rates(total);
  const latest = history.at(-1);
  const points = history.length > 1 ? history.map((value, index) => ({ along: index / (history.length - 1), value })) : [];
  return html(
    "section",
    { class: `card tile ${isLoss ? (history.some(Boolean) ? "c3" : "cx") : "c0"}` },
    html("h2", {}, label),
    html("p", { class: "value" }, format.number(latest && Number(latest.toFixed(latest < 10 ? 1 : 0))), html("small", {}, " /s")),
    html("p", { class: "muted" }, `${format.number(total(status))} since the start`),
    sparkline(points),
  );
}

/** @param {import("./api.js").IngestStatus["busiest"]} busiest */
function busiestTable(busiest) {
  const rows = busiest.map(({ series, type, values }) => {
    const q = usualPipeline(`=${series.split(";").map(literal).join(";")}`, type, 1);
    return [html("a", { href: link(showing(q)), "data-key": q }, series), type, format.number(values)];
  });
  return table(["Series", "Type", "Values"], rows, "No lines were flushed here in the last minute.");
}

/**
 * @param {string[]} headings
 * @param {Child[][]} rows
 * @param {string} otherwise
 */
function table(headings, rows, otherwise) {
  if (rows.length === 0) return html("p", { class: "muted" }, otherwise);
  return html(
    "table",
    {},
    html("tr", {}, ...headings.map((heading) => html("th", { scope: "col" }, heading))),
    ...rows.map((cells) => html("tr", {}, ...cells.map((cell) => html("td", {}, cell)))),
  );
}

/**
 * @param {string} id
 * @param {[string, string | number][]} facts
 */
function showFacts(id, facts) {
  const rows = facts.map(([label, value]) =>
    html("div", {}, html("dt", {}, label), html("dd", {}, typeof value === "number" ? format.number(value) : value)),
  );
  update(byId(id), ...(rows.length > 0 ? rows : [html("div", {}, html("dt", {}, "None is configured."))]));
}

/**
 * Every field of a part whose fields depend on the configuration, labelled by its path.
 * @param {unknown} value
 * @returns {[string, string | number][]}
 */
function flatten(value, path = "") {
  if (value === null || value === undefined) return [];
  if (typeof value === "object") {
    return Object.entries(value).flatMap(([key, inner]) => flatten(inner, Array.isArray(value) ? path : `${path} ${key}`));
  }
  const words = path.trim().replaceAll("_", " ");
  const label = words.charAt(0).toUpperCase() + words.slice(1);
  if (typeof value !== "number") return [[label, String(value)]];
  return [[label, path.endsWith("bytes") ? format.bytes(value) : path.endsWith("_at") ? format.moment(value) : value]];
}
