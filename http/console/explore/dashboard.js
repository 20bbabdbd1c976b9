// One data source's totals, time chart and top lists, all under the same filters.

import { request } from "../common/api.js";
import { Chart } from "../common/chart.js";
import { code } from "../common/code.js";
import { fill, h, link } from "../common/dom.js";
import { lines } from "../common/figures.js";
import { pretty } from "../common/json.js";
import { Panel, rest } from "../common/panel.js";
import { picker } from "../common/picker.js";
import { extentOf, isDimension } from "../common/schema.js";
import { button, dialog, empty, failure, notice, select } from "../common/widgets.js";
import { filterChips, liveButton, measureTiles, rangeOf, rangeSelect, spanButton } from "./controls.js";
import { totalsQuery } from "./queries.js";
import { loadSeries } from "./series.js";
import { writeState } from "./state.js";
import { bucketsOf, spanOf } from "./time.js";
import { TopList } from "./top-list.js";

/** @typedef {import("./state.js").State} State */
/** @typedef {import("./top-list.js").Round} Round */

export class Dashboard {
  #choices = h("div", { class: "row" });
  #span = h("div", { class: "row muted" });
  #tools = h("div", { class: "row end" });
  #chips = h("div", { class: "row chips" });
  #notices = h("div");
  #totals = new Panel();
  #chartHead = h("div", { class: "head" });
  #chartPanel = new Panel();
  #chart = new Chart();
  #listHead = h("div", { class: "heading" });
  #listGrid = h("div", { class: "lists" });
  /** @type {TopList[]} */
  #lists = [];
  /** @type {Map<string, object>} */
  #queries = new Map();
  /** What the controls that depend on the span were last made from. */
  #controlled = "";
  /** @type {State | undefined} */
  #state;

