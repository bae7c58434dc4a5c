// Polls the server's status, which tells the rest of the page whether it is up, its time and its rates.

import * as api from "./api.js";
import { current, watch } from "./state.js";
import { setClock } from "./time.js";

/** @typedef {{at: number, status: api.Status}} Sample `at` is in seconds, on a clock that never jumps. */

const KEPT_SAMPLES = 90;
const PATIENCE_MS = 8000;
const MOST_SERIES_READ_UNASKED = 30_000;

export const monitor = {
  /**
   * The latest polls since the server started, oldest first.
   * @type {Sample[]}
   */
  samples: [],
  /**
   * Why the latest poll failed, if it did.
   * @type {string | undefined}
   */
  failure: undefined,
  get status() {
    return this.samples.at(-1)?.status;
  },
};

/** Whether the page may read every series without being asked to. */
export function isSmallStore() {
  return (monitor.status?.store?.series ?? 0) <= MOST_SERIES_READ_UNASKED;
}

/** @type {((hasRecovered: boolean) => void)[]} */
const listeners = [];
let timer = 0;

/** @param {(hasRecovered: boolean) => void} listener */
export function onPoll(listener) {
  listeners.push(listener);
}

export const poll = api.latestOnly(
  async (signal) => {
    clearTimeout(timer);
    const status = await api.status(AbortSignal.any([signal, AbortSignal.timeout(PATIENCE_MS)])).catch((error) => {
      throw error instanceof api.ApiError ? error : new api.ApiError("The server does not answer.", 0);
    });
    const hasRestarted = status.uptime_seconds < (monitor.status?.uptime_seconds ?? 0);
    const kept = hasRestarted || monitor.failure ? [] : monitor.samples.slice(1 - KEPT_SAMPLES);
    monitor.samples = [...kept, { at: performance.now() / 1000, status }];
    setClock(status.time);
    finish(undefined);
  },
  (error) => finish(error.message),
);

/** @param {string | undefined} failure */
function finish(failure) {
  const hasRecovered = Boolean(monitor.failure) && !failure;
  monitor.failure = failure;
  const isWatched = failure || current().view === "status" || !monitor.status?.ingest.lines_accepted;
  timer = setTimeout(() => document.hidden || poll(), isWatched ? 2000 : 5000);
  for (const listener of listeners) listener(hasRecovered);
}

/** Resolves after the first poll. */
export function startMonitor() {
  watch(["view"], () => monitor.status && poll());
  document.addEventListener("visibilitychange", () => document.hidden || poll());
  return poll();
}

/**
 * How fast a total grew between polls, per second. Polls under a second apart count as one.
 * @param {(status: api.Status) => number} total
 */
export function rates(total) {
  const { samples } = monitor;
  const spaced = samples.filter(({ at }, index) => index === 0 || at - samples[index - 1].at >= 1);
  return spaced.slice(1).map(({ at, status }, index) => {
    const before = spaced[index];
    return Math.max(0, total(status) - total(before.status)) / (at - before.at);
  });
}
