// Says what stands between the viewer and the lecture: on the curtain over the picture, and in the notice below.
import { say, setText } from "./words.js";

const MAX_ERRORS = 4; // in a row, before the page gives up hope but not trying
const STILL = 2000; // milliseconds without movement, before the curtain falls

export class Trouble {
  refused = ""; // the types of a period that this browser does not take
  #player;
  #errors = 0;
  #lastTime = 0;
  #movedAt = -Infinity;

  constructor(player) {
    this.#player = player;
    const video = player.video;
    video.addEventListener("error", () => { this.#errors += video.error?.code === MediaError.MEDIA_ERR_DECODE; });
    video.addEventListener("timeupdate", () => {
      const last = video.played.length - 1; // each skip toward the live edge begins a new range
      if (last >= 0 && video.played.end(last) - video.played.start(last) > 1) this.#errors = 0;
    });
    video.addEventListener("playing", () => this.show());
  }

  show() {
    const { video, tracks } = this.#player;
    if (video.currentTime !== this.#lastTime && video.readyState >= video.HAVE_CURRENT_DATA) this.#movedAt = performance.now();
    this.#lastTime = video.currentTime;
    const undecodable = this.#errors >= MAX_ERRORS || Boolean(this.refused) || this.#player.ignored;

    const curtain = document.getElementById("curtain"), text = this.#curtain(undecodable);
    setText(curtain, text);
    curtain.hidden = !text;

    const notice = document.getElementById("notice"), lacking = [];
    if (tracks.omittedVideo) lacking.push(say("trouble.video", tracks.omittedVideo));
    if (tracks.omittedSound) lacking.push(say("trouble.sound", tracks.omittedSound));
    if (undecodable) lacking.push(say("trouble.encoding"));
    notice.hidden = !lacking.length;
    if (!notice.querySelector("a").hidden) lacking.push(say("trouble.vlc"));
    setText(notice.firstElementChild, notice.hidden ? "" : lacking.join(" "));
  }

  #curtain(undecodable) {
    const { video, tracks, paused, ended, waiting } = this.#player;
    if (tracks.omittedVideo || undecodable) return say("trouble.picture");
    if (ended) return say("player.recordingEnded");
    if (paused) return video.played.length || video.readyState >= video.HAVE_CURRENT_DATA ? "" : say("player.pressPlay");
    if (performance.now() - this.#movedAt > STILL) return waiting || say("player.waiting");
    if (video.videoWidth || video.readyState < video.HAVE_METADATA) return "";
    return waiting || say(tracks.video ? "player.soundFirst" : "player.soundOnly");
  }
}
