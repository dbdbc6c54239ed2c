// A recording's page.
import { Player } from "/player/player.js";
import { setText } from "/player/words.js";
import { $, getJSON, showTimes, sleep } from "./page.js";
import { followReplay, setRecording, supply } from "./source.js";

const { page, files } = document.querySelector("main").dataset;
const player = new Player();

showTimes(document);
player.hasLive = false;
while (!player.recording) {
  setRecording(player, await getJSON(`${page}/status`));
  if (!player.recording) await sleep(1000);
}
player.replay(0);
if (Player.takesFeeds) supply(player);
else Object.assign(player.video, { src: `${files}/file`, controls: true }); // the browser's own player takes the file

for (;; await sleep(1000)) {
  setText($("progress"), player.recording.progress);
  $("fetch").hidden = !player.recording.fetchable;
  await followReplay(player);
}
