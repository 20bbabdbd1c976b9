// Data sources: the list of them, or the one that the URL names.

import { get } from "../common/api.js";
import { fill, h, link } from "../common/dom.js";
import { bytes, clock, number } from "../common/format.js";
import { panel } from "../common/panel.js";
import { noSources, sourceNames, totalsOf } from "../common/schema.js";
import { table } from "../common/table.js";
import { heading } from "../common/widgets.js";
import { sourceDetail } from "./detail.js";

/** @type {import("../main.js").View} */
export function showSources(page, params, signal) {
  const source = params.get("source");
  if (source !== null) fill(page, sourceDetail(source, signal));
  else fill(page, heading("Data sources"), sourceList(signal));
}

/** @param {AbortSignal} signal */
function sourceList(signal) {
  async function load() {
    /** @type {[string[], any[]]} */
    const [names, served] = await Promise.all([
      sourceNames(signal),
      get("druid/coordinator/v1/datasources?simple", signal),
    ]);
    const segments = new Map(served.map(({ name, properties }) => [name, properties.segments]));
    return names.map((name) => ({ name, count: 0, size: 0, ...segments.get(name) }));
  }

  return panel(signal, load, (sources) => {
    if (!sources.length) return noSources();
    /** @type {Map<string, Promise<any>>} */
    const asked = new Map();
    /**
     * A cell that is filled when its query is answered. Only the rows on show are asked for.
     * @param {(totals: {rows: number, first: number, last: number}) => string} show
     */
    const later = (show) => (/** @type {{name: string}} */ source) => {
      const totals = asked.get(source.name) ?? totalsOf(source.name, signal);
      asked.set(source.name, totals);
      const cell = h("span", {}, "…");
      totals.then(
        (found) => fill(cell, found?.rows ? show(found) : "–"),
        (error) => fill(cell, h("span", { class: "absent", title: error.message }, "unavailable")),
      );
      return cell;
    };
    /** @type {(view: string, source: string, text: string) => HTMLElement} */
    const to = (view, source, text) => h("a", { href: link(view, { source }) }, text);
    /** @type {import("../common/table.js").Column<(typeof sources)[number]>[]} */
    const columns = [
      { title: "Name", cell: ({ name }) => h("strong", {}, to("sources", name, name)) },
      { title: "Rows", cell: later(({ rows }) => number(rows)), kind: "number" },
      { title: "Size", cell: ({ size }) => bytes(size), kind: "number" },
      { title: "Segments", cell: ({ count }) => number(count), kind: "number" },
      { title: "First row, UTC", cell: later(({ first }) => clock(first)) },
      { title: "Last row, UTC", cell: later(({ last }) => clock(last)) },
      {
        title: "Open in",
        cell: ({ name }) => [to("explore", name, "Explore"), " · ", to("query", name, "Query")],
      },
    ];
    const note =
      "The size is that of one copy of the segments. Events that are not yet in one count only as rows.";
    const list = h("div", { class: "card" }, table("Data sources", sources, columns, 25));
    return h("div", { class: "stack" }, list, h("p", { class: "muted" }, note));
  });
}
