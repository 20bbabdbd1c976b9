// A button that opens a list to search and choose from.

import { fill, h } from "./dom.js";
import { button } from "./widgets.js";

const SHOWN_MAX = 200;

/** @typedef {{label: string, note?: string, pick: () => void}} Choice */

/**
 * @param {string} label
 * @param {import("./icons.js").Icon} icon
 * @param {() => Choice[]} choices
 */
export function picker(label, icon, choices) {
  const search = h("input", { type: "search", placeholder: "Search", "aria-label": "Search", oninput: list });
  const items = h("div", { class: "choices" });
  const menu = h("div", { class: "menu", popover: "auto", onkeydown }, search, items);
  const opener = button(label, open, { icon });
  opener.ariaHasPopup = "true";

  function open() {
    search.value = "";
    list();
    menu.showPopover();
    const { left, bottom } = opener.getBoundingClientRect();
    menu.style.left = `${Math.max(8, Math.min(left, innerWidth - menu.offsetWidth - 24))}px`;
    menu.style.top = `${Math.max(8, Math.min(bottom + 4, innerHeight - menu.offsetHeight - 8))}px`;
    search.focus();
  }

  function list() {
    const words = search.value.toLowerCase().split(/\s+/);
    const found = choices().filter((it) => words.every((word) => it.label.toLowerCase().includes(word)));
    const rows = found.slice(0, SHOWN_MAX).map(({ label, note, pick }) => {
      const onclick = () => {
        menu.hidePopover();
        pick();
      };
      const parts = [h("span", {}, label), note && h("small", {}, note)];
      return h("button", { type: "button", class: "quiet", tabindex: -1, onclick }, parts);
    });
    const note = found.length > SHOWN_MAX ? "Search to see the rest." : !found.length && "Nothing matches.";
    fill(items, rows, note && h("p", { class: "muted" }, note));
  }

  /** @param {KeyboardEvent} event */
  function onkeydown(event) {
    const stops = [search, ...items.querySelectorAll("button")];
    const at = stops.findIndex((stop) => stop.matches(":focus"));
    if (event.key === "Tab") return menu.hidePopover();
    if (event.key === "Enter" && at === 0) stops[1]?.click();
    else if (event.key === "ArrowDown") stops[(at + 1) % stops.length].focus();
    else if (event.key === "ArrowUp") stops.at(at - 1)?.focus();
    else return;
    event.preventDefault();
  }

  return h("span", { class: "picker" }, opener, menu);
}
