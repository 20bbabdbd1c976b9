// One retention rule, in words and as a form.

import { h } from "../common/dom.js";
import { plural } from "../common/format.js";
import { field, select } from "../common/widgets.js";

const DEFAULT_TIER = "_default_tier";
/** @type {Record<string, string>} */
const UNITS = { Y: "year", M: "month", W: "week", D: "day" };

/**
 * @typedef {object} Rule
 * @property {string} type
 * @property {string} [period]
 * @property {string} [interval]
 * @property {boolean} [includeFuture]
 * @property {Record<string, number>} [tieredReplicants]
 */

/** @param {Rule} rule */
function parts({ type }) {
  const [, verb, span] = /^([a-z]+)(.*)$/.exec(type) ?? [];
  return { verb, span };
}

/** @param {Rule} rule */
export function describe(rule) {
  const { verb, span } = parts(rule);
  const [, count, unit] = /^P(\d+)([YMWD])$/.exec(rule.period ?? "") ?? [];
  const period = count ? plural(Number(count), UNITS[unit]) : rule.period;
  const what = {
    Forever: "everything",
    ByPeriod: `the last ${period}${rule.includeFuture === false ? ", without the future" : ""}`,
    ByInterval: rule.interval?.replaceAll("T00:00:00.000Z", "").replace("/", " to "),
    BeforeByPeriod: `what is older than ${period}`,
  }[span];
  if (verb === "drop") return `Drop ${what}`;
  if (verb === "broadcast") return `Keep ${what}, on every historical`;
  const replicas = Object.entries(rule.tieredReplicants ?? {}).map(
    ([tier, count]) => plural(count, "replica") + (tier === DEFAULT_TIER ? "" : ` in the tier ${tier}`),
  );
  return `Keep ${what}, ${replicas.length ? `with ${replicas.join(" and ")}` : "in deep storage only"}`;
}

/**
 * Fields that edit a rule in place.
 * @param {Rule} rule
 * @param {string} key Tells its fields from those of other rules.
 * @param {(rule: Rule) => void} onType Called with the rule of another type that is to take its place.
 */
export function ruleFields(rule, key, onType) {
  const { verb, span } = parts(rule);
  /** @type {(verb: string, span: string) => void} */
  const retype = (verb, wanted) => {
    const span = wanted === "BeforeByPeriod" && verb !== "drop" ? "ByPeriod" : wanted;
    onType({
      type: verb + span,
      ...(span.endsWith("Period") && { period: rule.period ?? "P30D" }),
      ...(span === "ByPeriod" && { includeFuture: rule.includeFuture }),
      ...(span === "ByInterval" && { interval: rule.interval ?? "" }),
      ...(verb === "load" && { tieredReplicants: rule.tieredReplicants ?? { [DEFAULT_TIER]: 2 } }),
    });
  };
  /** @type {[string, string][]} */
  const verbs = [
    ["load", "Keep"],
    ["broadcast", "Keep everywhere"],
    ["drop", "Drop"],
  ];
  /** @type {[string, string][]} */
  const spans = [
    ["Forever", "everything"],
    ["ByPeriod", "the last"],
    ["ByInterval", "the interval"],
  ];
  if (verb === "drop") spans.push(["BeforeByPeriod", "what is older than"]);

  /** @type {(name: "period" | "interval", label: string) => HTMLElement | false} */
  const text = (name, label) => {
    const input = h("input", { class: name, value: rule[name], required: true });
    input.addEventListener("input", () => Object.assign(rule, { [name]: input.value.trim() }));
    return name in rule && field(label, input);
  };
  const replicas = Object.entries(rule.tieredReplicants ?? {}).map(([tier, count]) => {
    const input = h("input", { type: "number", min: 0, value: count, required: true });
    input.addEventListener("input", () => {
      rule.tieredReplicants = { ...rule.tieredReplicants, [tier]: input.valueAsNumber };
    });
    return field(tier === DEFAULT_TIER ? "Replicas" : `Replicas in ${tier}`, input);
  });
  return [
    select(`Action of ${key}`, verbs, verb, (chosen) => retype(chosen, span)),
    select(`Span of ${key}`, spans, span, (chosen) => retype(verb, chosen)),
    text("period", "Period, as P30D"),
    text("interval", "Interval, as 2024/2025"),
    replicas,
  ];
}
