// The viewer's page: shows the programme, or plays one stream of it.
//
//   signal.js ─► page.js ─► supply.js ─► link.js ─► transports.js
//                               └─► the player that a host serves
import { Player } from "/player/player.js";
import { language, say, setText } from "/player/words.js";
import { Signal } from "./signal.js";
import { HLSSupply, Supply } from "./supply.js";

const $ = (id) => document.getElementById(id);
const query = new URLSearchParams(location.search);
const PASSING = ["busy", "full"]; // refusals after which the page tries again

let stream = query.get("stream"), programme = null, stun = [], refused = "";
let player = null, supply = null;

const signal = new Signal(location.hash.slice(1).match(/\w*/)[0], take);
window.addEventListener("hashchange", () => location.reload());
setInterval(show, 250);

function take(message) {
  if (message.refused) refuse(message);
  if (message.stun) {
    [stun, refused] = [message.stun, ""];
    supply?.greet(stun);
  }
  if (message.programme) showProgramme(programme = message.programme);
  if (message.links) supply.order(message.links);
  if (message.answer) supply.answer(message.link, message.answer);
  show();
}

function refuse({ refused: cause, elsewhere }) {
  refused = cause;
  if (!PASSING.includes(cause)) {
    signal.close();
    supply?.close();
    player?.stop();
  } else if (elsewhere && !supply?.flowing) {
    // Any other server may lead. The pause keeps two that both stand by from passing the page to and fro.
    const other = elsewhere[Math.floor(Math.random() * elsewhere.length)];
    setTimeout(() => { if (refused) location.replace(`https://${other}${location.pathname}${location.search}${location.hash}`); }, 1000);
  }
}

function showProgramme(items) {
  const onAir = items.filter((item) => item.onAir);
  if (!stream && !query.has("all") && onAir.length === 1) stream = onAir[0].stream;
  if (stream) return watch(items.find((item) => item.stream === stream)?.title ?? stream);
  const when = new Intl.DateTimeFormat(language, { dateStyle: "full", timeStyle: "short" });
  $("items").replaceChildren(...items.map((item) => {
    const row = $("item").content.cloneNode(true), link = row.querySelector("a");
    row.querySelector("h3").textContent = item.title;
    row.querySelector("p").textContent = item.onAir ? say("list.onAir") : when.format(item.start);
    link.href = `?stream=${encodeURIComponent(item.stream)}${location.hash}`;
    link.classList.toggle("primary", item.onAir);
    return row;
  }));
  $("empty").hidden = items.length > 0;
}

function watch(title) {
  document.title = `${title} · CHARMS`;
  setText($("title"), title);
  if (supply) return;
  Object.assign($("all"), { href: `?all${location.hash}`, hidden: false });
  player = new Player();
  supply = new (Player.takesFeeds ? Supply : HLSSupply)(stream, player, signal);
  supply.greet(stun);
}

// state returns the health and the key of the words for how the lecture comes.
function state() {
  if (supply.flowing) {
    if (player.tracks.thinned) return ["narrow", "viewer.thinned"];
    return ["healthy", supply.fromServer ? "viewer.fromServer" : supply.hasStandby ? "viewer.fromPeers" : "status.healthy"];
  }
  if (!signal.open) return ["silent", "viewer.noServer"];
  if (!programme.some((item) => item.onAir && item.stream === stream)) return ["", "viewer.notOnAir"];
  return supply.noRoom ? ["narrow", "viewer.noRoom"] : ["", "viewer.connecting"];
}

function show() {
  const stopped = Boolean(refused) && !(PASSING.includes(refused) && supply?.flowing);
  setText($("message"), say(refused ? `viewer.refused.${refused}` : signal.failures > 1 ? "viewer.noServer" : "viewer.connecting"));
  $("message").hidden = Boolean(programme) && !stopped;
  $("programme").hidden = !programme || stopped || Boolean(supply);
  $("watching").hidden = !supply || stopped;
  if (!supply) return;
  const [health, key] = state();
  $("health").dataset.health = health;
  setText($("health"), say(key));
  player.waiting = supply.flowing ? "" : say(key);
}
