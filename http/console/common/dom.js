// Building elements. Text becomes text nodes here and markup is never parsed, so data cannot be markup.

/** @typedef {Node | string | number | false | null | undefined | Children} Child */
/** @typedef {Child[]} Children */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, any>} [attributes] A function is a listener, and `style` holds CSS properties.
 * @param {Children} children
 */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name.slice(2), value);
    else if (name === "style") for (const key in value) element.style.setProperty(key, value[key]);
    else if (value === true && !name.startsWith("aria-")) element.setAttribute(name, "");
    else if (value != null && (value !== false || name.startsWith("aria-")))
      element.setAttribute(name, value);
  }
  element.append(...nodes(children));
  return element;
}

/**
 * Replaces an element's children. The focus moves to the successor that has the same `data-key`.
 * @param {HTMLElement} parent
 * @param {Children} children
 */
export function fill(parent, ...children) {
  const focused = document.activeElement;
  const hadFocus = focused !== parent && parent.contains(focused);
  parent.replaceChildren(...nodes(children));
  if (!hadFocus || !(focused instanceof HTMLElement)) return;
  const keyed = [...parent.querySelectorAll("[data-key]")];
  const successor = keyed.find((it) => it.getAttribute("data-key") === focused.dataset.key);
  // Left to the browser, the next Tab would start from the top of the page.
  const next = focused.isConnected ? focused : (successor ?? keyed.at(-1));
  if (next instanceof HTMLElement) next.focus({ preventScroll: true });
}

/**
 * @param {Child} child
 * @returns {(Node | string)[]}
 */
function nodes(child) {
  if (Array.isArray(child)) return child.flatMap(nodes);
  if (child === false || child == null) return [];
  return [child instanceof Node ? child : String(child)];
}

/**
 * The address of a view.
 * @param {string} view
 * @param {Record<string, string> | URLSearchParams} [params]
 */
export function link(view, params) {
  const search = String(new URLSearchParams(params));
  return `#/${view}${search && `?${search}`}`;
}
