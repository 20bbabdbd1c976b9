// Query: any native query, and its answer.

import { request } from "../common/api.js";
import { fill, h } from "../common/dom.js";
import { parse, pretty } from "../common/json.js";
import { picker } from "../common/picker.js";
import { sourceNames } from "../common/schema.js";
import { button, card, empty, failure, spinner } from "../common/widgets.js";
import { Editor } from "./editor.js";
import { EXAMPLES, subjectOf } from "./examples.js";
import { result } from "./result.js";

const KEYS = /Mac|iP/.test(navigator.platform) ? "⌘ Enter" : "Ctrl Enter";

/** It outlives the view, so that a look at another does not lose the text. */
const editor = new Editor();

/** @type {import("../main.js").View} */
export function showQuery(page, params, leaving) {
  const advice = h("p", {}, "Write a native query or take an example, then press ", h("kbd", {}, KEYS), ".");
  const output = h("section", { class: "card output", "aria-label": "Answer" });
  const fail = (/** @type {unknown} */ error) => leaving.aborted || fill(output, failure(error));
  let running = new AbortController();
  /** @type {string[]} */
  let sources = [];

  async function run() {
    running.abort();
    running = new AbortController();
    // The node cancels a query whose connection closes.
    const signal = AbortSignal.any([leaving, running.signal]);
    const cancel = () => {
      running.abort();
      fill(output, empty("close", "The query was cancelled"));
    };
    fill(output, h("div", { class: "empty" }, spinner("Running"), button("Cancel", cancel)));
    try {
      // The text goes as it is, so no number in it is rounded, and the node's errors name its lines.
      const [body, start] = [editor.text, performance.now()];
      const answer = await request("druid/v2", { body, signal });
      const millis = performance.now() - start;
      fill(output, result(parse(body.trim()), answer, millis));
    } catch (error) {
      if (signal.aborted) return;
      fail(error);
      editor.blame(Number(/not JSON: .* at line (\d+)/.exec(String(error))?.[1]));
    }
  }

  function format() {
    try {
      editor.replace(pretty(parse(editor.text)));
    } catch (error) {
      fail(error);
    }
  }

  /**
   * @param {string} source
   * @param {string} name
   */
  async function example(source, name) {
    return pretty(EXAMPLES[name](await subjectOf(source, leaving)));
  }

  function choices() {
    return (sources.length ? sources : ["events"]).flatMap((source) =>
      Object.keys(EXAMPLES).map((name) => ({
        label: sources.length > 1 ? `${source}: ${name}` : name,
        pick: () =>
          example(source, name).then((text) => {
            editor.replace(text);
            run();
          }, fail),
      })),
    );
  }

  async function start() {
    editor.text = params.get("json") ?? editor.text;
    sources = await sourceNames(leaving);
    const source = params.get("source") ?? (editor.text ? undefined : sources[0]);
    if (source === undefined) return;
    const before = editor.text;
    const text = await example(source, params.has("source") ? "The latest rows" : "The top ten values");
    if (editor.text === before) editor.text = text;
  }

  page.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) run();
  });
  const tools = [
    picker("Examples", "down", choices),
    button("Format", format),
    button("Run", run, { kind: "primary", icon: "run" }),
  ];
  fill(output, empty("query", "The answer will show here", advice));
  fill(page, h("h1", { class: "unseen" }, "Query"), card("Query", editor.element, tools), output);
  start().catch(fail);
}
