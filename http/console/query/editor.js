// A text area whose own text is clear, over a copy in colours. So selecting, undoing and reading it
// aloud are the browser's own.

import { lines } from "../common/code.js";
import { fill, h } from "../common/dom.js";

export class Editor {
  #colours = h("div", { class: "code numbered", "aria-hidden": true });
  #input = h("textarea", {
    "aria-label": "The query, in JSON",
    spellcheck: "false",
    autocapitalize: "none",
    oninput: () => this.#colour(),
    onkeydown: (/** @type {KeyboardEvent} */ event) => this.#indent(event),
  });
  element = h("div", { class: "editor" }, h("div", {}, this.#colours, this.#input));

  get text() {
    return this.#input.value;
  }

  set text(text) {
    this.#input.value = text;
    this.#colour();
  }

  /**
   * Replaces the text in a way that the user can undo.
   * @param {string} text
   */
  replace(text) {
    this.#input.focus();
    this.#input.select();
    this.#type(text);
    this.#input.setSelectionRange(0, 0);
    this.element.scrollTop = 0;
  }

  /**
   * Marks a line until the next edit.
   * @param {number} line It counts from one.
   */
  blame(line) {
    const element = this.#colours.children[line - 1];
    element?.classList.add("blamed");
    element?.scrollIntoView({ block: "nearest" });
  }

  #colour() {
    fill(this.#colours, lines(this.text));
  }

  /** @param {string} text */
  #type(text) {
    // It is deprecated, but nothing else keeps the history for undoing.
    if (!document.execCommand("insertText", false, text)) this.#input.setRangeText(text);
    this.#colour();
  }

  /**
   * Tab is left alone, so that the keyboard can leave the editor.
   * @param {KeyboardEvent} event
   */
  #indent(event) {
    if (event.key !== "Enter" || event.ctrlKey || event.metaKey || event.isComposing) return;
    event.preventDefault();
    const before = this.text.slice(0, this.#input.selectionStart);
    const line = before.slice(before.lastIndexOf("\n") + 1);
    this.#type(`\n${/^ */.exec(line)?.[0]}${/[[{]\s*$/.test(line) ? "  " : ""}`);
  }
}
