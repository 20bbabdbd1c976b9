// What can be measured in a data source, and the aggregators for it.

import { isNumeric } from "../common/schema.js";

/**
 * @typedef {object} Measure
 * @property {string} key Its name in the URL and in answers.
 * @property {string} label
 * @property {object[]} aggregations
 * @property {object[]} [postAggregations]
 * @property {boolean} [isCount] Whether it is zero for no rows, and not unknown.
 * @property {boolean} [isEstimate]
 *
 * @typedef {import("../common/schema.js").Column} Column
 */

/** @type {Measure} */
const ROWS = { key: "rows", label: "Rows", aggregations: [{ type: "count", name: "rows" }], isCount: true };
const FOLDS = { Sum: "Total", Min: "Least", Max: "Greatest" };
const QUANTILES = { median: 0.5, p95: 0.95, p99: 0.99 };
/** The aggregator that counts the distinct values in each type of column. */
const DISTINCT = new Map([
  ["STRING", "HLLSketchBuild"],
  ["LONG", "HLLSketchBuild"],
  ["HLLSketch", "HLLSketchMerge"],
  ["hyperUnique", "hyperUnique"],
  ["thetaSketch", "thetaSketch"],
]);

/** @param {Column[]} columns */
export function measuresOf(columns) {
  return [ROWS, ...columns.flatMap(measuresOfColumn)];
}

/**
 * A metric that was rolled up can only be combined in the way that made it.
 * @param {Column} column
 * @returns {Measure[]}
 */
function measuresOfColumn(column) {
  const isPlainNumber = isNumeric(column) && !column.aggregator;
  const folds = Object.entries(FOLDS).filter(([fold]) => isPlainNumber || column.aggregator?.endsWith(fold));
  const hasQuantiles = isPlainNumber || column.type === "quantilesDoublesSketch";
  const counter = column.aggregator && /^[A-Z]+$/.test(column.type) ? undefined : DISTINCT.get(column.type);
  return [
    ...folds.map(([fold, word]) => folded(column, fold, word)),
    ...(isPlainNumber ? [average(column.name)] : []),
    ...(hasQuantiles ? Object.entries(QUANTILES).map((it) => quantile(column.name, ...it)) : []),
    ...(counter ? [distinct(column.name, counter)] : []),
  ];
}

/**
 * @param {Column} column
 * @param {string} fold
 * @param {string} word
 * @returns {Measure}
 */
function folded({ name: fieldName, type }, fold, word) {
  const key = `${fold.toLowerCase()}_${fieldName}`;
  const aggregations = [{ type: `${type === "LONG" ? "long" : "double"}${fold}`, name: key, fieldName }];
  return { key, label: `${word} ${fieldName}`, aggregations, isCount: fold === "Sum" };
}

/**
 * `doubleMean` would give zero where there is no value.
 * @param {string} fieldName
 * @returns {Measure}
 */
function average(fieldName) {
  const [key, sum, count] = ["avg", "total", "count"].map((prefix) => `${prefix}_${fieldName}`);
  const filter = { type: "not", field: { type: "null", column: fieldName } };
  return {
    key,
    label: `Average ${fieldName}`,
    aggregations: [
      { type: "doubleSum", name: sum, fieldName },
      { type: "filtered", filter, aggregator: { type: "count", name: count } },
    ],
    postAggregations: [{ type: "arithmetic", name: key, fn: "/", fields: [sum, count].map(access) }],
  };
}

/**
 * @param {string} fieldName
 * @param {string} prefix
 * @param {number} fraction
 * @returns {Measure}
 */
function quantile(fieldName, prefix, fraction) {
  const key = `${prefix}_${fieldName}`;
  const sketch = `sketch_${key}`;
  const fields = [
    { type: "quantilesDoublesSketchToQuantile", field: access(sketch), fraction },
    { type: "constant", value: 0 },
  ];
  return {
    key,
    label: `${fraction === 0.5 ? "Median" : `${fraction * 100}th percentile of`} ${fieldName}`,
    aggregations: [{ type: "quantilesDoublesSketch", name: sketch, fieldName }],
    // Only arithmetic can order the NaN of an empty sketch below the numbers.
    postAggregations: [{ type: "arithmetic", name: key, fn: "+", fields, ordering: "numericFirst" }],
    isEstimate: true,
  };
}

/**
 * @param {string} fieldName
 * @param {string} type
 * @returns {Measure}
 */
function distinct(fieldName, type) {
  const key = `distinct_${fieldName}`;
  const aggregations = [{ type, name: key, fieldName, round: type === "thetaSketch" ? undefined : true }];
  return { key, label: `Distinct ${fieldName}`, aggregations, isCount: true, isEstimate: true };
}

/** @param {string} fieldName */
function access(fieldName) {
  return { type: "fieldAccess", fieldName };
}

/**
 * The keys of the measures to start with. Only a column's name hints at what its numbers mean.
 * @param {Column[]} columns
 */
export function suggestMeasures(columns) {
  const isLabel = /(^|[_ ])(id|code|status|year|port|zip|lat|lon)$|key$/i;
  const isLevel = /latency|duration|time|[_ ]ms$|rat(e|io)|percent|temp|price|score/i;
  const keys = columns
    .filter((it) => it.aggregator || (isNumeric(it) && !isLabel.test(it.name) && !/[a-z]Id$/.test(it.name)))
    .flatMap((it) => {
      const isAveraged = !it.aggregator && isLevel.test(it.name);
      return (isAveraged ? average(it.name) : measuresOfColumn(it)[0])?.key ?? [];
    });
  return [ROWS.key, ...keys.slice(0, 2)];
}
