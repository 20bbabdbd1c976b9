// JSON in colours.

import { h } from "./dom.js";
import { TOKEN } from "./json.js";

/** Longer text is left plain, as its elements would make typing slow. */
const COLOURED_MAX = 50_000;

/**
 * An element for each line.
 * @param {string} text
 */
export function lines(text) {
  if (text.length > COLOURED_MAX) return [h("div", {}, `${text}\n`)];
  return text.split("\n").map((line) => {
    const parts = [];
    let end = 0;
    for (const { 0: token, 1: string, 2: colon, index } of line.matchAll(TOKEN)) {
      const kind = colon ? "key" : string ? "string" : "literal";
      parts.push(line.slice(end, index), h("span", { class: kind }, token));
      end = index + token.length;
    }
    return h("div", {}, parts, line.slice(end), "\n");
  });
}

/** @param {string} text */
export function code(text) {
  return h("div", { class: "code", tabindex: 0 }, lines(text));
}
