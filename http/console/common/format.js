// Numbers and times for people. Times are in UTC throughout, as the node's buckets are.

/** @typedef {number | bigint | string | null | undefined} Figure A string is `NaN` or an infinity. */

const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 2 });
const SMALL = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {Figure} value */
export function number(value) {
  if (value == null || value === "NaN") return "–";
  if (typeof value === "string") return value;
  return (Math.abs(Number(value)) < 1 ? SMALL : WHOLE).format(value);
}

/**
 * Such as 1.25M, where room is short.
 * @param {Figure} value
 */
export function compact(value) {
  const size = Math.abs(Number(value));
  if (size >= 1e15) return Number(value).toExponential(2);
  if (size >= 1e7) return COMPACT.format(Number(value));
  return number(size >= 1000 ? Math.round(Number(value)) : value);
}

/**
 * @param {number} count
 * @param {string} noun
 */
export function plural(count, noun) {
  return `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
}

/**
 * The binary unit that suits a size.
 * @param {number} size
 */
export function byteUnit(size) {
  const power = Math.min(Math.floor(Math.log2(Math.max(size, 1)) / 10), 6);
  return { name: ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][power], size: 1024 ** power };
}

/** @param {number | bigint} size */
export function bytes(size) {
  const unit = byteUnit(Number(size));
  const count = Number(size) / unit.size;
  return `${count.toFixed(unit.size > 1 && count < 100 ? 1 : 0)} ${unit.name}`;
}

/** @param {number} millis */
export function duration(millis) {
  if (millis < 1000) return `${Math.round(millis)} ms`;
  if (millis < 60_000) return `${(millis / 1000).toFixed(1)} s`;
  const minutes = Math.floor(millis / 60_000);
  if (minutes < 60) return `${minutes} min ${Math.floor(millis / 1000) % 60} s`;
  return `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

/** @param {number | bigint} millis */
export function iso(millis) {
  const date = new Date(Number(millis));
  return Number.isNaN(date.getTime()) ? String(millis) : date.toISOString();
}

/**
 * Without the parts at its end that are zero.
 * @param {number} millis
 */
export function time(millis) {
  return iso(millis)
    .replace("T", " ")
    .replace(/( 00:00)?(:00)?\.000Z$|Z$/, "");
}

/**
 * To the second.
 * @param {number} millis
 */
export function clock(millis) {
  return iso(millis)
    .replace("T", " ")
    .replace(/\.\d+Z$/, "");
}

/**
 * The node's messages start in lower case and have no full stop.
 * @param {string} message
 */
export function sentence(message) {
  // A first word such as `granularity:` or `edits.csv,` is a name, whose case matters.
  const text = /^[a-z]+ /.test(message) ? message[0].toUpperCase() + message.slice(1) : message;
  return /[.?!]$/.test(text) ? text : `${text}.`;
}
