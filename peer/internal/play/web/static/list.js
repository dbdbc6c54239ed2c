// Keeps the list of streams current.
const list = document.getElementById("streams");
const links = (root) => [...root.querySelectorAll("a")].map((a) => a.getAttribute("href")).join();

setInterval(async () => {
  if (document.hidden) return;
  try {
    const page = new DOMParser().parseFromString(await (await fetch("/")).text(), "text/html");
    const fresh = page.getElementById("streams");
    // An unchanged list is left alone, so that it keeps the keyboard's focus.
    if (links(fresh) !== links(list)) list.replaceChildren(...fresh.childNodes);
  } catch {
    // The host is restarting; the next turn asks again.
  }
}, 3000);
