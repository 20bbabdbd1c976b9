// The chart that suits an answer: lines if it has several times, and else bars.

import { Chart } from "../common/chart.js";
import { fill, h } from "../common/dom.js";
import { bars, COLOURS, lines } from "../common/figures.js";
import { number } from "../common/format.js";
import { stringify } from "../common/json.js";
import { empty, select } from "../common/widgets.js";
import { dimensionsOf } from "./grid.js";

const BARS_MAX = 30;
const POINTS_MAX = 10_000;

/**
 * @param {any} query
 * @param {import("./grid.js").Grid} grid
 */
export function chartOf(query, { columns, rows }) {
  const places = columns.map((column, place) => ({ ...column, place }));
  const dimensions = dimensionsOf(query);
  const measures = places.filter(({ kind, name }) => kind === "number" && !dimensions.includes(name));
  if (!measures.length) return empty("explore", "The answer has no numbers to chart");
  const isGrouped = ["timeseries", "topN", "groupBy"].includes(query.queryType);
  const labels = places.filter((it) => (isGrouped ? dimensions.includes(it.name) : it.kind === "text"));
  const clock = places.find(({ kind }) => kind === "time");

  /** @param {unknown[]} row */
  const labelOf = (row) => labels.map(({ place }) => spell(row[place])).join(" · ");
  /** @param {unknown[]} row */
  const timeOf = (row) => Date.parse(String(clock && row[clock.place]));
  const timed = rows.filter((row) => !Number.isNaN(timeOf(row)));
  const hasTimes = new Set(timed.map(timeOf)).size > 1;

  /** @param {{name: string, place: number}} measure */
  function draw({ name, place }) {
    const value = (/** @type {any[] | undefined} */ row) => row?.[place];
    if (!hasTimes) {
      const first = rows.slice(0, BARS_MAX);
      const names = first.map((row) => labelOf(row) || name);
      return {
        figure: bars(name, names, first.map(value)),
        cut: rows.length > BARS_MAX && `${BARS_MAX} rows`,
      };
    }
    const first = timed.slice(0, POINTS_MAX).sort((a, b) => timeOf(a) - timeOf(b));
    const cut = timed.length > POINTS_MAX && `${number(POINTS_MAX)} rows`;
    if (query.queryType === "scan" || !labels.length) {
      return { figure: lines(name, first.map(timeOf), [{ name, values: first.map(value) }]), cut };
    }
    const times = [...new Set(first.map(timeOf))];
    const names = [...new Set(first.map(labelOf))];
    const byPoint = new Map(first.map((row) => [`${timeOf(row)} ${labelOf(row)}`, row]));
    const series = names
      .slice(0, COLOURS.length)
      .map((name) => ({ name, values: times.map((time) => value(byPoint.get(`${time} ${name}`))) }));
    const cuts = [cut, names.length > series.length && `${series.length} of ${number(names.length)} series`];
    return { figure: lines(name, times, series), cut: cuts.filter(Boolean).join(", and ") };
  }

  const chart = new Chart();
  const note = h("span", { class: "muted" });
  const show = (/** @type {string} */ index) => {
    const { figure, cut } = draw(measures[Number(index)]);
    chart.show(figure);
    fill(note, cut && `Only the first ${cut} are drawn.`);
  };
  show("0");
  /** @type {[string, string][]} */
  const options = measures.map(({ name }, index) => [String(index), name]);
  return [h("div", { class: "body row" }, select("Measure", options, "0", show), note), chart];
}

/** @param {unknown} value */
function spell(value) {
  return typeof value === "string" ? value : stringify(value);
}
