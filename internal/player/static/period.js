// Holds one period of a feed in a media source. All times are in seconds, on the video's own clock.
import { join } from "./feed.js";

// Safari on a phone has only the managed kind.
export const Source = window.MediaSource ?? window.ManagedMediaSource;

const MAX_QUEUE = 64 << 20; // bytes
const MAX_APPEND = 1 << 20; // bytes; a seek shows its picture before all that follows is parsed
const KEPT = 120; // behind the position, for going back without a recording
const EVICT_STEP = 15;
const LEAST_RANGE = 0.3;
const MAX_FRUITLESS = 4; // longer than sound is sent without its pictures

export class Period {
  header;
  complete = false; // all of it is in the media source
  #video; #source; #fail; #url;
  #buffers = [];
  #events = new AbortController();
  #queue = []; // of {buffer, data}, {header} for a takeover, {mark} and {end}
  #queued = 0;
  #offset = 0; // from the current feed's times to the video's
  #marks = []; // the keyframes held, as {name, time}
  #takeover = null; // {until, at}: once the new feed has passed until, decoding starts anew at at
  #kept = KEPT;
  #grown = { end: null, at: 0 }; // as of the last append
  #fruitless = 0; // for how long data has come without moving that end

  // A period takes data at once, and keeps it until it is attached.
  constructor(header) {
    this.header = header;
  }

  static canPlay(header) {
    return header.types.every((type) => Source.isTypeSupported(type));
  }

  // attach shows the period. fail is called when it cannot go on, and grown when it holds more.
  attach(video, fail, grown) {
    [this.#video, this.#fail, this.#source] = [video, fail, new Source()];
    const on = (target, event, act) => target.addEventListener(event, act, { signal: this.#events.signal });
    on(this.#source, "sourceopen", () => {
      if (this.#buffers.length) return;
      try {
        this.#buffers = this.header.types.map((type) => this.#source.addSourceBuffer(type));
        this.#source.duration = Infinity; // browsers then buffer less before they play
        this.#place(this.header, 0);
      } catch {
        return fail();
      }
      for (const buffer of this.#buffers) on(buffer, "updateend", () => { this.#noteAppend(); this.#work(); grown(); });
      this.#work();
    });
    on(video, "error", fail);
    video.src = this.#url = URL.createObjectURL(this.#source);
  }

  close() {
    this.#events.abort();
    this.#buffers = [];
    URL.revokeObjectURL(this.#url);
  }

  // ranges returns what can be played, as [start, end] pairs. It is empty during a takeover.
  get ranges() {
    const held = this.#video.buffered;
    if (this.#takeover || this.#video.readyState < this.#video.HAVE_METADATA) return [];
    const all = Array.from({ length: held.length }, (_, i) => [held.start(i), held.end(i)]);
    // Firefox shows a picture as a range of its own until the B-frames before it have come.
    return all.filter(([start, end], i) => i === 0 || end - start > LEAST_RANGE);
  }

  // ignored reports whether the browser takes data and has nothing more to play for it, as Chromium does without a true keyframe.
  get ignored() {
    return this.#fruitless > MAX_FRUITLESS;
  }

  #noteAppend() {
    const at = performance.now() / 1000, { end } = this.#grown;
    this.#fruitless = this.#end === end ? this.#fruitless + Math.min(at - this.#grown.at, 0.25) : 0;
    this.#grown = { end: this.#end, at };
  }

  keyBefore(time) {
    return this.#marks.findLast((mark) => mark.time <= time)?.time ?? 0;
  }

  get settled() {
    return !this.#queue.length;
  }

  // append reports whether there was room.
  append(buffer, data) {
    this.#queued += data.length;
    this.#push({ buffer, data });
    return this.#queued < MAX_QUEUE;
  }

  mark(mark) {
    this.#push({ mark });
  }

  // end says that no more will come, so that the last pictures are shown.
  end() {
    this.#push({ end: true });
  }

  // takeOver goes on with another feed's period, and reports whether it can.
  takeOver(header) {
    if (header.types.join() !== this.header.types.join() || this.#video.error) return false;
    this.#push({ header });
    return true;
  }

  #push(item) {
    this.#queue.push(item);
    this.#work();
  }

  #work() {
    try {
      while (this.#buffers.length && !this.#buffers.some((buffer) => buffer.updating)) {
        this.#finishTakeover();
        if (this.#evict()) return;
        if (!this.#queue.length) return;
        this.#next();
      }
    } catch (error) {
      if (error.name !== "QuotaExceededError") return this.#fail();
      this.#kept /= 2; // and the next data tries again
      if (this.#kept < 1) this.#fail();
    }
  }

  #next() {
    const item = this.#queue[0];
    let count = 1;
    if (item.data) {
      let size = item.data.length;
      while (this.#queue[count]?.buffer === item.buffer && size < MAX_APPEND) size += this.#queue[count++].data.length;
      this.#buffers[item.buffer].appendBuffer(join(this.#queue.slice(0, count).map((each) => each.data)));
      this.#queued -= size;
    } else if (item.mark) {
      const time = item.mark.time + this.#offset;
      this.#marks = [...this.#marks.filter((mark) => mark.time < time), { name: item.mark.name, time }];
    } else if (item.header) {
      this.#beginTakeover(item.header);
    } else if (this.#source.readyState === "open") {
      this.#source.endOfStream();
      this.complete = true;
    }
    this.#queue.splice(0, count);
  }

  #place(header, offset) {
    this.#offset = offset;
    this.#buffers[0].timestampOffset = offset;
    if (this.#buffers[1]) this.#buffers[1].timestampOffset = offset + header.first.time; // bare sound has no times
  }

  get #end() {
    const held = this.#video.buffered;
    return held.length ? held.end(held.length - 1) : 0;
  }

  // The new feed starts with a keyframe. One that is held already is written over, and any other goes at the end.
  #beginTakeover(header) {
    const known = this.#marks.findLast((mark) => mark.name && mark.name === header.first.name), until = this.#end;
    const at = known?.time ?? until;
    this.#place(header, at - header.first.time);
    this.#takeover = { until, at };
  }

  // A decoder whose pictures were replaced under it waits for the next keyframe, unless it is made to seek.
  #finishTakeover() {
    if (!this.#takeover || this.#end <= this.#takeover.until + 0.1) return;
    const video = this.#video, { at } = this.#takeover;
    this.#takeover = null;
    if (video.currentTime > at - 1) video.currentTime = Math.max(video.currentTime, at);
  }

  // Removal goes on to the next keyframe, however far that is, so it ends just before one.
  #evict() {
    const until = this.keyBefore(this.#video.currentTime - this.#kept);
    if (!until || until - this.#marks[0].time < Math.min(EVICT_STEP, this.#kept)) return false;
    if (this.#source.readyState !== "open") return false;
    this.#marks = this.#marks.filter((mark) => mark.time >= until);
    for (const buffer of this.#buffers) buffer.remove(0, until - 0.01);
    return true;
  }
}
