// The options of a load, which are the flags of `dolmen load`.

import { h } from "../common/dom.js";
import { field, select } from "../common/widgets.js";

/** Each has its URL parameter, its label, and an example or its choices. */
const HINTS = /** @type {[string, string, string | string[]][]} */ ([
  ["timeColumn", "Time column", "detected"],
  ["timeFormat", "Time format", "detected, or dd/MM/yyyy"],
  ["timeZone", "Time zone", "UTC, or Europe/Paris"],
  ["format", "Format", ["json", "csv", "tsv", "parquet"]],
  ["delimiter", "Delimiter", "detected"],
  ["decimalMark", "Decimal mark", ["point", "comma"]],
  ["encoding", "Encoding", "UTF-8, or windows-1252"],
  ["skipLines", "Skip lines", "0"],
  ["columns", "Columns", "the header, or a,b,c"],
]);

export class Options {
  /** @type {Map<string, string>} */
  #values = new Map();
  /**
   * The types that the user has chosen, by column.
   * @type {Map<string, string>}
   */
  types = new Map();

  /** @param {() => void} onChange Called when the file would be read differently. */
  constructor(onChange) {
    const set = (/** @type {string} */ name) => (/** @type {string} */ value) => {
      this.#values.set(name, value);
      onChange();
    };
    const hints = HINTS.map(([name, label, example]) => {
      if (typeof example !== "string") {
        /** @type {[string, string][]} */
        const choices = example.map((choice) => [choice, choice]);
        return field(label, select(label, [["", "detected"], ...choices], "", set(name)));
      }
      const input = h("input", { placeholder: example, onchange: () => set(name)(input.value) });
      return field(label, input);
    });
    this.hints = h(
      "details",
      {},
      h("summary", {}, "How the file is read"),
      h("div", { class: "fields" }, hints),
    );

    /** @type {[string, string][]} */
    const modes = [
      ["", "Keep them"],
      ["days", "Replace the days in this file"],
      ["all", "Replace them all"],
    ];
    /** @type {[string, string][]} */
    const onBadRows = [
      ["", "Load nothing"],
      ["true", "Skip them"],
    ];
    this.fields = [
      field("Earlier rows", select("Earlier rows", modes, "", set("replace"))),
      field("If rows are bad", select("If rows are bad", onBadRows, "", set("skipBadRows"))),
    ];
  }

  params() {
    const types = [...this.types].map(([column, type]) => ["type", `${column}=${type}`]);
    return new URLSearchParams([...[...this.#values].filter(([, value]) => value), ...types]);
  }
}
