// One data source: its size, its segments over time, its columns and its rules.

import { get } from "../common/api.js";
import { Chart } from "../common/chart.js";
import { h, link } from "../common/dom.js";
import { blocks } from "../common/figures.js";
import { bytes, clock, number, plural, time } from "../common/format.js";
import { panel } from "../common/panel.js";
import { columnsOf, totalsOf } from "../common/schema.js";
import { table } from "../common/table.js";
import { badge, card, datum, empty, heading, stats } from "../common/widgets.js";
import { rulesCard } from "./rules.js";

/** @typedef {{interval: string, version: string, size: number, numRows: number, replicationFactor: number}} Segment */

/**
 * @param {string} source
 * @param {AbortSignal} signal
 */
export function sourceDetail(source, signal) {
  const title = [
    h("a", { href: link("sources") }, "Data sources"),
    h("span", { class: "muted" }, " / "),
    source,
  ];
  const tools = [
    h("a", { class: "button", href: link("query", { source }) }, "Query"),
    h("a", { class: "button primary", href: link("explore", { source }) }, "Explore"),
  ];
  const search = new URLSearchParams({ datasources: source, includeOvershadowedStatus: "" });
  const load = () =>
    Promise.all([totalsOf(source, signal), get(`druid/coordinator/v1/metadata/segments?${search}`, signal)]);
  const columns = panel(signal, () => columnsOf(source, signal), columnTable);
  return [
    heading(title, tools),
    panel(signal, load, ([totals, segments]) => h("div", { class: "stack" }, overview(totals, segments))),
    h("div", { class: "halves" }, card("Columns", columns), rulesCard(source, signal)),
  ];
}

/**
 * @param {Awaited<ReturnType<typeof totalsOf>>} totals
 * @param {Segment[]} segments
 */
function overview(totals, segments) {
  const [size, stored] = [sum(segments, "size"), sum(segments, "numRows")];
  const rows = totals?.rows ?? 0;
  const at = (/** @type {"first" | "last"} */ end) => (totals?.rows ? clock(totals[end]).split(" ") : ["–"]);
  const [first, last] = [at("first"), at("last")];
  const figures = stats([
    ["Rows", number(rows), rows > stored && `${number(rows - stored)} not yet in segments`],
    ["Size of one copy", bytes(size), stored > 0 && `${number(size / stored)} bytes a row`],
    [
      "Segments",
      number(segments.length),
      segments.length > 0 && `${bytes(size / segments.length)} on average`,
    ],
    ["First row", first[0], first[1] && `${first[1]} UTC`],
    ["Last row", last[0], last[1] && `${last[1]} UTC`],
  ]);
  const why = h("p", {}, "Events that are pushed or read from Kafka become segments within minutes.");
  const content = segments.length
    ? [timeline(segments, totals), h("details", {}, h("summary", {}, "List them"), segmentTable(segments))]
    : empty("sources", "No segments", rows > 0 && why);
  return [figures, card("Segments over time", content)];
}

/**
 * @param {Segment[]} segments
 * @param {"size" | "numRows"} field
 */
function sum(segments, field) {
  return segments.reduce((total, segment) => total + segment[field], 0);
}

/**
 * @param {Segment[]} segments
 * @param {Awaited<ReturnType<typeof totalsOf>>} totals
 */
function timeline(segments, totals) {
  const spans = [...Map.groupBy(segments, ({ interval }) => interval)].map(([interval, group]) => {
    const [start, end] = interval.split("/").map(Date.parse);
    const note = `${plural(group.length, "segment")}, ${plural(sum(group, "numRows"), "row")}`;
    // A segment of all time is drawn over the time that has rows.
    const drawn = start < end ? { start, end } : { start: totals?.first ?? 0, end: (totals?.last ?? 0) + 1 };
    return { ...drawn, size: sum(group, "size"), title: spell(interval), note };
  });
  return new Chart().show(blocks("The size of the segments in each interval", spans));
}

/** @param {string} interval */
function spell(interval) {
  const [start, end] = interval.split("/").map(Date.parse);
  return start < end ? `${time(start)} to ${time(end)}` : "All time";
}

/** @param {Segment[]} segments */
function segmentTable(segments) {
  /** @type {import("../common/table.js").Column<Segment>[]} */
  const columns = [
    { title: "Interval, UTC", cell: ({ interval }) => spell(interval) },
    { title: "Version", cell: ({ version }) => version },
    { title: "Rows", cell: ({ numRows }) => number(numRows), kind: "number" },
    { title: "Size", cell: ({ size }) => bytes(size), kind: "number" },
    { title: "Replicas wanted", cell: ({ replicationFactor }) => replicationFactor, kind: "number" },
  ];
  return table("Segments", segments.toReversed(), columns, 12);
}

/** @param {import("../common/schema.js").Column[]} found */
function columnTable(found) {
  if (!found.length) return empty(null, "No columns");
  /** @param {(typeof found)[number]} column */
  const traits = ({ aggregator, hasMultipleValues, hasNulls, types }) =>
    [
      aggregator && `a ${aggregator} metric`,
      hasMultipleValues && "has lists",
      hasNulls && "has nulls",
      types.length > 1 && `segments have it as ${types.join(" or ").toLowerCase()}`,
    ]
      .filter(Boolean)
      .join(", ");
  const values = h("span", { title: "The most distinct values in any one segment" }, "Values");
  return table("Columns", found, [
    { title: "Name", cell: ({ name }) => datum(name) },
    {
      title: "Type",
      cell: (it) => (it.types.length > 1 ? badge("mixed", "warning") : badge(it.type.toLowerCase())),
    },
    { title: values, cell: (it) => (it.cardinality ? `≥ ${number(it.cardinality)}` : ""), kind: "number" },
    { title: "Remarks", cell: traits, kind: "prose" },
  ]);
}
