// The player's page: fetches the stream, and says how it is doing.
import { Period, Source, join } from "./period.js";

const $ = (id) => document.getElementById(id);
const files = $("player").dataset.files;
const video = document.querySelector("video");
const sleep = (ms) => new Promise((wake) => setTimeout(wake, ms));

// What stands between the viewer and the lecture, by cause.
const trouble = { video: "", audio: "", errors: 0, blocked: false };
const MAX_ERRORS = 4; // in a row, before the page gives up hope but not trying
let period = null;

function setText(element, text) {
  if (element.textContent !== text) element.textContent = text; // a screen reader repeats every change
}

// messages yields the kind and body of each message of a response.
async function* messages(response) {
  const HEAD = 5, reader = response.body.getReader();
  let rest = new Uint8Array();
  for (let chunk; !(chunk = await reader.read()).done; ) {
    rest = join([rest, chunk.value]);
    while (rest.length >= HEAD) {
      const end = HEAD + new DataView(rest.buffer, rest.byteOffset).getUint32(1);
      if (rest.length < end) break;
      yield [String.fromCharCode(rest[0]), rest.subarray(HEAD, end)];
      rest = rest.subarray(end);
    }
  }
}

function start() {
  video.play().catch((error) => { trouble.blocked = error.name === "NotAllowedError"; });
}

async function receive(request) {
  const text = (body) => new TextDecoder().decode(body);
  const response = await fetch(`${files}/live`, { headers: { "Charms-Player": "1" }, signal: request.signal });
  if (!response.ok) return;
  for await (const [kind, body] of messages(response)) {
    if (kind === "M") {
      period?.append(body);
    } else if (kind === "O") {
      [trouble.video, trouble.audio] = text(body).split("\n");
    } else if (kind === "P") {
      period?.close();
      period = null;
      const type = text(body);
      if (Source.isTypeSupported(type)) {
        period = new Period(video, type, () => request.abort());
        start();
      } else {
        trouble[type.startsWith("video") ? "video" : "audio"] = type.split('"')[1];
      }
    }
  }
}

async function playLive() {
  for (;;) {
    const request = new AbortController();
    await receive(request).catch(() => {}); // the status line says what is wrong
    request.abort();
    await sleep(500);
  }
}

// playHLS is for browsers without Media Source Extensions, such as an older iPhone's.
function playHLS() {
  const load = () => {
    video.src = `${files}/index.m3u8`;
    start();
  };
  video.addEventListener("error", () => setTimeout(load, 2000));
  video.addEventListener("ended", load);
  load();
}

let lastTime = 0, movedAt = -Infinity;

function showState() {
  if (video.currentTime !== lastTime && video.readyState >= video.HAVE_CURRENT_DATA) movedAt = performance.now();
  lastTime = video.currentTime;
  let curtain = "";
  const undecodable = trouble.errors >= MAX_ERRORS;
  if (trouble.video || undecodable) curtain = "This browser cannot show the picture.";
  else if (trouble.blocked) curtain = "Press Play to start.";
  else if (performance.now() - movedAt > 2000) curtain = "Waiting for the lecture…";
  else if (!video.videoWidth) curtain = "Sound only";
  setText($("curtain"), curtain);
  $("curtain").hidden = !curtain;

  const lacking = [trouble.video && `video (${trouble.video})`, trouble.audio && `sound (${trouble.audio})`].filter(Boolean);
  const what = lacking.length ? `the lecture’s ${lacking.join(" and ")}` : "the lecture as it is encoded";
  setText($("notice").firstElementChild, `This browser cannot play ${what}. Try the VLC player.`);
  $("notice").hidden = !lacking.length && !undecodable;

  setText($("sound"), trouble.blocked ? "Play" : video.muted ? "Turn sound on" : "Turn sound off");
  $("sound").classList.toggle("primary", video.muted || trouble.blocked);
}

async function showHealth() {
  for (;; await sleep(1000)) {
    try {
      const status = await (await fetch(`${files}/status`)).json();
      $("health").dataset.health = status.health;
      setText($("health"), status.words || "Waiting for the lecture.");
      setText($("main"), status.main || "–");
      setText($("backup"), status.backup || "none");
      setText($("rate"), `${(status.rate_bps / 1e6).toFixed(2)} Mbit/s`);
      setText($("rtt"), status.main ? `${status.rtt_ms} ms` : "–");
      setText($("packets"), `${status.repaired} repaired, ${status.lost} lost`);
    } catch {
      $("health").dataset.health = "silent";
      setText($("health"), "The host does not answer. Check that charms-peer is running; this page goes on by itself.");
    }
  }
}

function toggleSound() {
  video.muted = !video.muted && !trouble.blocked;
  trouble.blocked = false;
  if (video.src) start();
  showState();
}

function toggleFullScreen() {
  if (document.fullscreenElement) document.exitFullscreen();
  else if ($("stage").requestFullscreen) $("stage").requestFullscreen();
  else video.webkitEnterFullscreen?.();
}

$("sound").addEventListener("click", toggleSound);
$("full").addEventListener("click", toggleFullScreen);
$("stage").addEventListener("dblclick", toggleFullScreen);
document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key === "m") toggleSound();
  if (event.key === "f") toggleFullScreen();
});
video.addEventListener("error", () => { trouble.errors += video.error?.code === MediaError.MEDIA_ERR_DECODE; });
video.addEventListener("timeupdate", () => {
  const last = video.played.length - 1; // each skip toward the live edge begins a new range
  if (last >= 0 && video.played.end(last) - video.played.start(last) > 1) trouble.errors = 0;
});
// A phone call or a headset's button pauses the picture.
video.addEventListener("pause", () => { trouble.blocked = !video.error && !video.ended && !document.hidden; });
video.addEventListener("playing", () => { trouble.blocked = false; showState(); });
document.addEventListener("visibilitychange", () => { if (!document.hidden && video.src) start(); });

setInterval(showState, 250);
showHealth();
if (Source) playLive();
else playHLS();
