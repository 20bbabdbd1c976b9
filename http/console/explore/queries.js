// The native queries behind Explore.

import { iso } from "../common/format.js";

/** @typedef {import("./state.js").State} State */
/** @typedef {import("./state.js").Filter} Filter */
/** @typedef {import("./time.js").Span} Span */

/**
 * @param {State} state
 * @param {Span} span
 */
export function totalsQuery(state, span) {
  return {
    queryType: "timeseries",
    ...scope(state, span, "all", state.filters),
    ...measured(state.measures),
  };
}

/**
 * @param {State} state
 * @param {Span} span
 * @param {string} bucket
 */
export function seriesQuery(state, span, bucket) {
  return {
    queryType: "timeseries",
    ...scope(state, span, bucket, state.filters),
    ...measured([state.shown]),
  };
}

/**
 * A series for each of these values of the split.
 * @param {State} state
 * @param {Span} span
 * @param {string} bucket
 * @param {Filter["values"]} values
 */
export function splitQuery(state, span, bucket, values) {
  const filters = [...state.filters, { column: state.split, excludes: false, values }];
  const dimensions = [dimension(state, state.split)];
  return {
    queryType: "groupBy",
    ...scope(state, span, bucket, filters),
    dimensions,
    ...measured([state.shown]),
  };
}

/**
 * @param {State} state
 * @param {Span} span
 * @param {string} column
 * @param {number} threshold
 * @param {string} [search] Text that the values must contain.
 */
export function topQuery(state, span, column, threshold, search) {
  const query = { type: "insensitive_contains", value: search };
  const searching = search ? [{ type: "search", dimension: column, query }] : [];
  return {
    queryType: "topN",
    ...scope(state, span, "all", state.filters, searching),
    dimension: dimension(state, column),
    metric: state.shown.key,
    threshold,
    ...measured([state.shown]),
  };
}

/**
 * @param {State} state
 * @param {Span} span
 * @param {string} granularity
 * @param {Filter[]} filters
 * @param {object[]} [further]
 */
function scope(state, { start, end }, granularity, filters, further = []) {
  const fields = [...filters.map(toNative), ...further];
  const filter = fields.length > 1 ? { type: "and", fields } : fields[0];
  return { dataSource: state.source, intervals: [`${iso(start)}/${iso(end)}`], granularity, filter };
}

/** @param {Filter} filter */
function toNative({ column, excludes, values }) {
  const field = { type: "in", dimension: column, values };
  // A plain `not` would leave out the nulls as well.
  return excludes ? { type: "not", field: { type: "istrue", field } } : field;
}

/**
 * No measure has the key `value`, whatever the columns are called.
 * @param {State} state
 * @param {string} column
 */
function dimension({ widened }, column) {
  const outputType = widened.includes(column) ? "DOUBLE" : undefined;
  return { type: "default", dimension: column, outputName: "value", outputType };
}

/**
 * The value that a row of an answer is for, as filters take it.
 * @param {{value?: string | number | bigint | null}} row
 */
export function keyOf({ value }) {
  return value?.toString() ?? null;
}

/** @param {State["measures"]} measures */
function measured(measures) {
  const posts = measures.flatMap((measure) => measure.postAggregations ?? []);
  const aggregations = measures.flatMap((measure) => measure.aggregations);
  return { aggregations, postAggregations: posts.length ? posts : undefined };
}
