// Numbers and times as people read them. Times are in the browser's zone.

const plain = new Intl.NumberFormat("en", { maximumSignificantDigits: 4 });
const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 4 });
const scientific = new Intl.NumberFormat("en", { notation: "scientific" });
const exact = new Intl.NumberFormat("en", { maximumSignificantDigits: 12 });
/** @type {[number, string][]} */
const TIME_UNITS = [[3_600_000, "h"], [60_000, "min"], [1000, "s"], [1, "ms"], [1e-3, "µs"]];
const days = new Intl.DateTimeFormat("en", { month: "short", day: "numeric" });

/**
 * A number to about four digits.
 * @param {number | null | undefined} value
 */
export function number(value) {
  if (typeof value !== "number") return "–";
  const size = Math.abs(value);
  if (size >= 1e15 || (size > 0 && size < 1e-4)) return scientific.format(value).toLowerCase();
  // A success rate of 0.99996 must not read as 1.
  if (value > 0.999 && value < 1) return exact.format(1 - Number((1 - value).toPrecision(2)));
  return (size >= 1e6 ? compact : size >= 1e4 ? whole : plain).format(value);
}

/**
 * A number with its unit. Milliseconds become whichever unit of time suits their size, and a share becomes percent.
 * @param {number | null | undefined} value
 * @param {string} [unit] As the server names it.
 * @param {(value: number) => string} digits
 */
export function quantity(value, unit, digits = number) {
  if (typeof value !== "number") return number(value);
  if (unit === "share") return `${value > 0.999 && value < 1 ? exact.format(Number(number(value)) * 100) : digits(value * 100)}%`;
  if (unit !== "ms") return digits(value) + (unit ?? "");
  const [length, name] = TIME_UNITS.find(([length]) => Math.abs(value) >= length) ?? (value === 0 ? [1, "ms"] : [1e-6, "ns"]);
  return `${digits(value / length)} ${name}`;
}

/**
 * Labels for an axis: short, unless that would make two of them alike.
 * @param {number[]} values
 * @param {string} [unit]
 */
export function numbers(values, unit) {
  /** @param {number} value */
  const brief = (value) => (Math.abs(value) >= 1e3 && Math.abs(value) < 1e15 ? compact.format(value) : number(value));
  const short = values.map((value) => quantity(value, unit, brief));
  return new Set(short).size === values.length ? short : values.map((value) => quantity(value, unit, exact.format));
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function counted(count, noun) {
  return `${number(count)} ${noun}${count === 1 || noun.endsWith("s") ? "" : "s"}`;
}

/** @param {number} share From 0 to 1. */
export function percent(share) {
  return `${Number((share * 100).toPrecision(3))}%`;
}

/** @param {number} count */
export function bytes(count) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, count)) / 10));
  return `${Number((count / 1024 ** power).toPrecision(3))} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/**
 * A length of time in its two largest units, such as "1h 30m".
 * @param {number} seconds
 */
export function duration(seconds) {
  const amounts = [seconds / 86400, (seconds / 3600) % 24, (seconds / 60) % 60, seconds % 60];
  const parts = amounts.map((amount, unit) => (amount < 1 ? "" : Math.floor(amount) + "dhms"[unit]));
  const first = parts.findIndex(Boolean);
  return first < 0 ? "0s" : parts.slice(first, first + 2).join(" ").trim();
}

/** @param {number} time */
export function day(time) {
  return days.format(time * 1000);
}

/**
 * The local time, as in "2026-01-05 14:30:00".
 * @param {number} time
 */
export function stamp(time) {
  const local = new Date((time + zoneOffset(time)) * 1000);
  return local.toISOString().slice(0, 19).replace("T", " ");
}

/**
 * How many seconds the local clock is ahead of UTC.
 * @param {number} time
 */
export function zoneOffset(time) {
  return -60 * new Date(time * 1000).getTimezoneOffset();
}

/**
 * The time of day, with seconds unless they are zero.
 * @param {number} time
 */
export function clock(time, withSeconds = time % 60 !== 0) {
  return stamp(time).slice(11, withSeconds ? 19 : 16);
}

/** @param {number} time */
export function moment(time) {
  return `${day(time)}, ${clock(time, true)}`;
}

/** @param {import("./time.js").Span} span */
export function period({ start, end }) {
  const withSeconds = start % 60 !== 0 || end % 60 !== 0;
  const endDay = day(end) === day(start) && end - start < 86400 ? "" : `${day(end)}, `;
  return `${day(start)}, ${clock(start, withSeconds)} – ${endDay}${clock(end, withSeconds)}`;
}
