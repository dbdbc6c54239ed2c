// Keeps the list current.
import { $, showTimes } from "./page.js";

const target = (element) => element?.getAttribute("href") ?? element?.dataset.fetch;

showTimes(document);
setInterval(async () => {
  if (document.hidden) return;
  try {
    const page = new DOMParser().parseFromString(await (await fetch("/")).text(), "text/html");
    showTimes(page);
    for (const fresh of page.querySelectorAll("section")) {
      const section = $(fresh.id), focused = section.contains(document.activeElement) && target(document.activeElement);
      fresh.querySelector("details")?.toggleAttribute("open", Boolean(section.querySelector("details[open]")));
      if (fresh.innerHTML === section.innerHTML) continue;
      section.replaceChildren(...fresh.childNodes);
      if (focused) [...section.querySelectorAll("a, button")].find((each) => target(each) === focused)?.focus({ preventScroll: true });
    }
  } catch {
    // The host is restarting; the next turn asks again.
  }
}, 2000);
