// Ranges of time, and the buckets that divide them.

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;
const DAY = 24 * HOUR;
const BUCKETS_SUITED = 200;
const BUCKETS_MAX = 2500;

/** @typedef {{key: string, label: string, millis: number}} Length */
/** @typedef {{start: number, end: number}} Span */

/** @type {Length[]} */
export const RANGES = [
  { key: "3m", label: "Latest 3 minutes", millis: 3 * MINUTE },
  { key: "1h", label: "Latest hour", millis: HOUR },
  { key: "6h", label: "Latest 6 hours", millis: 6 * HOUR },
  { key: "1d", label: "Latest day", millis: DAY },
  { key: "7d", label: "Latest 7 days", millis: 7 * DAY },
  { key: "30d", label: "Latest 30 days", millis: 30 * DAY },
  { key: "365d", label: "Latest year", millis: 365 * DAY },
  { key: "all", label: "All time", millis: Number.POSITIVE_INFINITY },
];

/** @type {Length[]} */
const BUCKETS = [
  { key: "second", label: "second", millis: 1000 },
  { key: "minute", label: "minute", millis: MINUTE },
  { key: "five_minute", label: "5 minutes", millis: 5 * MINUTE },
  { key: "fifteen_minute", label: "15 minutes", millis: 15 * MINUTE },
  { key: "hour", label: "hour", millis: HOUR },
  { key: "six_hour", label: "6 hours", millis: 6 * HOUR },
  { key: "day", label: "day", millis: DAY },
  { key: "week", label: "week", millis: 7 * DAY },
  { key: "month", label: "month", millis: 30 * DAY },
  { key: "year", label: "year", millis: 365 * DAY },
];

/**
 * A preset ends at the latest row, so it suits old data as well as a stream.
 * @param {string} range
 * @param {{first: number, last: number}} extent
 * @returns {Span}
 */
export function spanOf(range, { first, last }) {
  if (range === "all") return { start: first, end: last + 1 };
  const preset = RANGES.find(({ key }) => key === range);
  if (!preset) {
    const [start, end] = range.split("/").map(Date.parse);
    if (start < end) return { start, end };
    throw new Error(`This link has a damaged time range: ${range}`);
  }
  // One row from a wrong clock must not carry the range off into the future.
  const latest = first <= Date.now() && last > Date.now() + HOUR ? Date.now() : last;
  // Whole buckets keep the first point from dipping, and let the result cache answer a refresh.
  const step = Math.min(suited(preset.millis).millis, DAY);
  const end = (Math.floor(latest / step) + 1) * step;
  return { start: end - preset.millis, end };
}

/** @param {number} millis */
function suited(millis) {
  return BUCKETS.find((bucket) => millis / bucket.millis <= BUCKETS_SUITED) ?? BUCKETS[BUCKETS.length - 1];
}

/**
 * The buckets that can be charted, the one that suits best, and the one to use.
 * @param {Span} span
 * @param {string} wanted
 */
export function bucketsOf({ start, end }, wanted) {
  const best = suited(end - start);
  const fits = (/** @type {Length} */ { millis }) =>
    millis <= end - start && end - start <= millis * BUCKETS_MAX;
  const possible = BUCKETS.filter((bucket) => bucket === best || fits(bucket));
  return { possible, best, chosen: possible.find(({ key }) => key === wanted) ?? best };
}
