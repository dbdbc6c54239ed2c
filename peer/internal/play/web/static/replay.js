// A recording's page.
import { Player } from "/player/player.js";
import { setText } from "/player/words.js";
import { $, getJSON, showTimes, sleep } from "./page.js";
import { followReplay, setRecording, supply } from "./source.js";

const { page, files } = document.querySelector("main").dataset;

function show({ progress, fetchable, held }) {
  setText($("progress"), progress);
  $("fetch").hidden = !fetchable;
  $("save").hidden = !held.length;
}

async function status() {
  for (;; await sleep(1000)) {
    const recording = await getJSON(`${page}/status`);
    if (recording) return recording;
  }
}

async function playFeeds() {
  const player = new Player();
  player.hasLive = false;
  setRecording(player, await status());
  player.replay(0);
  supply(player);
  for (;; await sleep(1000)) {
    show(player.recording);
    await followReplay(player);
  }
}

// A browser that takes no feeds plays the file, with its own controls.
async function playFile() {
  $("controls").hidden = $("curtain").hidden = true;
  Object.assign(document.querySelector("video"), { src: `${files}/file`, controls: true, muted: false });
  for (;; await sleep(1000)) show(await status());
}

showTimes(document);
await (Player.takesFeeds ? playFeeds() : playFile());
