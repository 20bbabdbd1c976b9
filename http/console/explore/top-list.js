// The leading values of one column. Each is a button that filters by it.

import { query } from "../common/api.js";
import { h } from "../common/dom.js";
import { compact, number } from "../common/format.js";
import { icon } from "../common/icons.js";
import { Panel } from "../common/panel.js";
import { button, card, datum, empty, iconButton } from "../common/widgets.js";
import { keyOf, topQuery } from "./queries.js";
import { toggled } from "./state.js";

const ROWS_FIRST = 8;
const ROWS_MAX = 1000;

/** @typedef {import("./state.js").State} State */
/** @typedef {{state: State, span: import("./time.js").Span, signal: AbortSignal}} Round */

export class TopList {
  #panel = new Panel();
  #limit = ROWS_FIRST;
  #searching = new AbortController();
  /** @type {Round | undefined} */
  #round;

  /**
   * @param {string} column
   * @param {import("./controls.js").Change} change
   */
  constructor(column, change) {
    this.column = column;
    this.change = change;
    const label = `Search ${column}`;
    const oninput = () => this.#round && this.show(this.#round);
    this.search = h("input", {
      type: "search",
      placeholder: "Search",
      "aria-label": label,
      hidden: true,
      oninput,
    });
    const toggleSearch = () => {
      this.search.hidden = !this.search.hidden;
      this.search.value = "";
      this.search.focus();
      oninput();
    };
    const remove = () => change({ lists: this.#round?.state.lists.filter((name) => name !== column) ?? [] });
    const tools = [
      iconButton("search", label, toggleSearch),
      iconButton("close", `Remove ${column}`, remove),
    ];
    this.element = card(column, [this.search, this.#panel.element], tools);
  }

  /**
   * A list ignores its own column's filter, so that further values can be chosen.
   * @param {Round} round
   */
  query({ state, span }) {
    const filters = state.filters.filter(({ column }) => column !== this.column);
    // One more row than is shown tells whether there are more.
    return topQuery({ ...state, filters }, span, this.column, this.#limit + 1, this.search.value);
  }

  /** @param {Round} round */
  show(round) {
    this.#round = round;
    this.#searching.abort();
    this.#searching = new AbortController();
    const signal = AbortSignal.any([round.signal, this.#searching.signal]);
    const load = async () => (await query(this.query(round), signal))[0]?.result ?? [];
    const { source, range, filters, shown } = round.state;
    const context = JSON.stringify([source, range, filters, shown.key, this.search.value, this.#limit]);
    return this.#panel.show(signal, load, (rows) => this.#render(rows, round.state), context);
  }

  /**
   * @param {any[]} found
   * @param {State} state
   */
  #render(found, { shown, filters }) {
    if (!found.length) return empty(null, this.search.value ? "No value matches" : "No rows");
    const filter = filters.find(({ column }) => column === this.column);
    const rows = found.slice(0, this.#limit);
    const size = (/** @type {any} */ row) => Math.abs(Number(row[shown.key])) || 0;
    const most = Math.max(...rows.map(size));
    const items = rows.map((row) => {
      const value = keyOf(row);
      const isChosen = filter?.values.includes(value) ?? false;
      const attributes = {
        class: filter && isChosen === filter.excludes ? "value left-out" : "value",
        style: { "--share": `${(100 * size(row)) / most || 0}%` },
        "aria-pressed": isChosen,
        "data-key": JSON.stringify(value),
        onclick: () => this.change({ filters: toggled(filters, this.column, value) }),
      };
      const figure = h("b", { title: `${shown.label}: ${number(row[shown.key])}` }, compact(row[shown.key]));
      const mark = isChosen && icon(filter?.excludes ? "close" : "good");
      return h("li", {}, h("button", attributes, mark, datum(value), figure));
    });
    const showMore = () => {
      this.#limit *= 5;
      if (this.#round) this.show(this.#round);
    };
    const hasMore = found.length > rows.length && this.#limit < ROWS_MAX;
    return [h("ol", { onkeydown }, items), hasMore && button("Show more", showMore, { kind: "quiet" })];
  }
}

/** @param {KeyboardEvent & {target: HTMLElement}} event */
function onkeydown(event) {
  if (event.key !== "ArrowDown" && event.key !== "ArrowUp") return;
  event.preventDefault();
  const item = event.target.closest("li");
  const next = event.key === "ArrowDown" ? item?.nextElementSibling : item?.previousElementSibling;
  next?.querySelector("button")?.focus();
}
