// What the node makes of the start of a file.

import { path, request } from "../common/api.js";
import { h } from "../common/dom.js";
import { clock, plural, sentence } from "../common/format.js";
import { isNumeric } from "../common/schema.js";
import { table } from "../common/table.js";
import { datum, empty, notice, select } from "../common/widgets.js";

/** Far more than the node reads, however the file is compressed, so that it never meets the cut. */
const START_BYTES = 2 << 20;
/** The route's limit. Parquet and zip files are read from their ends, so they go whole. */
const WHOLE_BYTES_MAX = 16 << 20;
/** @type {[string, string][]} */
const TYPES = ["string", "long", "float", "double"].map((type) => [type, type]);

/**
 * @typedef {{line: number, cause: string, input: string}} BadRow
 * @typedef {object} Preview
 * @property {{name: string, type: string}[]} columns
 * @property {string[]} detected
 * @property {Record<string, any>[]} rows
 * @property {number} badRowCount
 * @property {BadRow[]} badRows
 */

/**
 * Null if the file is too large for one.
 * @param {File} file
 * @param {string} source
 * @param {URLSearchParams} params
 * @param {AbortSignal} signal
 * @returns {Promise<Preview | null>}
 */
export async function loadPreview(file, source, params, signal) {
  const magic = await file.slice(0, 4).text();
  const goesWhole = magic === "PAR1" || magic === "PK\x03\x04" || /\.parquet\.\w+$/i.test(file.name);
  if (goesWhole && file.size > WHOLE_BYTES_MAX) return null;
  const search = new URLSearchParams([...params, ["file", file.name]]);
  const route = `${path`dolmen/v1/datasources/${source}/preview`}?${search}`;
  return (await request(route, { body: goesWhole ? file : file.slice(0, START_BYTES), signal })).data;
}

/**
 * @param {Preview | null} preview
 * @param {boolean} skipsBadRows
 * @param {(column: string, type: string) => void} onType
 */
export function showPreview(preview, skipsBadRows, onType) {
  if (!preview) {
    const why = h("p", {}, "A Parquet or zip file of over 16 MiB has none. It can be loaded all the same.");
    return empty("load", "No preview", why);
  }
  const { columns, detected, rows, badRowCount, badRows } = preview;
  /** @type {(name: string, type: import("../common/dom.js").Child) => HTMLElement} */
  const title = (name, type) => h("div", { class: "typed" }, datum(name), type);
  /** @type {import("../common/table.js").Column<Record<string, any>>[]} */
  const typed = columns.map(({ name, type }) => ({
    title: title(
      name,
      select(`Type of ${name}`, TYPES, type.toLowerCase(), (chosen) => onType(name, chosen)),
    ),
    cell: (row) => datum(row[name]),
    kind: isNumeric({ type }) ? "number" : undefined,
  }));
  const time = {
    title: title("__time", h("small", {}, "UTC")),
    cell: (/** @type {any} */ row) => clock(row.__time),
  };
  const fate = skipsBadRows ? "Bad rows will be skipped." : "The load will fail unless bad rows are skipped.";
  const warning = `The start of the file has ${plural(badRowCount, "bad row")}. ${fate}`;
  return [
    h("div", { class: "body stack" }, notes(detected), badRowCount > 0 && notice("warning", warning)),
    badRowCount > 0 && badRowTable(badRows),
    table("The first rows", rows, [time, ...typed]),
  ];
}

/** @param {string[]} detected */
export function notes(detected) {
  const items = detected.map((note) => h("li", {}, sentence(note)));
  return h("ul", { class: "notes" }, items);
}

/** @param {BadRow[]} rows */
export function badRowTable(rows) {
  /** @type {import("../common/table.js").Column<BadRow>[]} */
  const columns = [
    { title: "Line", cell: (row) => row.line, kind: "number" },
    { title: "What is wrong", cell: (row) => row.cause, kind: "prose" },
    { title: "The row", cell: (row) => h("code", {}, datum(row.input)) },
  ];
  return table("Bad rows", rows, columns, 5);
}
