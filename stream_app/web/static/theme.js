// Light or dark: the system's choice, until the button overrules it.

import { byId, fill } from "./dom.js";
import { recall, remember } from "./memory.js";

const KEY = "theme";
const prefersDark = matchMedia("(prefers-color-scheme: dark)");
const root = document.documentElement;

const systemTheme = () => (prefersDark.matches ? "dark" : "light");
const otherTheme = () => (root.dataset.theme === "dark" ? "light" : "dark");

export const colour = (name) => getComputedStyle(root).getPropertyValue(`--${name}`).trim();

export function offerThemes() {
  apply();
  prefersDark.addEventListener("change", apply);
  byId("theme").addEventListener("click", () => {
    remember(KEY, otherTheme() === systemTheme() ? "" : otherTheme());
    apply();
  });
}

function apply() {
  root.dataset.theme = recall(KEY) || systemTheme();
  fill(byId("theme"), otherTheme() === "dark" ? "Dark" : "Light");
  dispatchEvent(new Event("themechange"));
}
