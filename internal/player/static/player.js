// The player: takes feeds from the page, and plays them live or from the past. All times are in seconds.
//
//           pause, seek back               seek beyond what the browser holds
//   LIVE ───────────────────► BEHIND ─────────────────────────────────────► REPLAY
//     ▲                          │                                            │
//     └──────────────────────────┴────────── Back to live, or caught up ──────┘
//
// LIVE and BEHIND play a live feed, REPLAY one of a recording.
import { Controls } from "./controls.js";
import { Edge } from "./edge.js";
import { Feed } from "./feed.js";
import { Period, Source } from "./period.js";
import { Trouble } from "./trouble.js";

const LIVE = "live", BEHIND = "behind", REPLAY = "replay";
const MOST_BEHIND = 60; // further than this, a recording holds the place instead of the browser
const MOST_BEHIND_ALONE = 180; // without a recording; a browser holds about 150 MB
const HOLE_NEAR = 0.2; // browsers stop this far before a hole, which is then stepped over
const CAUGHT_UP = 1.5, CAUGHT_UP_REPLAY = 4; // a recording is about a second behind its stream

// What the peer sends only when asked, by the type that shows that this browser plays it.
const EXTRAS = { h265: 'video/mp4; codecs="hvc1.1.6.L93.90"', "mpeg-audio": 'audio/mp4; codecs="mp3"', "bare-mpeg-audio": "audio/mpeg" };

export class Player {
  static takesFeeds = Boolean(Source);

  video = document.querySelector("#player video");
  // waiting is what the curtain says while no picture moves, if the page knows better than the player.
  // While one does, the controls of a full screen say it.
  waiting = "";
  // recording is the past that the page can give feeds of: {start, length, held: [[from, to]], live}. Its start counts from 1970.
  recording = null;
  // hasLive is unset by a page that has only a recording.
  hasLive = true;
  // replayFrom is null while the player wants a live feed, and otherwise the place in the recording.
  replayFrom = null;
  // tracks is what the feed last said of the stream.
  tracks = { sounds: [] };
  paused = false;
  speed = 1;

  #state = LIVE;
  #feeds = []; // the one that plays, and any newer ones that have yet to begin
  #periods = []; // the one that shows, and in a replay those that follow
  #placed = false; // the position in the period that shows has been chosen
  #origin = null; // while BEHIND, the video's time 0 on the clock of the recording's start
  #sound = null;
  #edge = new Edge(this.video, (time) => this.#periods[0].keyBefore(time));
  #trouble = new Trouble(this);

