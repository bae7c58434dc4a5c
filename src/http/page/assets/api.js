// The native HTTP API, as docs/http-api.md describes it.

/** @typedef {"timer" | "counter" | "gauge" | "set"} MetricType */
/** @typedef {{name: string, tags: Record<string, string | string[]>, type: MetricType}} Identity */
/** @typedef {{start: number, end: number, count: number, value: number, lower?: number | null, upper?: number | null}} Point */
/** @typedef {Identity & {stat: string, alias?: string, unit?: string, points: Point[]}} Series */
/** @typedef {{series: Series[], names?: string[], warnings?: string[]}} Answer */
/** @typedef {{series: (Identity & {selector: string})[], total: number, truncated: boolean}} Listing */
/** @typedef {{time: number, title: string, text: string, tags: string[]}} StoredEvent */
/** @typedef {{names: {name: string, type: MetricType, series: number}[], series: number, truncated: boolean}} Names */
/** @typedef {{key: string, total: number, values: string[]}} Tag */
/** @typedef {{match?: string, contains?: string, type?: string, limit?: number}} Filter */
/** @typedef {{name: string, usage: string, summary: string}} Operator */
/** @typedef {{edges: number[], before: number[], after: number[]}} Histogram */
/** @typedef {import("./time.js").Span} Span */

/**
 * @typedef {object} Change
 * @property {string} name
 * @property {MetricType} type
 * @property {string | null} tag
 * @property {string | null} value
 * @property {"median" | "tail" | "volume" | "rate" | "level" | "appeared" | "vanished"} kind
 * @property {number} score
 * @property {Record<string, number | null>} before
 * @property {Record<string, number | null>} after
 * @property {string} [unit]
 * @property {string} query
 * @property {Histogram} [histogram]
 */

/**
 * @typedef {object} Diff
 * @property {Change[]} changes
 * @property {boolean} truncated
 * @property {{from: number, to: number}} before
 * @property {{from: number, to: number}} after
 * @property {number} series
 * @property {number} candidates
 * @property {string[]} [warnings]
 */

/**
 * @typedef {object} Status
 * @property {string} version
 * @property {number} time
 * @property {number} uptime_seconds
 * @property {string | null} problem
 * @property {{kernel_drops: number, connections: number, connections_refused: number}} listeners
 * @property {IngestStatus} ingest
 * @property {{retention: string, series: number, disk_bytes?: number, free_bytes?: number, damaged_reads: number, shared: SharedStatus | null} | null} store
 * @property {{count: number, list: {name: string, lag_seconds: number, skew_seconds: number, waiting: number, batches: number}[]}} agents
 * @property {object} backends
 * @property {object} queries
 */

/**
 * @typedef {object} SharedStatus
 * @property {string} url
 * @property {string | null} node
 * @property {string | null} problem
 * @property {{node: string}[]} peers
 */

/**
 * @typedef {object} IngestStatus
 * @property {number} packets_received
 * @property {number} lines_accepted
 * @property {number} lines_rejected
 * @property {number} lines_over_limit
 * @property {number} lines_dropped_by_rule
 * @property {number | null} last_packet_at
 * @property {number} open_series
 * @property {number} max_open_series
 * @property {number} open_bytes
 * @property {number} unwritten_bytes
 * @property {number} windows_written
 * @property {number} windows_dropped
 * @property {number} write_failures
 * @property {{prefix: string, tag: string | null, share: number, example: string}[]} refused_prefixes
 * @property {{series: string, type: MetricType, values: number}[]} busiest
 * @property {{time: number, line: string, reason: string}[]} bad_lines
 * @property {string[]} hints
 * @property {{stored: string, sent: string[]}[]} merged_names
 */

/** The page's own address, which may have a proxy's prefix. */
export const BASE = new URL(".", location.origin + location.pathname);

