// A projector's page: counts down to the room's next lecture, plays it, and returns.
import { Player } from "/player/player.js";
import { clock, say, setText } from "/player/words.js";
import { $, dayAndTime, getJSON, sleep, timeOfDay } from "./page.js";
import { followLive, followReplay, supply, troubleOf } from "./source.js";

const DAY = 24 * 3600; // seconds
const FORGOTTEN = 30 * 60_000; // milliseconds of pause after a lecture's end, when the class must have left

const player = new Player();
let plan = null; // the host's last answer, by which the page goes on while it is away
let answered = true;
let offset = 0; // from the page's steady clock to the server's, in milliseconds
let playing = null; // {lecture, stop}
let attendedAt = 0; // when a lecture was last due, or not paused

const now = () => performance.now() + offset;
const isOver = (lecture) => Date.parse(lecture.end) <= now();
const isRunning = (lecture) => lecture && Date.parse(lecture.start) <= now() && !isOver(lecture);

function switchTo(lecture) {
  playing?.stop.abort();
  player.stop();
  playing = lecture && { lecture, stop: new AbortController() };
  $("lobby").hidden = Boolean(lecture);
  $("lecture").hidden = !lecture;
  if (!lecture) return;
  player.video.muted = false; // the player goes without sound if the browser insists
  player.waiting = "";
  supply(player, lecture.files, playing.stop.signal);
}

// seenOut reports whether the class has come to its lecture's end, beyond which the stream may go on.
function seenOut() {
  const { recording, position, behind } = player;
  const shown = recording ? 1000 * (recording.start + position) : now() - 1000 * behind;
  return player.isLive || player.ended || shown >= Date.parse(playing.lecture.end);
}

// A class that has paused or gone back sees its lecture out, unless the next one is due.
function choose() {
  const due = [plan.next, plan.current].find(isRunning);
  if (due || !player.paused) attendedAt = now();
  if (!due) {
    if (playing && (seenOut() || now() - attendedAt > FORGOTTEN)) switchTo(null);
  } else if (due.stream !== playing?.lecture.stream) {
    switchTo(due);
  } else {
    if (due.start !== playing.lecture.start) player.goLive();
    playing.lecture = due;
  }
}

function show() {
  if (!plan) return;
  choose();
  const next = plan.next && !isOver(plan.next) ? plan.next : null, left = next && (Date.parse(next.start) - now()) / 1000;
  setText($("clock"), timeOfDay(now()));
  setText($("lead"), answered ? (next ? say("screen.next") : "") : say("watch.noAnswer"));
  setText($("title"), next?.title ?? say("screen.none"));
  setText($("countdown"), next && left < DAY ? clock(Math.ceil(left)) : "");
  setText($("when"), next ? dayAndTime(next.start) : "");
  const last = [plan.current, plan.last].find((lecture) => lecture && isOver(lecture));
  $("last").hidden = !last;
  if (last) {
    setText($("last").firstElementChild, say("screen.ended", last.title));
    Object.assign($("last").lastElementChild, { href: plan.recording?.page ?? "", hidden: last !== plan.last || !plan.recording });
  }
}

async function followLecture() {
  if (player.replayFrom !== null) return followReplay(player);
  const asked = playing, status = await getJSON(`${asked.lecture.files}/status`);
  if (asked !== playing || player.replayFrom !== null) return;
  player.waiting = status ? troubleOf(status) : say("watch.noAnswer");
  if (status) followLive(player, status.recording);
}

function keepAwake() {
  navigator.wakeLock?.request("screen").catch(() => {}); // it is refused while the page is hidden
}

// One click lets the page play sound from then on.
$("ready").addEventListener("click", () => {
  document.documentElement.requestFullscreen?.().catch(() => {});
  $("ready").hidden = true;
});
document.addEventListener("fullscreenchange", () => { $("leave").hidden = $("ready").hidden = Boolean(document.fullscreenElement); });
document.addEventListener("visibilitychange", keepAwake);
keepAwake();
setInterval(show, 250);
for (;; await sleep(1000)) {
  const fresh = await getJSON("/screen.json");
  answered = Boolean(fresh);
  if (fresh) [plan, offset] = [fresh, Date.parse(fresh.now) - performance.now()];
  show();
  if (playing) await followLecture();
}
