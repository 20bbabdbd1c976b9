// A grid as CSV, after RFC 4180.

import { stringify } from "../common/json.js";

/** What a spreadsheet takes for the start of a formula, even in quotes. */
const FORMULA = /^(\s*[=+\-@＝＋－＠]|[\t\r\n])/;

/**
 * The byte-order mark tells Excel that it is UTF-8.
 * @param {import("./grid.js").Grid} grid
 */
export function toCsv({ columns, rows }) {
  const lines = [columns.map(({ name }) => name), ...rows].map((row) => `${row.map(toField).join(",")}\r\n`);
  return `\uFEFF${lines.join("")}`;
}

/**
 * All text is quoted, so that null differs from the empty string and no other delimiter splits it.
 * @param {unknown} value
 */
function toField(value) {
  if (value === null) return "";
  if (typeof value !== "string" && typeof value !== "object") return String(value);
  const text = typeof value === "string" ? value : stringify(value);
  return `"${FORMULA.test(text) ? "'" : ""}${text.replaceAll('"', '""')}"`;
}
