// What the pages add when scripts run: local times, live updates, copy buttons
// and the sign-in link. Every page and form also works without.
"use strict";

const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
const clock = { hour: "numeric", minute: "2-digit" };
const timeFormats = {
  clock: new Intl.DateTimeFormat(undefined, clock),
  second: new Intl.DateTimeFormat(undefined, { ...clock, second: "2-digit" }),
  day: new Intl.DateTimeFormat(undefined, { weekday: "short", day: "numeric", month: "short", ...clock }),
  year: new Intl.DateTimeFormat(undefined, { year: "numeric", weekday: "short", day: "numeric", month: "short", ...clock }),
};

// localise rewrites the server's UTC times in the visitor's time zone.
function localise(root) {
  const now = new Date();
  for (const el of root.querySelectorAll("time[data-format]")) {
    const at = new Date(el.dateTime);
    let format = el.dataset.format;
    if (format === "second" && at.toDateString() !== now.toDateString()) format = "day";
    if (format === "day" && at.getFullYear() !== now.getFullYear()) format = "year";
    el.textContent = timeFormats[format].format(at);
  }
  for (const el of root.querySelectorAll("[data-zone]")) el.textContent = zone.replaceAll("_", " ");
}

const keyOf = (node) => node.id || node.dataset?.key || "";

// morph makes old look like fresh while keeping its elements, and with them
// the focus, the scroll positions and the sections that are open.
function morph(old, fresh) {
  if (old.nodeType !== Node.ELEMENT_NODE) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (name !== "open" && !fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (name !== "open" && old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  const spare = new Map();
  const kindOf = (node) => `${node.nodeName} ${keyOf(node)}`;
  for (const child of old.childNodes) {
    if (!spare.has(kindOf(child))) spare.set(kindOf(child), []);
    spare.get(kindOf(child)).push(child);
  }
  const wanted = [...fresh.childNodes].map((child) => {
    const twin = spare.get(kindOf(child))?.shift();
    if (twin) morph(twin, child);
    return twin ?? child;
  });
  for (const left of spare.values()) left.forEach((child) => child.remove());
  let next = old.firstChild;
  for (const child of wanted) {
    if (child === next) next = next.nextSibling;
    else old.insertBefore(child, next);
  }
}

// trace brings out the links of the node under the pointer or the focus.
function trace() {
  const node = document.querySelector(".tree .node:hover") ?? document.activeElement?.closest(".tree .node");
  for (const link of document.querySelectorAll(".tree .link")) {
    const id = node?.dataset.key;
    link.classList.toggle("traced", !!id && (link.dataset.from === id || link.dataset.to === id));
  }
}

async function refresh(status) {
  const answer = await fetch(status.dataset.source, { redirect: "manual", signal: AbortSignal.timeout(20000) });
  if (answer.type === "opaqueredirect") return "Signed out: reload to sign in";
  if (answer.status >= 500) return "The server has a problem: trying again";
  if (!answer.ok) return "Not up to date: reload the page";
  const page = new DOMParser().parseFromString(await answer.text(), "text/html");
  localise(page);
  const focused = document.activeElement;
  for (const old of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(old.id);
    if (fresh) morph(old, fresh);
  }
  if (focused !== document.activeElement && focused.isConnected) focused.focus({ preventScroll: true });
  trace();
  return "";
}

function keepLive(status) {
  const text = status.querySelector("[role=status]");
  const button = status.querySelector("button");
  let paused = false;
  const show = (trouble) => {
    const words = paused ? "Paused" : trouble || "Live";
    if (text.textContent !== words) text.textContent = words;
    status.classList.toggle("stale", words !== "Live");
  };
  button.addEventListener("click", () => {
    paused = !paused;
    button.textContent = paused ? "Resume" : "Pause";
    show("");
  });
  const tick = async () => {
    const began = performance.now();
    if (!paused && !document.hidden) show(await refresh(status).catch(() => "No answer from the server"));
    // A slow server or browser gets three times as long to rest as it worked.
    setTimeout(tick, Math.max(Number(status.dataset.every), 3 * (performance.now() - began)));
  };
  status.hidden = false;
  setTimeout(tick, Number(status.dataset.every));
}

async function copy(button) {
  const source = document.getElementById(button.dataset.copy);
  getSelection().selectAllChildren(source);
  try {
    await navigator.clipboard.writeText(source.textContent);
    button.textContent = "Copied";
  } catch {
    button.textContent = "Selected: now copy it";
  }
}

// signInByLink takes the token from the fragment, which no server or log sees.
function signInByLink() {
  const field = document.getElementById("token");
  const token = new URLSearchParams(location.hash.slice(1)).get("token");
  if (!token) return;
  history.replaceState(null, "", location.pathname + location.search);
  if (!field) return;
  field.value = token;
  field.form.submit();
}

function offerZones(field) {
  if (!field.defaultValue) field.value = zone;
  for (const name of Intl.supportedValuesOf?.("timeZone") ?? []) field.list.append(new Option(name, name));
}

// offerHosts adds a name that was picked to the list of booked hosts.
function offerHosts(picker) {
  const booked = document.getElementById(picker.dataset.addTo);
  const field = picker.querySelector("input");
  const add = () => {
    const names = booked.value.split("\n").filter((name) => name.trim());
    if (field.value && !names.includes(field.value)) booked.value = [...names, field.value].join("\n");
    field.value = "";
  };
  field.addEventListener("change", add);
  field.addEventListener("keydown", (event) => {
    if (event.key !== "Enter") return;
    event.preventDefault();
    add();
  });
  picker.querySelector("button").addEventListener("click", add);
  picker.hidden = false;
}

localise(document);
signInByLink();
addEventListener("hashchange", signInByLink);
document.querySelectorAll(".live").forEach(keepLive);
document.querySelectorAll("input[list=zones]").forEach(offerZones);
document.querySelectorAll("[data-add-to]").forEach(offerHosts);
for (const button of document.querySelectorAll("[data-copy]")) {
  button.hidden = false;
  button.addEventListener("click", () => copy(button));
}
for (const kind of ["pointerover", "focusin", "focusout"]) document.getElementById("picture")?.addEventListener(kind, trace);
document.querySelector(".refusal")?.focus();
