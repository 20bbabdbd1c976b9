// The small parts that every view is made of.

import { ApiError } from "./api.js";
import { h } from "./dom.js";
import { sentence } from "./format.js";
import { icon } from "./icons.js";
import { stringify } from "./json.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {import("./icons.js").Icon} Icon */
/** @typedef {"good" | "warning" | "bad" | "plain"} Tone */

/**
 * @param {string} label
 * @param {() => unknown} onclick
 * @param {{kind?: "primary" | "quiet" | "danger", icon?: Icon, disabled?: boolean}} [options]
 */
export function button(label, onclick, options = {}) {
  const { kind, disabled } = options;
  const attributes = { type: "button", class: kind, disabled, "data-key": label, onclick: () => onclick() };
  return h("button", attributes, options.icon && icon(options.icon), label);
}

/**
 * @param {Icon} name
 * @param {string} label
 * @param {() => unknown} onclick
 */
export function iconButton(name, label, onclick) {
  const attributes = { type: "button", class: "quiet square", title: label, "aria-label": label };
  return h("button", { ...attributes, "data-key": label, onclick: () => onclick() }, icon(name));
}

/**
 * @param {string} label
 * @param {[value: string, text: string][]} options
 * @param {string} chosen
 * @param {(value: string) => void} onChoose
 */
export function select(label, options, chosen, onChoose) {
  const element = h(
    "select",
    { "aria-label": label, "data-key": label },
    options.map(([value, text]) => h("option", { value, selected: value === chosen }, text)),
  );
  element.addEventListener("change", () => onChoose(element.value));
  return element;
}

/**
 * Buttons of which one is pressed.
 * @param {string[]} labels
 * @param {string} chosen
 * @param {(label: string) => void} onChoose
 */
export function switcher(labels, chosen, onChoose) {
  const buttons = labels.map((label) => button(label, () => onChoose(label)));
  for (const it of buttons) it.ariaPressed = String(it.textContent === chosen);
  return h("div", { class: "switcher" }, buttons);
}

/**
 * @param {string} label
 * @param {HTMLElement} control
 */
export function field(label, control) {
  return h("label", { class: "field" }, h("span", {}, label), control);
}

/**
 * @param {string} title
 * @param {Child} body
 * @param {Child} [tools] They stand beside the title.
 */
export function card(title, body, tools) {
  const head = h("div", { class: "head" }, h("h2", {}, title), tools);
  return h("section", { class: "card", "aria-label": title }, head, body);
}

/**
 * @param {Child} title
 * @param {Child} [tools]
 */
export function heading(title, tools) {
  return h("div", { class: "heading" }, h("h1", {}, title), tools);
}

/** @param {[label: string, value: Child, note?: Child][]} figures */
export function stats(figures) {
  const tiles = figures.map(([label, value, note]) =>
    h("div", { class: "card" }, h("dt", {}, label), h("dd", {}, value), h("dd", { class: "note" }, note)),
  );
  return h("dl", { class: "stats" }, tiles);
}

/**
 * @param {string} text
 * @param {Tone} [tone]
 */
export function badge(text, tone = "plain") {
  return h("span", { class: `badge ${tone}` }, text);
}

/**
 * @param {Tone} tone
 * @param {Child[]} content
 */
export function notice(tone, ...content) {
  const attributes = { class: `notice ${tone}`, role: tone === "bad" ? "alert" : "status" };
  return h("div", attributes, icon(tone === "good" ? "good" : "alert"), h("div", {}, content));
}

/**
 * @param {Icon | null} name
 * @param {string} title
 * @param {Child[]} advice
 */
export function empty(name, title, ...advice) {
  return h("div", { class: "empty" }, name && icon(name), h("strong", {}, title), advice);
}

export function spinner(label = "Loading") {
  return h("div", { class: "empty waiting", role: "status" }, h("span", { class: "spinner" }), label);
}

/**
 * @param {unknown} error
 * @param {() => unknown} [retry]
 */
export function failure(error, retry) {
  const message = h("p", {}, sentence(error instanceof Error ? error.message : String(error)));
  if (error instanceof ApiError && error.status === 403) {
    const advice = h("p", {}, "An administrator can give you the right with dolmen user rights.");
    return h(
      "div",
      { role: "alert" },
      empty("lock", "You do not have the right to do this", message, advice),
    );
  }
  return notice("bad", message, retry && button("Try again", retry));
}

/**
 * A value from the data. Null and the empty string look unlike any text.
 * @param {unknown} value
 */
export function datum(value) {
  if (value == null || value === "") return h("span", { class: "absent" }, value === "" ? "empty" : "null");
  const text = typeof value === "string" ? value : stringify(value);
  // A `bdi` keeps right-to-left text from turning its neighbours round.
  return h("bdi", { title: text.length > 24 ? text.slice(0, 2000) : null }, text.slice(0, 500));
}

/**
 * Opens a modal dialog, which is gone once it closes.
 * @param {string} title
 * @param {(close: () => void) => Child} content
 */
export function dialog(title, content) {
  const element = h("dialog", { "aria-label": title, onclose: () => element.remove() });
  const close = () => element.close();
  element.append(card(title, content(close), iconButton("close", "Close", close)));
  document.querySelector(".page")?.append(element);
  element.showModal();
}

/**
 * Asks before an action that hides data.
 * @param {string} title
 * @param {string} consequence
 * @param {string} action
 * @param {() => unknown} onConfirm
 */
export function confirm(title, consequence, action, onConfirm) {
  dialog(title, (close) => {
    const proceed = () => {
      close();
      onConfirm();
    };
    const buttons = [button("Cancel", close), button(action, proceed, { kind: "danger" })];
    return h(
      "div",
      { class: "body stack" },
      h("p", {}, consequence),
      h("div", { class: "row end" }, buttons),
    );
  });
}
