// Light or dark. The system decides until the user chooses the other.

import { iconButton } from "./widgets.js";

const KEY = "dolmen-theme";
const systemIsDark = matchMedia("(prefers-color-scheme: dark)");

function apply() {
  const chosen = localStorage.getItem(KEY);
  if (chosen) document.documentElement.dataset.theme = chosen;
  else delete document.documentElement.dataset.theme;
  dispatchEvent(new Event("themechange"));
}

export function themeButton() {
  apply();
  systemIsDark.addEventListener("change", apply);
  return iconButton("theme", "Switch between light and dark", () => {
    const system = systemIsDark.matches ? "dark" : "light";
    if ((localStorage.getItem(KEY) ?? system) !== system) localStorage.removeItem(KEY);
    else localStorage.setItem(KEY, systemIsDark.matches ? "light" : "dark");
    apply();
  });
}
