// Gives the player the feeds that it wants from this host: a stream's, or a recording's.
import { Player } from "/player/player.js";
import { say } from "/player/words.js";
import { getJSON, sleep } from "./page.js";

const RETRY = 500; // milliseconds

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

// setRecording gives the player a recording. A live one grows evenly between the host's answers.
export function setRecording(player, recording) {
  const now = () => performance.now() / 1000, old = player.recording;
  if (!recording?.live) {
    player.recording = recording;
    return;
  }
  const steady = old?.live && old.id === recording.id && Math.abs(old.length - recording.length) < 2.5;
  const began = steady ? old.began : now() - recording.length;
  player.recording = { ...recording, began, get length() { return now() - began; } };
}

// followReplay refreshes the recording that plays, and says so where the player waits for a part to be fetched.
export async function followReplay(player) {
  const fresh = await getJSON(`${player.recording.page}/status`);
  if (player.replayFrom === null) return;
  if (fresh) setRecording(player, fresh);
  const held = player.recording.held.some(([from, to]) => from <= player.position && player.position + 2 < to);
  player.waiting = !fresh ? say("watch.noAnswer") : held ? "" : say("recording.fetchingPart");
}