export class ApiError extends Error {
  /**
   * @param {string} message
   * @param {number} status 0 if the server itself did not answer.
   * @param {number} [column]
   */
  constructor(message, status, column) {
    super(message);
    this.status = status;
    this.column = column;
  }
}

/**
 * @param {string} route
 * @param {Record<string, string | number | undefined>} parameters
 */
export function address(route, parameters) {
  const url = new URL(`api/v1/${route}`, BASE);
  for (const [name, value] of Object.entries(parameters)) {
    if (value !== undefined) url.searchParams.set(name, String(value));
  }
  return url.href;
}

/**
 * @template T
 * @param {string} route
 * @param {Record<string, string | number | undefined>} parameters
 * @param {AbortSignal} signal
 * @returns {Promise<T>}
 */
async function get(route, parameters, signal) {
  const response = await fetch(address(route, parameters), { signal, cache: "no-store" }).catch(() => undefined);
  const body = await response?.json().catch(() => undefined);
  signal.throwIfAborted();
  if (response?.ok && body) return body;
  if (response && body?.message) throw new ApiError(body.message, response.status, body.column);
  throw new ApiError(response ? `The reply (HTTP ${response.status}) is not sketchd’s.` : "The server does not answer.", 0);
}

/**
 * @param {string} q
 * @param {Partial<Span> & {step?: number}} range
 * @param {AbortSignal} signal
 * @returns {Promise<Answer>}
 */
export async function query(q, { start, end, step }, signal) {
  /** @type {Partial<Answer>} */
  const answer = await get("query", { q, from: start, to: end, step }, signal);
  return { series: [], ...answer };
}

/**
 * @param {Filter} filter
 * @param {AbortSignal} signal
 * @returns {Promise<Listing>}
 */
export function series(filter, signal) {
  return get("series", filter, signal);
}

/**
 * @param {Filter} filter
 * @param {AbortSignal} signal
 * @returns {Promise<Names>}
 */
export function names(filter, signal) {
  return get("names", filter, signal);
}

/**
 * @param {Filter & {key?: string}} filter
 * @param {AbortSignal} signal
 * @returns {Promise<{tags: Tag[]}>}
 */
export function tags(filter, signal) {
  return get("tags", filter, signal);
}

/**
 * @param {AbortSignal} signal
 * @returns {Promise<{operators: Operator[]}>}
 */
export function operators(signal) {
  return get("operators", {}, signal);
}

/**
 * @param {{series?: string, baseline?: string, limit: number}} request
 * @param {Span} span
 * @param {AbortSignal} signal
 * @returns {Promise<Diff>}
 */
export function diff(request, { start, end }, signal) {
  return get("diff", { ...request, from: start, to: end }, signal);
}

/**
 * @param {Span} span
 * @param {AbortSignal} signal
 * @returns {Promise<{events: StoredEvent[], truncated: boolean}>}
 */
export function events({ start, end }, signal) {
  return get("events", { from: start, to: end, limit: 200 }, signal);
}

/**
 * @param {AbortSignal} signal
 * @returns {Promise<Status>}
 */
export function status(signal) {
  return get("status", {}, signal);
}

/**
 * Wraps a task so that each call cancels the one before, and a slow reply never replaces a newer one.
 * @param {(signal: AbortSignal) => Promise<void>} task
 * @param {(error: ApiError) => void} fail
 */
export function latestOnly(task, fail) {
  let controller = new AbortController();
  return async () => {
    controller.abort();
    controller = new AbortController();
    const { signal } = controller;
    try {
      await task(signal);
    } catch (error) {
      if (signal.aborted) return;
      if (!(error instanceof ApiError)) throw error;
      fail(error);
    }
  };
}

/**
 * Lets an extra fail without taking down what it adds to.
 * @template T
 * @param {Promise<T>} request
 * @returns {Promise<T | undefined>}
 */
export function optional(request) {
  return request.catch((error) => {
    if (error instanceof ApiError && error.status !== 0) return undefined;
    throw error;
  });
}
