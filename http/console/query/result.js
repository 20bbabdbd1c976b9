// An answer as a table, a chart or JSON.

import { code } from "../common/code.js";
import { fill, h } from "../common/dom.js";
import { bytes, duration, plural } from "../common/format.js";
import { pretty } from "../common/json.js";
import { table } from "../common/table.js";
import { button, datum, empty, notice, switcher } from "../common/widgets.js";
import { chartOf } from "./chart.js";
import { toCsv } from "./csv.js";
import { toGrid } from "./grid.js";

const JSON_BYTES_MAX = 1 << 20;
const CAVEATS = {
  "x-dolmen-stale": "The cluster has no quorum, so the latest changes may be missing.",
  "x-dolmen-missing-segments": "This answer is partial, as no node could serve some of its segments.",
  "x-dolmen-scope": "This node is no broker, so the answer is of its own data alone.",
};

/** The next answer is shown as the last one was. */
let form = "Table";

/**
 * @param {any} query
 * @param {{data: any[], headers: Headers, bytes: number}} answer
 * @param {number} millis
 */
export function result(query, answer, millis) {
  const grid = toGrid(query, answer.data);
  const forms = h("div");
  const body = h("div", { class: "answer" });

  function content() {
    if (form === "JSON") {
      const isLarge = answer.bytes > JSON_BYTES_MAX;
      return isLarge ? empty("query", "The answer is too long to show as JSON") : code(pretty(answer.data));
    }
    if (!grid.rows.length) {
      return empty(
        "search",
        "No rows",
        h("p", {}, "Check the data source's name, the intervals and the filter."),
      );
    }
    if (form === "Chart") return chartOf(query, grid);
    const columns = grid.columns.map(({ name, kind }, index) => ({
      title: name,
      cell: (/** @type {unknown[]} */ row) => datum(row[index]),
      kind: kind === "number" ? kind : undefined,
    }));
    return table("The answer", grid.rows, columns);
  }

  /** @param {string} chosen */
  function show(chosen) {
    form = chosen;
    fill(forms, switcher(["Table", "Chart", "JSON"], form, show));
    fill(body, content());
  }

  function save() {
    const href = URL.createObjectURL(new Blob([toCsv(grid)], { type: "text/csv" }));
    h("a", { href, download: `${query.queryType}.csv` }).click();
    // The browser may ask where to save it before it reads.
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  }

  show(form);
  const summary = `${plural(grid.rows.length, "row")} in ${duration(millis)} · ${bytes(answer.bytes)}`;
  const timing = h(
    "span",
    { class: "muted grow", role: "status", title: "As the browser timed it" },
    summary,
  );
  const saving = button("Export CSV", save, { icon: "save", disabled: !grid.rows.length });
  const caveats = Object.entries(CAVEATS).filter(([header]) => answer.headers.has(header));
  return [
    h("div", { class: "head" }, forms, timing, saving),
    caveats.map(([, it]) => notice("warning", it)),
    body,
  ];
}
