// The frame around the views, and which of them the URL names.

import { showCluster } from "./cluster/view.js";
import { session } from "./common/api.js";
import { fill, h } from "./common/dom.js";
import { icon } from "./common/icons.js";
import { themeButton } from "./common/theme.js";
import { button, failure } from "./common/widgets.js";
import { showExplore } from "./explore/view.js";
import { showLoad } from "./load/view.js";
import { showQuery } from "./query/view.js";
import { identify, signInForm, signOut } from "./sign-in.js";
import { showSources } from "./sources/view.js";

/**
 * Fills a page. The signal aborts when the user leaves it. A view that returns a function is told of
 * new parameters by that, and any other is shown anew.
 * @typedef {(page: HTMLElement, params: URLSearchParams, signal: AbortSignal) => Update | void} View
 * @typedef {(params: URLSearchParams) => void} Update
 */

/** @type {{path: import("./common/icons.js").Icon, title: string, show: View}[]} */
const VIEWS = [
  { path: "explore", title: "Explore", show: showExplore },
  { path: "query", title: "Query", show: showQuery },
  { path: "load", title: "Load", show: showLoad },
  { path: "sources", title: "Data sources", show: showSources },
  { path: "cluster", title: "Cluster", show: showCluster },
];

const links = VIEWS.map(({ path, title }) => h("a", { href: `#/${path}` }, icon(path), title));
const navigation = h("nav", { "aria-label": "Views", hidden: true }, links);
const account = h("div", { class: "row end" });
const main = h("main", { tabindex: -1 });

/** @type {{path: string, leaving: AbortController, update: Update | void} | undefined} */
let current;

function route() {
  if (navigation.hidden) return;
  const [, path, search] = /^#?\/?([^?]*)\??(.*)$/s.exec(location.hash) ?? [];
  const view = VIEWS.find((it) => it.path === path) ?? VIEWS[0];
  const params = new URLSearchParams(search);
  if (current?.path === view.path && current.update) return current.update(params);

  current?.leaving.abort();
  document.title = `${view.title} · Dolmen`;
  for (const [index, link] of links.entries()) link.ariaCurrent = VIEWS[index] === view ? "page" : null;
  const page = h("div", { class: `page ${view.path}` });
  const leaving = new AbortController();
  main.replaceChildren(page);
  if (current) main.focus({ preventScroll: true });
  scrollTo(0, 0);
  current = { path: view.path, leaving, update: view.show(page, params, leaving.signal) };
}

async function enter() {
  const user = await identify();
  if (user === undefined) return;
  const leave = () => signOut().catch((error) => main.prepend(failure(error)));
  fill(account, user && [h("span", { class: "muted" }, user), button("Sign out", leave, { kind: "quiet" })]);
  navigation.hidden = false;
  route();
}

session.addEventListener("refused", () => {
  if (main.querySelector(".sign-in")) return;
  current?.leaving.abort();
  current = undefined;
  navigation.hidden = true;
  fill(account);
  fill(main, signInForm(enter));
  main.querySelector("input")?.focus();
});
addEventListener("hashchange", route);

const brand = h("span", { class: "brand" }, h("img", { src: "icon.svg", alt: "" }), "Dolmen");
document.body.append(h("header", {}, brand, navigation, account, themeButton()), main);
enter();
