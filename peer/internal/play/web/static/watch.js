// A stream's page: plays it, and says how it is doing.
import { Player } from "/player/player.js";
import { language, say, setText } from "/player/words.js";
import { $, dayAndTime, getJSON, sleep } from "./page.js";
import { followLive, followReplay, supply, troubleOf } from "./source.js";

const files = document.querySelector("main").dataset.files;
const player = new Player();
let played = false;

// quietWords says why nothing comes where that is no fault, and is otherwise empty.
function quietWords({ phase, lecture }) {
  if (phase === "ended" || (phase === "off" && played)) return say("watch.ended");
  return phase === "before" ? say("watch.begins", lecture.title, dayAndTime(lecture.start)) : "";
}

function show(status) {
  const quiet = quietWords(status), { recording, lecture } = status;
  const replaying = player.replayFrom !== null;
  $("health").dataset.health = status.phase || replaying ? "quiet" : status.health;
  setText($("health"), replaying ? say("watch.replaying") : quiet || status.words || say("player.waiting"));
  if (lecture && (quiet || Date.parse(lecture.start) < Date.now() && Date.now() < Date.parse(lecture.end))) setText($("title"), lecture.title);
  if (!replaying) {
    player.waiting = quiet || (status.health === "silent" ? "" : troubleOf(status));
    followLive(player, recording);
  }
  $("start").hidden = !Player.takesFeeds || !recording?.live;
  $("recording").hidden = !quiet || !recording || recording.live;
  if (recording) $("recording").href = recording.page;

  setText($("main"), status.main || "–");
  setText($("backup"), status.backup || say("link.none"));
  setText($("rate"), `${(status.rate_bps / 1e6).toLocaleString(language, { minimumFractionDigits: 2, maximumFractionDigits: 2 })} Mbit/s`);
  setText($("rtt"), status.main ? `${status.rtt_ms} ms` : "–");
  setText($("packets"), say("link.counts", status.repaired, status.lost));
}

async function refresh() {
  if (player.replayFrom !== null) await followReplay(player);
  const status = await getJSON(`${files}/status`);
  if (status) return show(status);
  $("health").dataset.health = "silent";
  setText($("health"), say("watch.noAnswer"));
}

player.offer(`${files}/vlc.m3u`);
player.video.addEventListener("playing", () => {
  played = true;
  $("meant")?.remove();
});
$("start").addEventListener("click", () => {
  player.seek(0);
  player.play();
});
if (location.hash === "#start") {
  await refresh();
  if (player.recording) player.replay(0);
}
supply(player, files);
for (;; await sleep(1000)) await refresh();
