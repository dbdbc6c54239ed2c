// Keeps a video close to the live edge, with just enough in hand not to stall. All times are in seconds.

// The least margin covers reordered pictures and the pause of a failover. Firefox
// decodes ten pictures ahead, and skips to the next keyframe when it cannot.
const LEAST_MARGIN = "mozPaintedFrames" in HTMLVideoElement.prototype ? 0.9 : 0.3;
const THINNED_EXTRA = 0.8; // the peer takes a moment to see that a group of pictures was cut short
const MOST_MARGIN = 2;
const WINDOW = 2; // the low-water mark of what is in hand is taken over this long
const THINNED_WINDOW = 8; // and over several groups of pictures in a thinned stream
// A skip decodes all from the keyframe before its target. From further than this, and than
// DECODING_SPEED times what it gains, it would fall behind again, and skip for ever.
const CHEAP_SKIP = 5, DECODING_SPEED = 4;

const now = () => performance.now() / 1000;

export class Edge {
  thinned = false;
  #video;
  #keyBefore;
  #extra = 0; // added to the margin by each stall, and slowly given back
  #levels = []; // recent readings of what is in hand
  #since = now();

  // keyBefore returns the time of the last keyframe up to a time.
  constructor(video, keyBefore) {
    [this.#video, this.#keyBefore] = [video, keyBefore];
    video.addEventListener("waiting", () => {
      if (!video.seeking && now() - this.#since > WINDOW) this.#extra = Math.min(this.#extra + 0.1, MOST_MARGIN);
    });
  }

  get #margin() {
    return Math.min(LEAST_MARGIN + this.#extra + (this.thinned ? THINNED_EXTRA : 0), MOST_MARGIN);
  }

  // jump goes to the edge of the range from start to end.
  jump(start, end) {
    this.#since = now();
    this.#skip(start, end);
  }

  #skip(start, end) {
    this.#levels = [];
    this.#video.playbackRate = 1;
    this.#video.currentTime = Math.max(start, end - this.#margin);
  }

  // steer is called ten times a second, with the newest range that the video holds.
  steer(start, end) {
    const video = this.#video, level = end - video.currentTime, at = now();
    this.#extra = Math.max(this.#extra - 0.001, 0);
    // What playing faster or slower has changed since a reading is no news of the link.
    const gained = (1 - video.playbackRate) * (at - (this.#levels.at(-1)?.at ?? at));
    for (const reading of this.#levels) reading.level += gained;
    this.#levels = [...this.#levels.filter((l) => at - l.at < (this.thinned ? THINNED_WINDOW : WINDOW)), { at, level }];
    const spare = Math.min(...this.#levels.map((l) => l.level)) - this.#margin;
    const opening = at - this.#since < WINDOW;
    // An opening burst or the end of an outage is skipped; a little is made up by playing faster or slower.
    const far = spare > (this.thinned ? 2 : 0.7) || level - this.#margin > (opening ? 0.6 : 3);
    const target = end - this.#margin;
    const cheap = target - this.#keyBefore(target) < Math.max(CHEAP_SKIP, DECODING_SPEED * (target - video.currentTime));
    if (far && cheap && !video.seeking) this.#skip(start, end);
    else if (spare > 0.1) video.playbackRate = spare > 0.25 ? 1.2 : 1.08;
    else if (spare < -0.25) video.playbackRate = 0.9;
    else if (video.playbackRate > 1 ? spare < 0.02 : spare > -0.05) video.playbackRate = 1;
  }
}
