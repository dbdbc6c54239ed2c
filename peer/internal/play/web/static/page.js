// What the host's pages share.
import { language } from "/player/words.js";

export const $ = (id) => document.getElementById(id);
export const sleep = (ms) => new Promise((wake) => setTimeout(wake, ms));

// getJSON returns null while the host does not answer, and missing if it has no such thing.
export async function getJSON(path, missing = null) {
  try {
    const response = await fetch(path);
    if (response.status === 404) return missing;
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

// Dates follow the reader's region where that speaks the page's language.
const locale = navigator.languages.find((tag) => tag.startsWith(language)) ?? language;
export const timeOfDay = (time) => new Date(time).toLocaleTimeString(locale, { timeStyle: "short" });
export const dayAndTime = (time) => `${new Date(time).toLocaleDateString(locale, { weekday: "short", day: "numeric", month: "short" })}, ${timeOfDay(time)}`;

// showTimes puts times into the reader's own zone.
export function showTimes(root) {
  for (const time of root.querySelectorAll("time")) time.textContent = (time.closest("[data-short]") ? timeOfDay : dayAndTime)(time.dateTime);
}

document.addEventListener("click", async ({ target }) => {
  if (!target.dataset.fetch) return;
  target.disabled = true;
  await fetch(target.dataset.fetch, { method: "POST" }).catch(() => {}); // the button stays if nothing came of it
  target.disabled = false;
});
