// A part of a page that waits for data, and may keep it fresh.

import { ApiError } from "./api.js";
import { fill, h } from "./dom.js";
import { stringify } from "./json.js";
import { failure, spinner } from "./widgets.js";

const REFRESH_MILLIS = 3000;
/** A slow request is repeated more rarely, so that an open tab takes a small share of the node. */
const REST_PER_WORK = 5;

/**
 * Waits until work that began at `start` is to be repeated, and the tab is seen.
 * @param {number} start By `performance.now`.
 * @param {AbortSignal} signal
 * @returns {Promise<boolean>} Whether it is still wanted.
 */
export async function rest(start, signal) {
  const millis = Math.max(REFRESH_MILLIS, REST_PER_WORK * (performance.now() - start));
  await new Promise((resolve) => setTimeout(resolve, millis));
  while (document.hidden && !signal.aborted) {
    await new Promise((resolve) => document.addEventListener("visibilitychange", resolve, { once: true }));
  }
  return !signal.aborted;
}

export class Panel {
  element = h("div", { class: "panel" }, spinner());
  /** What is on show. Drawing the same again would only lose the user's selection. */
  #shown = "";

  /**
   * Shows some data, or why there is none.
   * @template Data
   * @param {AbortSignal} signal
   * @param {() => Promise<Data>} load
   * @param {(data: Data) => import("./dom.js").Child} render
   * @param {string} [context] Whatever else `render` depends on.
   * @returns {Promise<unknown>} The error, if there was one.
   */
  async show(signal, load, render, context = "") {
    this.element.ariaBusy = String(!this.#shown.startsWith(`${context}\n`));
    try {
      const data = await load();
      if (!signal.aborted) this.#fill(`${context}\n${stringify(data)}`, () => render(data));
    } catch (error) {
      const retry = () => this.show(signal, load, render, context);
      if (!signal.aborted) this.#fill(`${context}\n${error}`, () => failure(error, retry));
      return error;
    }
  }

  /**
   * @param {string} shown
   * @param {() => import("./dom.js").Child} render
   */
  #fill(shown, render) {
    if (shown !== this.#shown) fill(this.element, render());
    this.#shown = shown;
    this.element.ariaBusy = "false";
  }
}

/**
 * @template Data
 * @param {AbortSignal} signal
 * @param {() => Promise<Data>} load
 * @param {(data: Data) => import("./dom.js").Child} render
 */
export function panel(signal, load, render) {
  const made = new Panel();
  made.show(signal, load, render);
  return made.element;
}

/** @type {typeof panel} */
export function livePanel(signal, load, render) {
  const made = new Panel();
  (async () => {
    for (let start = performance.now(); ; start = performance.now()) {
      const error = await made.show(signal, load, render);
      if ((error instanceof ApiError && error.status === 403) || !(await rest(start, signal))) return;
    }
  })();
  return made.element;
}
