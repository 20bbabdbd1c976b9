// What Explore shows. All of it is in the URL, so a view can be shared, and Back undoes a step.

import { isDimension } from "../common/schema.js";
import { measuresOf, suggestMeasures } from "./measures.js";

const LISTS_SUGGESTED = 4;
/** The top list of a column with more values than this says little. */
const VALUES_SUGGESTED_MAX = 10_000;

/**
 * @typedef {{column: string, excludes: boolean, values: (string | null)[]}} Filter
 * @typedef {import("./measures.js").Measure} Measure
 *
 * @typedef {object} State
 * @property {string} source
 * @property {string} range The key of a preset, or an interval.
 * @property {string} bucket The name of a granularity, or nothing for one that suits the range.
 * @property {Measure[]} measures At least one.
 * @property {Measure} shown The one that is charted, and that orders the lists.
 * @property {string} split The column that has a line for each of its top values, or nothing.
 * @property {string[]} lists
 * @property {Filter[]} filters
 * @property {boolean} isLive
 * @property {string[]} widened The columns whose numbers have several types, and so several spellings.
 */

/**
 * What is missing, or does not fit the columns, gets its default. Only a filter is never dropped for
 * its column, as the totals would then pass for those of its rows.
 * @param {URLSearchParams} params
 * @param {string} source
 * @param {import("../common/schema.js").Column[]} columns
 * @returns {State}
 */
export function readState(params, source, columns) {
  const known = new Map(measuresOf(columns).map((measure) => [measure.key, measure]));
  const named = [...new Set(params.getAll("measure"))].flatMap((key) => known.get(key) ?? []);
  const measures = named.length ? named : suggestMeasures(columns).flatMap((key) => known.get(key) ?? []);
  const dimensions = columns.filter(isDimension);
  const has = (/** @type {string} */ name) => dimensions.some((column) => column.name === name);
  const suggested = dimensions
    .filter(({ type, cardinality }) => type === "STRING" && (cardinality ?? 0) <= VALUES_SUGGESTED_MAX)
    .toSorted((a, b) => Number(a.cardinality === 1) - Number(b.cardinality === 1))
    .slice(0, LISTS_SUGGESTED);
  return {
    source,
    range: params.get("range") ?? "all",
    bucket: params.get("bucket") ?? "",
    measures,
    shown: measures.find(({ key }) => key === params.get("show")) ?? measures[0],
    split: params.getAll("split").find(has) ?? "",
    lists: params.has("list")
      ? [...new Set(params.getAll("list"))].filter(has)
      : suggested.map((it) => it.name),
    filters: [...params].flatMap(([key, text]) =>
      key === "is" || key === "not" ? readFilter(key, text) : [],
    ),
    isLive: params.get("live") !== "off",
    widened: columns.filter(({ type, types }) => type === "DOUBLE" && types.length > 1).map((it) => it.name),
  };
}

/**
 * @param {string} key
 * @param {string} text A JSON list of the column and its values.
 * @returns {Filter}
 */
function readFilter(key, text) {
  try {
    const [column, ...values] = JSON.parse(text);
    const isValue = (/** @type {unknown} */ value) => value === null || typeof value === "string";
    const isValid =
      text.startsWith("[") && typeof column === "string" && values.length && values.every(isValue);
    if (isValid) return { column, excludes: key === "not", values };
  } catch {
    // It is reported below.
  }
  throw new Error(`This link has a damaged filter: ${key}=${text}`);
}

/** @param {State} state */
export function writeState({ source, range, bucket, measures, shown, split, lists, filters, isLive }) {
  const params = new URLSearchParams({ source, range });
  if (bucket) params.set("bucket", bucket);
  for (const { key } of measures) params.append("measure", key);
  if (measures.indexOf(shown) > 0) params.set("show", shown.key);
  if (split) params.set("split", split);
  // With no list at all the suggested ones would come back.
  for (const name of lists.length ? lists : [""]) params.append("list", name);
  for (const { column, excludes, values } of filters) {
    params.append(excludes ? "not" : "is", JSON.stringify([column, ...values]));
  }
  if (!isLive) params.set("live", "off");
  return params;
}

/**
 * The filters with a value added to its column's, or taken out if it is there.
 * @param {Filter[]} filters
 * @param {string} column
 * @param {string | null} value
 */
export function toggled(filters, column, value) {
  const own = filters.find((filter) => filter.column === column);
  if (!own) return [...filters, { column, excludes: false, values: [value] }];
  const values = own.values.includes(value)
    ? own.values.filter((it) => it !== value)
    : [...own.values, value];
  return filters.map((it) => (it === own ? { ...own, values } : it)).filter((it) => it.values.length);
}
