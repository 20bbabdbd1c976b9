// A data source's retention rules.

import { get, path, request, session } from "../common/api.js";
import { fill, h } from "../common/dom.js";
import { Panel } from "../common/panel.js";
import { badge, button, card, confirm, dialog, failure, iconButton } from "../common/widgets.js";
import { describe, ruleFields } from "./rule.js";

const ORDER = "The first rule that matches a segment decides what becomes of it.";

/** @typedef {import("./rule.js").Rule} Rule */

/**
 * @param {string} source
 * @param {AbortSignal} signal
 */
export function rulesCard(source, signal) {
  const route = path`druid/coordinator/v1/rules/${source}`;
  const [panel, tools] = [new Panel(), h("div")];

  /** @param {[Rule[], Rule[]]} lists Its own rules, and those followed by the default ones. */
  function render([own, all]) {
    const edit = () => dialog(`Retention of ${source}`, (close) => editor(structuredClone(own), save, close));
    fill(tools, session.may("admin", source) && button("Edit the rules", edit));
    const items = all.map((rule, index) =>
      h("li", {}, describe(rule), " ", index >= own.length && badge("default")),
    );
    return h(
      "div",
      { class: "body stack" },
      h("ol", { class: "rules" }, items),
      h("p", { class: "muted" }, ORDER),
    );
  }

  /** @param {Rule[]} json */
  async function save(json) {
    await request(route, { json });
    show();
  }

  function show() {
    panel.show(signal, () => Promise.all([get(route, signal), get(`${route}?full`, signal)]), render);
  }

  show();
  return card("Retention", panel.element, tools);
}

/**
 * @param {Rule[]} rules
 * @param {(rules: Rule[]) => Promise<void>} save
 * @param {() => void} close
 */
function editor(rules, save, close) {
  const [list, message] = [h("div", { class: "stack" }), h("div")];

  /** @type {(at: number, removed: number, ...added: Rule[]) => void} */
  const splice = (at, removed, ...added) => {
    rules.splice(at, removed, ...added);
    show();
  };

  function show() {
    const rows = rules.map((rule, at) => {
      const key = `rule ${at + 1}`;
      const tools = [
        at > 0 && iconButton("up", `Move up ${key}`, () => splice(at - 1, 2, rule, rules[at - 1])),
        iconButton("close", `Remove ${key}`, () => splice(at, 1)),
      ];
      const fields = ruleFields(rule, key, (other) => splice(at, 1, other));
      return h("div", { class: "row rule" }, fields, h("div", { class: "row end" }, tools));
    });
    const add = () => splice(rules.length, 0, { type: "dropBeforeByPeriod", period: "P1Y" });
    const none = !rules.length && h("p", {}, "It has no rules of its own, so the default ones apply.");
    fill(list, rows, none, h("div", {}, button("Add a rule", add, { icon: "add" })));
  }

  /** @param {Event} event */
  function onsubmit(event) {
    event.preventDefault();
    const commit = () => save(rules).then(close, (error) => fill(message, failure(error)));
    if (!rules.some(({ type }) => type.startsWith("drop"))) return commit();
    const effect =
      "Queries will stop reading what is dropped. Its files stay until a kill task deletes them.";
    confirm("Drop data?", `${rules.map(describe).join(". Then: ")}. ${effect}`, "Save and drop", commit);
  }

  show();
  const buttons = h(
    "div",
    { class: "row end" },
    button("Cancel", close),
    h("button", { class: "primary" }, "Save"),
  );
  return h(
    "form",
    { class: "body stack wide", onsubmit },
    h("p", { class: "muted" }, ORDER),
    list,
    message,
    buttons,
  );
}
