// What the node knows of its data sources.

import { get, query } from "./api.js";
import { h, link } from "./dom.js";
import { empty } from "./widgets.js";

/** Every time that a row can have. */
const ALWAYS = "-146136543-09-08T08:23:32.096Z/146140482-04-24T15:36:27.903Z";

/**
 * @typedef {object} Column
 * @property {string} name
 * @property {string} type Such as `STRING`, `LONG` or `thetaSketch`.
 * @property {string} [aggregator] The type of the aggregator that made it, if it is a metric.
 * @property {number | null} cardinality The most values in any one segment.
 * @property {boolean} hasNulls
 * @property {boolean} hasMultipleValues
 * @property {string[]} types Several if segments differ. If all are numbers, `type` is `DOUBLE`.
 */

/**
 * @param {AbortSignal} signal
 * @returns {Promise<string[]>}
 */
export async function sourceNames(signal) {
  return (await get("druid/v2/datasources", signal)).sort(new Intl.Collator("en").compare);
}

/**
 * The columns other than time.
 * @param {string} dataSource
 * @param {AbortSignal} signal
 * @returns {Promise<Column[]>}
 */
export async function columnsOf(dataSource, signal) {
  const analysis = { analysisTypes: ["cardinality", "aggregators"], aggregatorMergeStrategy: "latest" };
  const json = { queryType: "segmentMetadata", dataSource, intervals: [ALWAYS], merge: true, ...analysis };
  const [merged] = await query(json, signal);
  const aggregators = new Map(Object.entries(merged?.aggregators ?? {}));
  return Object.entries(merged?.columns ?? {})
    .filter(([name]) => name !== "__time")
    .map(([name, column]) => ({
      ...column,
      ...typesOf(column),
      name,
      aggregator: aggregators.get(name)?.type,
    }));
}

/**
 * Druid's form names a column's several types only in its error.
 * @param {{type: string, errorMessage: string | null}} column
 */
function typesOf({ type, errorMessage }) {
  const types = [...(errorMessage ?? "").matchAll(/\[(.+?)\]/g)].map(([, name]) => name);
  if (!types.length) return { type, types: [type] };
  return { type: types.every((name) => isNumeric({ type: name })) ? "DOUBLE" : type, types };
}

/**
 * The times of the first and the last row, if there is one.
 * @param {string} dataSource
 * @param {AbortSignal} signal
 * @returns {Promise<{first: number, last: number} | undefined>}
 */
export async function extentOf(dataSource, signal) {
  const context = { serializeDateTimeAsLong: true };
  const [row] = await query({ queryType: "timeBoundary", dataSource, context }, signal);
  return row && { first: +new Date(row.result.minTime), last: +new Date(row.result.maxTime) };
}

/**
 * How many rows there are, and the times of the first and the last.
 * @param {string} dataSource
 * @param {AbortSignal} signal
 * @returns {Promise<{rows: number, first: number, last: number} | undefined>}
 */
export async function totalsOf(dataSource, signal) {
  const aggregations = [
    { type: "count", name: "rows" },
    { type: "longMin", name: "first", fieldName: "__time" },
    { type: "longMax", name: "last", fieldName: "__time" },
  ];
  const json = { queryType: "timeseries", dataSource, intervals: [ALWAYS], granularity: "all", aggregations };
  return (await query(json, signal))[0]?.result;
}

/** @param {{type: string}} column */
export function isNumeric({ type }) {
  return ["LONG", "FLOAT", "DOUBLE"].includes(type);
}

/**
 * Whether rows can be split by it.
 * @param {Column} column
 */
export function isDimension(column) {
  return !column.aggregator && (column.type === "STRING" || isNumeric(column));
}

export function noSources() {
  const advice = h("p", {}, "Load a file, push events or follow a Kafka topic, and it will show here.");
  const load = h("a", { class: "button primary", href: link("load") }, "Load a file");
  return h(
    "div",
    { class: "card" },
    empty("sources", "There is no data that you can read yet", advice, load),
  );
}
