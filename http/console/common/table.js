// A table that shows a page of its rows at a time.

import { fill, h } from "./dom.js";
import { number } from "./format.js";
import { button } from "./widgets.js";

/**
 * @template Row
 * @typedef {{title: import("./dom.js").Child, cell: (row: Row) => import("./dom.js").Child, kind?: "number" | "prose"}} Column
 */

/**
 * @template Row
 * @param {string} label
 * @param {Row[]} rows
 * @param {Column<Row>[]} columns
 */
export function table(label, rows, columns, pageRows = 100) {
  const head = columns.map(({ title, kind }) => h("th", { scope: "col", class: kind }, title));
  const body = h("tbody");
  const pager = h("div", { class: "pager", hidden: rows.length <= pageRows });
  // It takes the focus so that the arrow keys can scroll it.
  const scroller = h(
    "div",
    { class: "scroller", tabindex: 0, "data-key": label },
    h("table", { "aria-label": label }, h("thead", {}, h("tr", {}, head)), body),
  );

  /** @param {number} start */
  function show(start) {
    const end = Math.min(start + pageRows, rows.length);
    const cells = (/** @type {Row} */ row) => columns.map((it) => h("td", { class: it.kind }, it.cell(row)));
    fill(
      body,
      rows.slice(start, end).map((row) => h("tr", {}, cells(row))),
    );
    fill(
      pager,
      h("span", { class: "muted" }, `${number(start + 1)} to ${number(end)} of ${number(rows.length)}`),
      start > 0 && button("Previous", () => show(start - pageRows)),
      end < rows.length && button("Next", () => show(end)),
    );
    scroller.scrollTop = 0;
  }

  show(0);
  return h("div", { class: "table" }, scroller, pager);
}
