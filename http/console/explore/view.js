// Explore: finds the data source that the URL names, and hands the rest of the URL to its dashboard.

import { loadPlotly } from "../common/chart.js";
import { fill, h, link } from "../common/dom.js";
import { columnsOf, noSources, sourceNames } from "../common/schema.js";
import { failure, spinner } from "../common/widgets.js";
import { Dashboard } from "./dashboard.js";
import { readState } from "./state.js";

/** @type {import("../main.js").View} */
export function showExplore(page, params, leaving) {
  let updating = new AbortController();
  /** @type {Dashboard | undefined} */
  let dashboard;

  /** @param {URLSearchParams} params */
  async function update(params) {
    updating.abort();
    updating = new AbortController();
    const signal = AbortSignal.any([leaving, updating.signal]);
    try {
      if (dashboard?.source !== params.get("source")) {
        dashboard = undefined;
        const names = await sourceNames(signal);
        const source = params.get("source") ?? names[0];
        if (source === undefined) return fill(page, noSources());
        loadPlotly().catch(() => {});
        dashboard = new Dashboard(source, names, await columnsOf(source, signal));
      }
      const state = readState(params, dashboard.source, dashboard.columns);
      const following = dashboard.follow(state, signal);
      // It has its controls by now, so the focus can pass to them.
      if (!dashboard.element.isConnected) fill(page, dashboard.element);
      await following;
    } catch (error) {
      const restart = h("p", {}, h("a", { href: link("explore") }, "Start afresh"));
      if (!signal.aborted) fill(page, [failure(error, () => update(params)), restart]);
    }
  }

  fill(page, spinner());
  update(params);
  return update;
}