  /**
   * @param {string} source
   * @param {string[]} names
   * @param {import("../common/schema.js").Column[]} columns
   */
  constructor(source, names, columns) {
    this.source = source;
    this.names = names.includes(source) ? names : [source, ...names];
    this.columns = columns;
    this.dimensions = columns.filter(isDimension);
    this.#totals.element.classList.add("tiles");
    this.results = h(
      "div",
      { class: "stack" },
      this.#totals.element,
      h(
        "section",
        { class: "card time", "aria-label": "Time chart" },
        this.#chartHead,
        this.#chartPanel.element,
      ),
      this.#listHead,
      this.#listGrid,
    );
    const toolbar = h("div", { class: "row" }, this.#choices, this.#span, this.#tools);
    const title = h("h1", { class: "unseen" }, "Explore");
    this.element = h("div", { class: "stack" }, title, toolbar, this.#chips, this.#notices, this.results);
  }

  /** @type {import("./controls.js").Change} */
  #change = (change) => {
    if (!this.#state) return;
    // The URL's event comes later, and a second click must build on this one.
    this.#state = { ...this.#state, ...change };
    const { measures, shown } = this.#state;
    const own = (/** @type {{key: string}} */ { key }) => measures.find((it) => it.key === key);
    location.hash = link("explore", writeState({ ...this.#state, shown: own(shown) ?? measures[0] }));
  };

  /**
   * Shows a state, and keeps it fresh if it is live.
   * @param {State} state
   * @param {AbortSignal} signal
   */
  async follow(state, signal) {
    this.#state = state;
    this.#showControls(state);
    let start;
    do {
      start = performance.now();
      await this.#refresh(state, signal);
    } while (state.isLive && (await rest(start, signal)));
  }

  /** @param {State} state */
  #showControls(state) {
    const open = (/** @type {string} */ source) => location.assign(link("explore", { source }));
    const sources = select("Data source", pairs(this.names), this.source, open);
    fill(this.#choices, sources, rangeSelect(state, this.#change));
    const showQueries = button("Show the query", () => this.#showQueries(), { icon: "query" });
    fill(this.#tools, liveButton(state, this.#change), showQueries);
    fill(this.#chips, filterChips(state, this.#change));

    const unlisted = () =>
      this.dimensions
        .filter(({ name }) => !state.lists.includes(name))
        .map(({ name, type }) => ({
          label: name,
          note: type.toLowerCase(),
          pick: () => this.#change({ lists: [...state.lists, name] }),
        }));
    fill(
      this.#listHead,
      h("h2", {}, `Top values by ${state.shown.label.replace(/^./, (first) => first.toLowerCase())}`),
      h(
        "span",
        { class: "muted" },
        state.lists.length ? "Click a value to filter by it." : "There is no list yet.",
      ),
      picker("Add a list", "add", unlisted),
    );
    if (JSON.stringify(state.lists) === JSON.stringify(this.#lists.map((list) => list.column))) return;
    const listOf = (/** @type {string} */ name) => this.#lists.find(({ column }) => column === name);
    this.#lists = state.lists.map((name) => listOf(name) ?? new TopList(name, this.#change));
    fill(
      this.#listGrid,
      this.#lists.map((list) => list.element),
    );
  }

  /**
   * @param {State} state
   * @param {AbortSignal} signal
   */
  async #refresh(state, signal) {
    let span;
    try {
      const extent = await extentOf(this.source, signal);
      span = extent && spanOf(state.range, extent);
      if (!span)
        fill(this.#notices, h("div", { class: "card" }, empty("sources", "This data source has no rows")));
    } catch (error) {
      if (signal.aborted) return;
      const retry = () => this.#refresh(state, signal);
      fill(this.#notices, failure(error, retry));
    }
    this.results.hidden = !span;
    if (!span) return;

    const round = { state, span, signal };
    const context = String(writeState(state));
    this.#queries = new Map([
      ["Time chart", this.#queries.get("Time chart") ?? {}],
      ["Totals", totalsQuery(state, span)],
    ]);
    for (const list of this.#lists) this.#queries.set(`Top values of ${list.column}`, list.query(round));
    const lists = this.#lists.map((list) => list.show(round));
    await Promise.all([this.#showTotals(round, context), this.#showChart(round, context), ...lists]);
  }

  /**
   * @param {Round} round
   * @param {string} context
   */
  #showTotals({ state, span, signal }, context) {
    const load = async () => {
      const { data, headers } = await request("druid/v2", { json: totalsQuery(state, span), signal });
      const stale = "The cluster has no quorum, so the latest changes may be missing.";
      fill(this.#notices, headers.has("x-dolmen-stale") && notice("warning", stale));
      return data[0]?.result ?? {};
    };
    // One measure may be at fault, as when its sum overflows, so the tiles stay for it to be removed.
    const loadOrTell = () =>
      load().catch((error) => {
        if (!signal.aborted) fill(this.#notices, failure(error));
        return Object.fromEntries(state.measures.map(({ key }) => [key, "NaN"]));
      });
    const render = (/** @type {any} */ totals) => measureTiles(state, totals, this.columns, this.#change);
    return this.#totals.show(signal, loadOrTell, render, context);
  }

  /**
   * @param {Round} round
   * @param {string} context
   */
  #showChart(round, context) {
    const { state, span, signal } = round;
    const { possible, best, chosen } = bucketsOf(span, state.bucket);
    fill(this.#span, spanButton(span, this.#change));
    // A menu that is open would close if a refresh made it anew.
    const controlled = JSON.stringify([context, possible, best]);
    if (controlled !== this.#controlled) {
      this.#controlled = controlled;
      /** @type {[string, string][]} */
      const buckets = possible.map((it) => [it === best ? "" : it.key, `By ${it.label}`]);
      /** @type {[string, string][]} */
      const splits = this.dimensions.map(({ name }) => [name, `Split by ${name}`]);
      fill(
        this.#chartHead,
        h("h2", {}, state.shown.label),
        select("Split", [["", "No split"], ...splits], state.split, (split) => this.#change({ split })),
        select("Bucket", buckets, chosen === best ? "" : chosen.key, (bucket) => this.#change({ bucket })),
      );
    }
    const load = async () => {
      const { json, ...data } = await loadSeries(round, chosen.key);
      this.#queries.set("Time chart", json);
      return data;
    };
    /** @param {Awaited<ReturnType<typeof load>>} data */
    const render = ({ times, series }) => {
      if (!times.length || !series.length) return empty("explore", "No rows in this range pass the filters");
      const figure = lines(`${state.shown.label} by ${chosen.label}`, times, series);
      return this.#chart.show({ ...figure, onZoom: (...ends) => this.#change({ range: rangeOf(...ends) }) });
    };
    return this.#chartPanel.show(signal, load, render, context);
  }

  #showQueries() {
    const queries = new Map(this.#queries);
    const shown = h("div", { class: "stack" });
    const show = (/** @type {string} */ name) => {
      const json = pretty(queries.get(name) ?? {});
      const open = h("a", { class: "button primary", href: link("query", { json }) }, "Open in Query");
      const parts = select("Part", pairs([...queries.keys()]), name, show);
      fill(shown, h("div", { class: "row" }, parts, h("div", { class: "row end" }, open)), code(json));
    };
    show("Time chart");
    dialog("The query", () => h("div", { class: "body wide" }, shown));
  }
}

/**
 * @param {string[]} names
 * @returns {[string, string][]}
 */
function pairs(names) {
  return names.map((name) => [name, name]);
}
