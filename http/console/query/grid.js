// The answer of any type of query, as rows and columns.

import { iso } from "../common/format.js";

/** It is apart from any column that is itself called `timestamp`. */
const BUCKET = Symbol("timestamp");

/**
 * @typedef {{name: string, kind: "time" | "number" | "text"}} GridColumn
 * @typedef {{columns: GridColumn[], rows: unknown[][]}} Grid
 * @typedef {[string | typeof BUCKET, unknown][]} Cells
 */

/**
 * @param {any} query
 * @param {any[]} answer
 * @returns {Grid}
 */
export function toGrid(query, answer) {
  const records = answer.flatMap((item) => recordsOf(query, item)).map((cells) => new Map(cells));
  const found = new Set(dimensionsOf(query));
  for (const record of records) for (const key of record.keys()) found.add(key);
  /** @type {Cells[number][0][]} */
  const keys = found.delete(BUCKET) ? [BUCKET, ...found] : [...found];
  const rows = records.map((record) => keys.map((key) => record.get(key) ?? null));
  const columns = keys.map((key, index) => {
    const values = rows.map((row) => row[index]).filter((value) => value !== null);
    const isTime = key === BUCKET || (key === "__time" && query.queryType === "scan");
    /** @type {GridColumn["kind"]} */
    const kind = isTime ? "time" : values.length && values.every(isNumber) ? "number" : "text";
    if (isTime) for (const row of rows) if (typeof row[index] === "number") row[index] = iso(row[index]);
    return { name: typeof key === "string" ? key : "timestamp", kind };
  });
  return { columns, rows };
}

/**
 * The names of what a query groups by.
 * @param {any} query
 * @returns {Cells[number][0][]}
 */
export function dimensionsOf({ queryType, dimensions, dimension }) {
  const specs = queryType === "topN" ? [dimension] : queryType === "groupBy" ? [dimensions ?? []].flat() : [];
  /** @type {(spec: any) => string} */
  const nameOf = (spec) =>
    spec.delegate ? nameOf(spec.delegate) : (spec.outputName ?? spec.dimension ?? spec);
  return specs.map(nameOf);
}

/** @param {unknown} value */
function isNumber(value) {
  return ["number", "bigint"].includes(typeof value) || ["NaN", "Infinity", "-Infinity"].includes(`${value}`);
}

/**
 * @param {any} query
 * @param {any} item
 * @returns {Cells[]}
 */
function recordsOf(query, item) {
  const granularity = query.granularity?.type ?? query.granularity ?? "all";
  const hasBuckets = granularity.toLowerCase() !== "all";
  if (Array.isArray(item)) {
    // A groupBy with `resultAsArray` does not name its columns.
    const measures = [...(query.aggregations ?? []), ...(query.postAggregations ?? [])];
    const names = [...dimensionsOf(query), ...measures.map((it) => it.name ?? it.aggregator?.name)];
    return [zip(hasBuckets ? [BUCKET, ...names] : names, item)];
  }
  if (query.queryType === "scan") {
    /** @type {any[]} */
    const events = item.events;
    return events.map((event) => (Array.isArray(event) ? zip(item.columns, event) : Object.entries(event)));
  }
  if (query.queryType === "segmentMetadata") {
    const describe = (/** @type {[string, any]} */ [column, analysis]) => ({
      column,
      ...analysis,
      segment: item.id,
    });
    return Object.entries(item.columns).map((entry) => Object.entries(describe(entry)));
  }
  /** @type {Cells} */
  const bucket = hasBuckets ? [[BUCKET, item.timestamp]] : [];
  return [item.event ?? item.result].flat().map((values) => [...bucket, ...Object.entries(values)]);
}

/**
 * @param {Cells[number][0][]} keys
 * @param {unknown[]} values
 * @returns {Cells}
 */
function zip(keys, values) {
  return values.map((value, index) => [keys[index], value]);
}
