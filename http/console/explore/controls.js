// What changes Explore's state.

import { h } from "../common/dom.js";
import { compact, iso, number, time } from "../common/format.js";
import { picker } from "../common/picker.js";
import { button, datum, dialog, field, iconButton, select } from "../common/widgets.js";
import { measuresOf } from "./measures.js";
import { RANGES } from "./time.js";

const VALUES_NAMED = 3;

/** @typedef {import("./state.js").State} State */
/** @typedef {import("./time.js").Span} Span */
/** @typedef {(change: Partial<State>) => void} Change */

/**
 * The range of whole seconds that holds a span.
 * @param {number} start
 * @param {number} end
 */
export function rangeOf(start, end) {
  return `${iso(Math.floor(start / 1000) * 1000)}/${iso(Math.ceil(end / 1000) * 1000)}`;
}

/**
 * @param {State} state
 * @param {Change} change
 */
export function rangeSelect({ range }, change) {
  /** @type {[string, string][]} */
  const options = RANGES.map(({ key, label }) => [key, label]);
  if (!RANGES.some(({ key }) => key === range)) options.push([range, "Chosen times"]);
  return select("Time range", options, range, (range) => change({ range }));
}

/**
 * Tells the span, and lets the user type another.
 * @param {Span} span
 * @param {Change} change
 */
export function spanButton(span, change) {
  const ends = rangeOf(span.start, span.end).split("/");
  const edit = () =>
    dialog("Choose the times, in UTC", (close) => {
      const [from, to] = ends.map((end) =>
        h("input", { type: "datetime-local", step: 1, required: true, value: end.slice(0, 19) }),
      );
      const oninput = () =>
        to.setCustomValidity(to.valueAsNumber > from.valueAsNumber ? "" : "It must be later.");
      const onsubmit = (/** @type {Event} */ event) => {
        event.preventDefault();
        close();
        change({ range: rangeOf(from.valueAsNumber, to.valueAsNumber) });
      };
      const apply = h("div", { class: "row end" }, h("button", { class: "primary" }, "Apply"));
      return h(
        "form",
        { class: "body stack", oninput, onsubmit },
        field("From", from),
        field("Until", to),
        apply,
      );
    });
  const label = `${ends.map((end) => time(Date.parse(end))).join(" to ")} UTC`;
  return button(label, edit, { kind: "quiet" });
}

/**
 * @param {State} state
 * @param {Change} change
 */
export function liveButton({ isLive }, change) {
  const title = "Refresh every few seconds";
  const onclick = () => change({ isLive: !isLive });
  return h("button", { class: "live", title, "aria-pressed": isLive, "data-key": "live", onclick }, "Live");
}

/**
 * @param {State} state
 * @param {Change} change
 */
export function filterChips({ filters }, change) {
  const chips = filters.map((filter) => {
    const { column, excludes, values } = filter;
    const invert = () =>
      change({ filters: filters.map((it) => (it === filter ? { ...it, excludes: !excludes } : it)) });
    const remove = () => change({ filters: filters.filter((it) => it !== filter) });
    const title = `${excludes ? "Keep only" : "Leave out"} these values of ${column}`;
    const named = values.slice(0, VALUES_NAMED).map((value, index) => [index > 0 && ", ", datum(value)]);
    return h(
      "span",
      { class: "chip" },
      h("b", {}, column),
      h("button", { title, "data-key": `invert ${column}`, onclick: invert }, excludes ? "is not" : "is"),
      h("span", {}, named, values.length > VALUES_NAMED && ` and ${values.length - VALUES_NAMED} more`),
      iconButton("close", `Remove the filter on ${column}`, remove),
    );
  });
  return [chips, chips.length > 1 && button("Clear all", () => change({ filters: [] }), { kind: "quiet" })];
}

/**
 * A tile for each measure, with its total.
 * @param {State} state
 * @param {Record<string, import("../common/format.js").Figure>} totals
 * @param {import("../common/schema.js").Column[]} columns
 * @param {Change} change
 */
export function measureTiles({ measures, shown }, totals, columns, change) {
  const tiles = measures.map((measure) => {
    const { key, label, isCount, isEstimate } = measure;
    const total = totals[key] ?? (isCount ? 0 : null);
    const onclick = () => change({ shown: measure });
    const remove = () => change({ measures: measures.filter((it) => it !== measure) });
    const title = `${label}: ${isEstimate ? "about " : ""}${number(total)}`;
    return h(
      "div",
      { class: "tile" },
      h(
        "button",
        { title, "aria-pressed": measure === shown, "data-key": `show ${key}`, onclick },
        h("span", {}, label),
        h("b", {}, isEstimate && h("small", {}, "≈ "), compact(total)),
      ),
      measures.length > 1 && iconButton("close", `Remove ${label}`, remove),
    );
  });
  const choices = () =>
    measuresOf(columns)
      .filter(({ key }) => !measures.some((it) => it.key === key))
      .map((it) => ({
        label: it.label,
        note: it.isEstimate ? "estimate" : undefined,
        pick: () => change({ measures: [...measures, it], shown: it }),
      }));
  return [tiles, picker("Add a measure", "add", choices)];
}
