// Gives the player the feeds that it wants from this host: a stream's, or a recording's.
import { Player } from "/player/player.js";
import { say } from "/player/words.js";
import { getJSON, sleep } from "./page.js";

const RETRY = 500; // milliseconds
const GONE = Symbol("no such recording");

// supply goes on until signal fires. files starts the paths of the stream, if there is one.
export async function supply(player, files, signal) {
  if (!Player.takesFeeds) return files && player.playHLS(`${files}/index.m3u8`);
  while (!signal?.aborted) {
    const feed = player.feed(), began = performance.now(), live = player.replayFrom === null;
    await (live ? receiveLive(player, feed, files) : receivePast(player, feed)).catch(() => {}); // the status says what is wrong
    const failed = !feed.signal.aborted || player.video.error;
    if (failed) await sleep(RETRY - (performance.now() - began));
    if (!live && !feed.signal.aborted) player.replay(player.position);
  }
}

async function receiveLive(player, feed, files) {
  const response = await fetch(`${files}/live?${player.wishes}`, { headers: { "Charms-Player": "1" }, signal: feed.signal });
  if (!response.ok) return;
  const reader = response.body.getReader();
  for (let chunk; !(chunk = await reader.read()).done; ) feed.write(chunk.value);
}

// The host sends a little way beyond the place that it was last told.
function receivePast(player, feed) {
  const socket = new WebSocket(`${location.origin.replace("http", "ws")}${player.recording.page}/feed?from=${player.replayFrom.toFixed(3)}&${player.wishes}`);
  socket.binaryType = "arraybuffer";
  socket.onmessage = ({ data }) => feed.write(new Uint8Array(data));
  const telling = setInterval(() => socket.readyState === WebSocket.OPEN && socket.send(Math.max(0, player.position).toFixed(3)), 250);
  return new Promise((done) => {
    socket.onclose = done;
    feed.signal.onabort = done;
  }).finally(() => {
    clearInterval(telling);
    socket.close();
  });
}

// troubleOf returns what a stream's status says, unless all is well.
export function troubleOf({ health, words }) {
  return health === "healthy" || health === "repairing" ? "" : words;
}

const startOf = (recording) => Date.parse(recording.start) / 1000;

// setRecording gives the player a recording. A live one grows evenly between the host's answers.
export function setRecording(player, recording) {
  const now = () => performance.now() / 1000, old = player.recording;
  if (!recording?.live) {
    player.recording = recording && { ...recording, start: startOf(recording) };
    return;
  }
  const steady = old?.live && old.id === recording.id && Math.abs(old.length - recording.length) < 2.5;
  const began = steady ? old.began : now() - recording.length;
  player.recording = { ...recording, start: startOf(recording), began, get length() { return now() - began; } };
}

// followLive is given a stream's newest recording, if any. A player that is behind keeps the one that its place lies in.
export function followLive(player, newest) {
  const own = player.recording;
  if (player.isLive || !own || !newest) setRecording(player, Player.takesFeeds && newest?.live ? newest : null);
  else if (newest.id === own.id || startOf(newest) <= own.start + player.position) setRecording(player, newest);
}

// followReplay refreshes the recording that plays, and says why the player may have to wait.
// Where the page is a stream's, it goes on into the next recording.
export async function followReplay(player) {
  const asked = player.recording, fresh = await getJSON(`${asked.page}/status`, GONE);
  if (player.replayFrom === null || player.recording !== asked) return;
  if (!fresh || fresh === GONE) {
    player.waiting = say(fresh ? "recording.gone" : "watch.noAnswer");
    return;
  }
  const { position } = player, { held, length, complete, sources, sequel } = fresh;
  const atHand = complete || held.some(([from, to]) => from <= position && Math.min(position + 2, length) <= to);
  player.waiting = atHand ? "" : say(sources ? "recording.fetchingPart" : "recording.seekingPart");
  if (!player.hasLive || !player.ended || !sequel) return setRecording(player, fresh);
  setRecording(player, sequel);
  player.replay(Math.max(0, asked.start + position - startOf(sequel)));
}
