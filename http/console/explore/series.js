// The data of the time chart.

import { query } from "../common/api.js";
import { COLOURS } from "../common/figures.js";
import { keyOf, seriesQuery, splitQuery, topQuery } from "./queries.js";

/**
 * Also gives the query that tells most about them.
 * @param {import("./top-list.js").Round} round
 * @param {string} bucket
 * @returns {Promise<{times: number[], series: import("../common/figures.js").Series[], json: object}>}
 */
export async function loadSeries({ state, span, signal }, bucket) {
  const { key, label, isCount } = state.shown;
  const none = isCount ? 0 : null;
  const json = seriesQuery(state, span, bucket);
  /** @type {[any[], any[] | ""]} */
  const [whole, top] = await Promise.all([
    query(json, signal),
    state.split && query(topQuery(state, span, state.split, COLOURS.length), signal),
  ]);
  const times = whole.map((row) => Date.parse(row.timestamp));
  if (!top)
    return { times, series: [{ name: label, values: whole.map((row) => row.result[key] ?? none) }], json };

  /** @type {(string | null)[]} */
  const names = (top[0]?.result ?? []).map(keyOf);
  const split = splitQuery(state, span, bucket, names);
  // A groupBy leaves out empty buckets, so the whole series says which there are.
  const places = new Map(times.map((time, index) => [time, index]));
  const series = names.map((name) => ({ name, values: times.map(() => none) }));
  for (const { timestamp, event } of await query(split, signal)) {
    const [own, place] = [series[names.indexOf(keyOf(event))], places.get(Date.parse(timestamp))];
    if (own && place !== undefined) own.values[place] = event[key] ?? none;
  }
  return { times, series, json: split };
}
