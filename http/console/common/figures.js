// The kinds of chart.

import { h } from "./dom.js";
import { bytes, byteUnit, iso, number, time } from "./format.js";
import { datum } from "./widgets.js";

/** @typedef {import("./chart.js").Figure} Figure */
/** @typedef {{name: unknown, values: import("./format.js").Figure[]}} Series */

/** Each stands out from both backgrounds. */
export const COLOURS = ["#14a394", "#e8833a", "#5b7fe8", "#d4589b", "#b59a12", "#8f6bdc"];
const LABEL_MAX = 32;
const TIME_AXIS = { type: "date", showgrid: false, showline: true };

/**
 * Lines over time.
 * @param {string} label
 * @param {number[]} times
 * @param {Series[]} series No more than there are colours.
 * @returns {Figure}
 */
export function lines(label, times, series) {
  const x = times.map(toAxis);
  const trace = (/** @type {Series} */ { values }, /** @type {number} */ index) => {
    const y = values.map(toHeight);
    // A point between two gaps is on no line.
    const size = y.map((_, at) => (y.length < 20 || (y[at - 1] == null && y[at + 1] == null) ? 5 : 0));
    const hasGaps = y.includes(null);
    return {
      type: "scatter",
      mode: size.includes(5) ? "lines+markers" : "lines",
      x,
      y,
      line: { color: COLOURS[index], width: 1.75 },
      marker: { size, opacity: 1, line: { width: 0 } },
      ...(series.length === 1 && !hasGaps && { fill: "tozeroy", fillcolor: `${COLOURS[0]}1f` }),
    };
  };
  return {
    label,
    traces: series.map(trace),
    layout: {
      hovermode: "x",
      xaxis: { ...TIME_AXIS, showspikes: true },
      yaxis: { rangemode: "tozero", nticks: 6 },
    },
    count: times.length,
    describe: (at) => [
      h("strong", {}, `${time(times[at])} UTC`),
      series.map(({ name, values }, index) => entry(index, name, number(values[at]))),
    ],
    legend: series.length > 1 && series.map(({ name }, index) => entry(index, name)),
  };
}

/**
 * A bar for each name.
 * @param {string} label
 * @param {string[]} names
 * @param {Series["values"]} values
 * @returns {Figure}
 */
export function bars(label, names, values) {
  const y = names.map((_, index) => index);
  return {
    label,
    traces: [{ type: "bar", orientation: "h", x: values.map(toHeight), y, marker: { color: COLOURS[0] } }],
    layout: {
      hovermode: "y",
      bargap: 0.3,
      barcornerradius: 3,
      xaxis: { side: "top" },
      yaxis: { tickvals: y, ticktext: names.map(toTick), autorange: "reversed", showgrid: false },
    },
    height: 48 + 28 * names.length,
    count: names.length,
    describe: (at) => [h("strong", {}, datum(names[at])), entry(0, label, number(values[at]))],
  };
}

/**
 * A block for each span of time, as high as its bytes.
 * @param {string} label
 * @param {{start: number, end: number, size: number, title: string, note: string}[]} spans
 * @returns {Figure}
 */
export function blocks(label, spans) {
  const unit = byteUnit(spans.reduce((most, { size }) => Math.max(most, size), 0));
  const trace = {
    type: "bar",
    x: spans.map(({ start, end }) => toAxis((start + end) / 2)),
    y: spans.map(({ size }) => size / unit.size),
    width: spans.map(({ start, end }) => (end - start) * 0.92),
    marker: { color: `${COLOURS[0]}40`, line: { color: COLOURS[0], width: 1 } },
  };
  return {
    label,
    traces: [trace],
    layout: { hovermode: "x", xaxis: TIME_AXIS, yaxis: { ticksuffix: ` ${unit.name}`, nticks: 5 } },
    height: 200,
    count: spans.length,
    describe: (at) => [h("strong", {}, spans[at].title), entry(0, spans[at].note, bytes(spans[at].size))],
  };
}

/**
 * @param {number} index
 * @param {unknown} name
 * @param {string} [value]
 */
function entry(index, name, value) {
  const swatch = h("i", { style: { background: COLOURS[index] } });
  return h("div", { class: "entry" }, swatch, datum(name), value && h("b", {}, value));
}

/**
 * Plotly would move a number or a `Date` into the browser's time zone.
 * @param {number} millis
 */
function toAxis(millis) {
  return iso(millis).replace("Z", "");
}

/** @param {import("./format.js").Figure} value */
function toHeight(value) {
  return value != null && Number.isFinite(Number(value)) ? Number(value) : null;
}

/**
 * This is the only text from the data that Plotly gets. It reads tags in it, and undoes these escapes.
 * @param {string} name
 */
function toTick(name) {
  const letters = [...name.slice(0, 2 * LABEL_MAX + 2)];
  const short = letters.length > LABEL_MAX ? `${letters.slice(0, LABEL_MAX - 1).join("")}…` : name;
  return short.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}
