// Plays one period of fragmented MP4, and keeps it close to the live edge.

// Safari on a phone has only the managed kind.
export const Source = window.MediaSource ?? window.ManagedMediaSource;

// All times are in seconds.
const LEAST_MARGIN = 0.3; // covers reordered pictures, and the pause of a failover
const MOST_MARGIN = 2;
const WINDOW = 2; // the buffer's low-water mark is taken over this long
const KEPT = 30; // more than the distance between any two keyframes
const MAX_QUEUE = 32 << 20; // bytes

export class Period {
  #video; #buffer; #timer; #fail; #url;
  #events = new AbortController();
  #queue = [];
  #queued = 0;
  #margin = LEAST_MARGIN; // how much to keep in hand; it grows with each stall
  #levels = []; // recent readings of what is in hand
  #placedAt = null;

  // fail is called when the period cannot go on.
  constructor(video, type, fail) {
    this.#video = video;
    this.#fail = fail;
    const source = new Source();
    const on = (target, event, act) => target.addEventListener(event, act, { signal: this.#events.signal });
    on(source, "sourceopen", () => {
      if (this.#buffer) return;
      try {
        this.#buffer = source.addSourceBuffer(type);
        source.duration = Infinity; // browsers then buffer less before they play
      } catch {
        return fail();
      }
      on(this.#buffer, "updateend", () => this.#feed());
      this.#feed();
    });
    on(video, "error", fail);
    on(video, "waiting", () => {
      if (!video.seeking && this.#age() > WINDOW) this.#margin = Math.min(this.#margin + 0.1, MOST_MARGIN);
    });
    video.src = this.#url = URL.createObjectURL(source);
    this.#timer = setInterval(() => this.#steer(), 100);
  }

  close() {
    clearInterval(this.#timer);
    this.#events.abort();
    URL.revokeObjectURL(this.#url);
  }

  append(data) {
    this.#queue.push(data);
    this.#queued += data.length;
    if (this.#queued > MAX_QUEUE) this.#fail();
    else this.#feed();
  }

  #feed() {
    if (!this.#buffer || this.#buffer.updating) return;
    try {
      const held = this.#buffer.buffered;
      const end = held.length ? held.end(held.length - 1) : 0;
      if (held.length && end - held.start(0) > 1.5 * KEPT) {
        this.#buffer.remove(0, end - KEPT);
      } else if (this.#queue.length) {
        const data = join(this.#queue.splice(0));
        this.#queued = 0;
        this.#buffer.appendBuffer(data);
      } else if (this.#placedAt === null) {
        this.#steer();
      }
    } catch {
      this.#fail();
    }
  }

  #age() {
    return this.#placedAt === null ? 0 : performance.now() / 1000 - this.#placedAt;
  }

  #steer() {
    const video = this.#video, held = video.buffered, now = performance.now() / 1000;
    if (!held.length || video.readyState < video.HAVE_METADATA) return;
    const start = held.start(held.length - 1), end = held.end(held.length - 1);
    const level = end - video.currentTime;
    this.#margin = Math.max(this.#margin - 0.001, LEAST_MARGIN);
    this.#levels = [...this.#levels.filter((l) => now - l.at < WINDOW), { at: now, level }];
    const spare = Math.min(...this.#levels.map((l) => l.level)) - this.#margin;
    // An opening burst or the end of an outage is skipped; a little is made up by playing faster.
    const far = spare > 0.7 || level - this.#margin > (this.#age() < WINDOW ? 0.6 : 3);
    if (this.#placedAt === null || video.currentTime < start - 0.1 || (far && !video.seeking && !video.paused)) {
      this.#placedAt ??= now;
      this.#levels = [];
      video.currentTime = Math.max(start, end - this.#margin);
    } else if (spare > 0.1) {
      video.playbackRate = spare > 0.25 ? 1.2 : 1.08;
    } else if (spare < 0.02) {
      video.playbackRate = 1;
    }
  }
}

export function join(parts) {
  if (parts.length === 1) return parts[0];
  const all = new Uint8Array(parts.reduce((size, part) => size + part.length, 0));
  let at = 0;
  for (const part of parts) {
    all.set(part, at);
    at += part.length;
  }
  return all;
}
