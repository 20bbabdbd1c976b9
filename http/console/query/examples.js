// Queries to start from, made for a real data source so that they run as they are.

import { iso } from "../common/format.js";
import { columnsOf, extentOf, isNumeric } from "../common/schema.js";
import { bucketsOf } from "../explore/time.js";

const DAY = 86_400_000;

/**
 * @typedef {object} Subject
 * @property {{dataSource: string, intervals: string[]}} scope
 * @property {string} granularity
 * @property {string[]} texts The names of two string columns.
 * @property {string} amount The name of a numeric column.
 */

const ROWS = { type: "count", name: "rows" };

/** @type {Record<string, (subject: Subject) => {queryType: string} & Record<string, unknown>>} */
export const EXAMPLES = {
  "Rows over time": ({ scope, granularity }) => ({
    queryType: "timeseries",
    ...scope,
    granularity,
    aggregations: [ROWS],
  }),
  "The top ten values": ({ scope, texts }) => ({
    queryType: "topN",
    ...scope,
    granularity: "all",
    dimension: texts[0],
    metric: "rows",
    threshold: 10,
    aggregations: [ROWS],
  }),
  "Groups, with a mean": ({ scope, texts, amount }) => ({
    queryType: "groupBy",
    ...scope,
    granularity: "all",
    dimensions: [...new Set(texts)],
    aggregations: [ROWS, { type: "doubleMean", name: `mean_${amount}`, fieldName: amount }],
    limitSpec: { type: "default", limit: 100, columns: [{ dimension: "rows", direction: "descending" }] },
  }),
  "Distinct values, with a filter": ({ scope, granularity, texts, amount }) => ({
    queryType: "timeseries",
    ...scope,
    granularity,
    filter: { type: "range", column: amount, matchValueType: "DOUBLE", lower: 0 },
    aggregations: [{ type: "HLLSketchBuild", name: "distinct", fieldName: texts[0], round: true }],
  }),
  "The latest rows": ({ scope }) => ({ queryType: "scan", ...scope, order: "descending", limit: 100 }),
  "Values that contain a text": ({ scope }) => ({
    queryType: "search",
    ...scope,
    granularity: "all",
    query: { type: "insensitive_contains", value: "a" },
    limit: 100,
  }),
  "The columns": ({ scope }) => ({ queryType: "segmentMetadata", ...scope, merge: true }),
};

/**
 * @param {string} dataSource
 * @param {AbortSignal} signal
 * @returns {Promise<Subject>}
 */
export async function subjectOf(dataSource, signal) {
  const [columns, extent] = await Promise.all([columnsOf(dataSource, signal), extentOf(dataSource, signal)]);
  const { first, last } = extent ?? { first: Date.now(), last: Date.now() };
  const span = { start: Math.floor(first / DAY) * DAY, end: (Math.floor(last / DAY) + 1) * DAY };
  const interval = [span.start, span.end].map((end) => iso(end).replace(/T.*/, "")).join("/");
  const [one = "__time", other = one] = columns
    .filter(({ type }) => type === "STRING")
    .map(({ name }) => name);
  return {
    scope: { dataSource, intervals: [interval] },
    granularity: bucketsOf(span, "").best.key,
    texts: [one, other],
    amount: columns.findLast(isNumeric)?.name ?? "__time",
  };
}
