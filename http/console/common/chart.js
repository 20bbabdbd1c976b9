// A chart that plotly.js draws. The tooltip and the legend are ours, as Plotly reads markup in its own.

import { fill, h } from "./dom.js";
import { failure } from "./widgets.js";

/**
 * @typedef {object} Figure
 * @property {string} label
 * @property {object[]} traces
 * @property {{xaxis?: object, yaxis?: object, [key: string]: unknown}} layout
 * @property {number} count The points of each trace.
 * @property {(index: number) => import("./dom.js").Child} describe
 * @property {import("./dom.js").Child} [legend]
 * @property {number} [height]
 * @property {(start: number, end: number) => void} [onZoom]
 */

const CONFIG = { displayModeBar: false, doubleClick: false, showTips: false, showAxisDragHandles: false };

/** @type {Promise<any> | undefined} */
let loading;

/** It is large, so only a view with a chart waits for it. */
export function loadPlotly() {
  loading ??= import(new URL("../plotly.js", import.meta.url).href).then(() => Reflect.get(window, "Plotly"));
  return loading;
}

export class Chart extends HTMLElement {
  /** @type {HTMLElement & {on?: (event: string, listener: (data: any) => void) => void}} */
  #plot = h("div", { class: "plot", tabindex: 0, role: "img" });
  #tip = h("div", { class: "tip", role: "status", hidden: true });
  #legend = h("div", { class: "legend" });
  #sizes = new ResizeObserver(() => this.#draw());
  #redraw = () => this.#draw();
  #isListening = false;
  #index = 0;
  /** @type {Figure | undefined} */
  #figure;

  constructor() {
    super();
    this.#plot.addEventListener("keydown", (event) => this.#step(event));
    this.#plot.addEventListener("blur", () => this.#hideTip());
  }

  /** @param {Figure} figure */
  show(figure) {
    this.#figure = figure;
    this.#plot.ariaLabel = `${figure.label}. The arrow keys read its values.`;
    this.#plot.style.height = figure.height ? `${figure.height}px` : "";
    fill(this.#legend, figure.legend);
    this.#draw();
    return this;
  }

  connectedCallback() {
    if (!this.firstChild) this.append(this.#plot, this.#legend, this.#tip);
    this.#sizes.observe(this.#plot);
    addEventListener("themechange", this.#redraw);
  }

  async disconnectedCallback() {
    this.#sizes.disconnect();
    removeEventListener("themechange", this.#redraw);
    const plotly = await loadPlotly().catch(() => {});
    // It may only have been moved.
    if (this.isConnected) return;
    plotly?.purge(this.#plot);
    this.#isListening = false;
  }

  async #draw() {
    const plotly = await loadPlotly().catch(() => {});
    if (!plotly) return fill(this, failure(new Error("The charts did not load. Reload the page.")));
    if (!this.#figure || !this.#plot.clientWidth) return;
    const { traces, layout, onZoom } = this.#figure;
    const { color, fontFamily, outlineColor: lines } = getComputedStyle(this);
    const axis = { gridcolor: lines, linecolor: lines, zeroline: false, automargin: true, fixedrange: true };
    const spike = { spikecolor: color, spikethickness: -1, spikedash: "solid", spikemode: "across" };
    const whole = {
      width: this.#plot.clientWidth,
      height: this.#plot.clientHeight,
      margin: { l: 16, r: 8, t: 8, b: 8, pad: 6 },
      font: { color, family: fontFamily, size: 11.5 },
      paper_bgcolor: "transparent",
      plot_bgcolor: "transparent",
      showlegend: false,
      hoverdistance: -1,
      dragmode: onZoom ? "zoom" : false,
      ...layout,
      xaxis: { ...axis, ...spike, fixedrange: !onZoom, ...layout.xaxis },
      yaxis: { ...axis, showline: false, ...layout.yaxis },
    };
    const quiet = traces.map((trace) => ({ ...trace, hoverinfo: "none" }));
    // Plotly writes into what it is given.
    await plotly.react(this.#plot, structuredClone(quiet), structuredClone(whole), CONFIG);
    if (!this.#isListening && this.#plot.on) this.#listen();
  }

  #listen() {
    this.#isListening = true;
    this.#plot.on?.("plotly_hover", ({ points, event }) => {
      const { left, top } = this.getBoundingClientRect();
      if (event?.clientX) this.#showTip(points[0].pointIndex, event.clientX - left, event.clientY - top);
    });
    this.#plot.on?.("plotly_unhover", () => this.#hideTip());
    this.#plot.on?.("plotly_relayout", (change) => {
      const [start, end] = [0, 1].map((side) => fromAxis(change[`xaxis.range[${side}]`]));
      if (start < end) this.#figure?.onZoom?.(start, end);
    });
  }

  /** @param {KeyboardEvent} event */
  #step(event) {
    const last = (this.#figure?.count ?? 1) - 1;
    const [back, on] = this.#tip.hidden ? [last, 0] : [this.#index - 1, this.#index + 1];
    const moves = { ArrowLeft: back, ArrowUp: back, ArrowRight: on, ArrowDown: on, Home: 0, End: last };
    const index = new Map(Object.entries(moves)).get(event.key);
    if (event.key === "Escape") this.#hideTip();
    if (index === undefined) return;
    event.preventDefault();
    const within = Math.max(0, Math.min(index, last));
    this.#showTip(within, (this.clientWidth * (within + 0.5)) / (last + 1), 0);
  }

  /**
   * @param {number} index
   * @param {number} x
   * @param {number} y
   */
  #showTip(index, x, y) {
    this.#index = index;
    this.#tip.hidden = false;
    fill(this.#tip, this.#figure?.describe(index));
    const { offsetWidth: width, offsetHeight: height } = this.#tip;
    this.#tip.style.left = `${Math.max(0, x > this.clientWidth / 2 ? x - width - 16 : x + 16)}px`;
    this.#tip.style.top = `${Math.max(0, Math.min(y - height / 2, this.clientHeight - height))}px`;
  }

  #hideTip() {
    this.#tip.hidden = true;
  }
}

customElements.define("dolmen-chart", Chart);

/**
 * Plotly gives a time such as `2024-03-14 10:30`, without the parts that are zero.
 * @param {unknown} text
 */
function fromAxis(text) {
  return Date.parse(`${String(text).replace(" ", "T")}${String(text).includes(" ") ? "Z" : ""}`);
}