  constructor() {
    const controls = new Controls(this);
    setInterval(() => this.#steer(), 100);
    setInterval(() => { controls.show(); this.#trouble.show(); }, 250);
    this.video.addEventListener("ended", () => this.#playedOut());
    // A phone call or a headset's button pauses and plays too.
    this.video.addEventListener("pause", () => {
      if (this.video.paused && !this.video.ended && !this.video.error && !document.hidden && this.#placed) this.pause();
    });
    this.video.addEventListener("play", () => { this.paused = this.video.paused; });
    document.addEventListener("visibilitychange", () => { if (!document.hidden) this.#start(); });
  }

  // wishes is for the peer that makes a feed.
  get wishes() {
    const wishes = new URLSearchParams(Object.keys(EXTRAS).filter((name) => Source.isTypeSupported(EXTRAS[name])).map((name) => ["plays", name]));
    if (this.#sound !== null) wishes.set("sound", this.#sound);
    return wishes.toString();
  }

  // feed returns a place for a source to write to. It takes over from the feeds before it when its media begins.
  feed() {
    const feed = new Feed((kind, body) => this.#take(feed, kind, body));
    this.#feeds = [...this.#feeds.filter((other) => !other.signal.aborted), feed];
    for (const unused of this.#feeds.slice(0, -4)) if (!unused.begun) unused.drop();
    return feed;
  }

  // playHLS is for browsers that take no feeds, such as an older iPhone's.
  playHLS(url) {
    const load = () => {
      this.video.src = url;
      this.#start();
    };
    const again = () => { if (this.video.src) load(); }; // unless it has been stopped
    this.video.onerror = () => setTimeout(again, 2000);
    this.video.onended = again;
    load();
  }

  // offer gives the address that opens the lecture in VLC, for when this browser cannot play it.
  offer(url) {
    Object.assign(document.querySelector("#notice a"), { href: url, hidden: false });
  }

  get isLive() { return this.#state === LIVE; }
  get #endsLive() { return this.#state !== REPLAY || Boolean(this.recording?.live); } // the time bar does
  get ended() { return this.#state === REPLAY && this.video.ended && this.#placed && this.#periods.length === 1; }
  get ignored() { return Boolean(this.#periods[0]?.ignored); }
  get #ranges() { return this.#periods[0]?.ranges ?? []; }

  // behind is how much the browser holds ahead of the position.
  get behind() {
    return Math.max(0, (this.#ranges.at(-1)?.[1] ?? 0) - this.video.currentTime);
  }

  // length and position are on the time bar: the recording, or else what the browser holds.
  get length() {
    const ranges = this.#ranges;
    return this.recording?.length ?? (ranges.length ? ranges.at(-1)[1] - ranges[0][0] : 0);
  }

  get position() {
    if (this.#state === REPLAY) return this.#placed ? this.#periods[0].header.start + this.video.currentTime : this.replayFrom;
    if (this.isLive) return this.length;
    return Math.max(0, this.recording && this.#origin !== null ? this.#origin + this.video.currentTime - this.recording.start : this.length - this.behind);
  }

  // The place is tied to the recording at once: through a cut in the link, that grows and the feed does not.
  #fallBehind() {
    if (!this.isLive) return;
    this.#origin = this.recording && this.recording.start + this.length - this.behind - this.video.currentTime;
    this.#state = BEHIND;
  }

  pause() {
    this.paused = true;
    if (this.#placed) this.#fallBehind();
    this.video.pause();
  }

  play() {
    this.paused = false;
    if (this.ended) this.seek(0);
    else this.#start();
  }

  seek(position) {
    position = Math.max(0, position);
    if (this.#endsLive && position > this.length - CAUGHT_UP) return this.goLive();
    position = Math.min(position, Math.max(0, this.length - 1));
    const ranges = this.#placed ? this.#ranges : [];
    const time = position - this.position + (this.isLive ? this.behind : 0) + this.video.currentTime;
    if (this.recording && !ranges.some(([start, end]) => time >= start && time < end)) return this.replay(position);
    if (!ranges.length) return;
    this.#fallBehind();
    this.video.currentTime = Math.max(time, ranges[0][0]);
    this.#start();
  }

  // replay asks the page for a feed of the recording, from a place.
  replay(position) {
    [this.#state, this.replayFrom] = [REPLAY, position];
    this.#restart();
  }

  goLive() {
    if (!this.hasLive) return;
    const was = this.#state, newest = this.#ranges.at(-1);
    [this.#state, this.replayFrom, this.paused, this.speed] = [LIVE, null, false, 1];
    if (was === REPLAY) return this.#restart();
    if (was === BEHIND && newest) this.#edge.jump(...newest);
    this.#start();
  }

  // stop lets go of the stream, and leaves the player as it was made.
  stop() {
    [this.#state, this.replayFrom, this.recording, this.paused, this.speed, this.#sound] = [LIVE, null, null, false, 1, null];
    this.#restart();
    this.video.removeAttribute("src");
    this.video.load();
  }

  // chooseSound picks one of tracks.sounds.
  chooseSound(index) {
    this.#sound = index;
    if (this.#state === REPLAY || (this.#state === BEHIND && this.recording)) this.replay(this.position);
    else this.#dropFeeds();
  }

  #dropFeeds() {
    for (const feed of this.#feeds.splice(0)) feed.drop();
  }

  // restart leaves the last picture standing until the page's next feed begins.
  #restart() {
    for (const period of this.#periods.splice(0)) period.close();
    this.#placed = false;
    this.video.pause();
    this.#dropFeeds();
  }

  // A replay goes on a little later, past what the decoder refused.
  #fail() {
    if (this.#state === REPLAY) return this.replay(this.position + 1);
    if (this.#state === BEHIND && this.recording) return this.replay(this.position);
    this.#state = LIVE;
    this.#restart();
  }

  #start() {
    if (this.paused || !this.video.src || this.ended) return;
    this.video.play().catch((error) => {
      if (error.name !== "NotAllowedError") return;
      if (this.video.muted) return this.pause();
      this.video.muted = true; // sound needs a click first
      this.#start();
    });
  }

  #take(feed, kind, body) {
    if (kind === "T") {
      this.tracks = body;
      this.#edge.thinned = body.thinned;
    } else if (kind === "P") {
      for (const older of this.#feeds.splice(0, this.#feeds.indexOf(feed))) older.drop();
      this.#begin(feed, body);
    } else if (kind === "M" || kind === "S") {
      if (feed.period?.append(kind === "M" ? 0 : 1, body) === false) this.#fail();
    } else if (kind === "K") {
      feed.period?.mark(body);
    } else if (kind === "E") {
      feed.period?.end();
    }
  }

  #begin(feed, header) {
    const first = !feed.begun, last = this.#periods.at(-1);
    [feed.begun, feed.period] = [true, null];
    this.#trouble.refused = Period.canPlay(header) ? "" : header.types.join(", ");
    if (this.#trouble.refused) return;
    if (this.#state !== REPLAY && first && last?.takeOver(header)) {
      feed.period = last;
    } else if (this.#state === BEHIND && this.recording) {
      this.replay(this.position);
    } else if (this.#state === REPLAY && last) {
      last.end();
      this.#periods.push(feed.period = new Period(header));
      if (this.video.ended) this.#playedOut();
    } else {
      last?.close();
      this.#periods = [feed.period = new Period(header)];
      if (this.#state === BEHIND) this.#state = LIVE;
      this.#show();
    }
  }

  #show() {
    this.#placed = false;
    this.#periods[0].attach(this.video, () => this.#fail(), () => { if (!this.#placed) this.#steer(); });
  }

  #playedOut() {
    if (this.#periods.length < 2) return;
    this.#periods.shift().close();
    this.replayFrom = Math.max(this.replayFrom, this.#periods[0].header.start);
    this.#show();
  }

  #steer() {
    const video = this.video, ranges = this.#ranges;
    if (!ranges.length) return;
    if (!this.#placed) return this.#place(ranges);
    const next = ranges.find(([, end]) => end > video.currentTime + HOLE_NEAR);
    if (next && next[0] > video.currentTime && !video.paused) video.currentTime = next[0];
    if (!this.isLive) this.#playBehind();
    else if (!video.paused) this.#edge.steer(...ranges.at(-1));
  }

  #place(ranges) {
    const [start, end] = ranges.at(-1), period = this.#periods[0];
    if (this.#state === REPLAY) {
      // The feed starts at the keyframe before the place that was asked for.
      const time = Math.max(ranges[0][0], this.replayFrom - period.header.start);
      if (end < time && !period.complete) return;
      this.video.currentTime = Math.min(time, end);
    } else if (period.settled) {
      this.#edge.jump(start, end);
    } else {
      return;
    }
    this.#placed = true;
    if (this.paused) this.#fallBehind();
    this.#start();
  }

  #playBehind() {
    const video = this.video, behind = this.behind;
    if (video.playbackRate !== this.speed) video.playbackRate = this.speed;
    if (this.#state === REPLAY) {
      if (this.#endsLive && !this.paused && this.length - this.position < (this.speed > 1 ? CAUGHT_UP_REPLAY : 0)) this.goLive();
    } else if (!this.paused && behind < (this.speed > 1 ? CAUGHT_UP : 0.3)) {
      [this.#state, this.speed] = [LIVE, 1];
    } else if (this.recording && behind > MOST_BEHIND) {
      this.replay(this.position);
    } else if (behind > MOST_BEHIND_ALONE) {
      video.currentTime += 10;
    }
  }
}
