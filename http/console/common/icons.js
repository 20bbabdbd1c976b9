// Line icons on a grid of 16.

const PATHS = {
  explore: "M2 12.5 6 7l3 3 5-6.5",
  query: "M5.5 4 1.5 8l4 4M10.5 4l4 4-4 4",
  load: "M8 10.5v-8M4.5 6 8 2.5 11.5 6M2.5 10.5v3h11v-3",
  sources: "M2.5 4c0-2.7 11-2.7 11 0s-11 2.7-11 0v8c0 2.7 11 2.7 11 0V4M2.5 8c0 2.7 11 2.7 11 0",
  cluster: "M6 1.5h4v4H6zM1.5 10.5h4v4h-4zM10.5 10.5h4v4h-4zM8 5.5V8M3.5 10.5V8h9v2.5",
  add: "M8 3v10M3 8h10",
  close: "m4 4 8 8M12 4l-8 8",
  down: "m4 6 4 4 4-4",
  up: "m4 10 4-4 4 4",
  search: "M2 7a5 5 0 1 0 10 0A5 5 0 1 0 2 7M10.7 10.7 14 14",
  run: "M4.5 2.5v11L13 8z",
  save: "M8 2.5v8M4.5 7 8 10.5 11.5 7M2.5 13.5h11",
  good: "m3 8.5 3.5 3.5L13 4.5",
  alert: "M8 2 1.5 13.5h13zM8 6.5v3M8 11.5v.1",
  lock: "M3.5 7h9v6.5h-9zM5.5 7V5a2.5 2.5 0 0 1 5 0v2",
  theme: "M13.5 9.5a5.7 5.7 0 1 1-7-7 4.95 4.95 0 0 0 7 7z",
};

/** @typedef {keyof typeof PATHS} Icon */

/** @param {Icon} name */
export function icon(name) {
  const [svg, path] = ["svg", "path"].map((tag) =>
    document.createElementNS("http://www.w3.org/2000/svg", tag),
  );
  svg.setAttribute("viewBox", "0 0 16 16");
  svg.setAttribute("class", "icon");
  svg.setAttribute("aria-hidden", "true");
  path.setAttribute("d", PATHS[name]);
  svg.append(path);
  return svg;
}
