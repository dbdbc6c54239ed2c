// The player's buttons, time bar and keys.
import { clock, language, say, setText } from "./words.js";

const $ = (id) => document.getElementById(id);
const SPEEDS = [1, 1.25, 1.5, 2];
const STEP = 10; // seconds
const IDLE = 3000; // milliseconds, before the controls leave a full screen
const READING = 10000; // and when they have brought news

export class Controls {
  #player;
  #dragging = false;
  #shownUntil = performance.now() + IDLE;
  #languages = ""; // what their list was last built from

  constructor(player) {
    this.#player = player;
    const on = (id, event, act) => $(id).addEventListener(event, (e) => { act(e); this.show(); });
    $("speed").replaceChildren(...SPEEDS.map((speed) => new Option(`${speed.toLocaleString(language)}×`, speed)));
    on("play", "click", () => this.#togglePause());
    on("back", "click", () => player.seek(player.position - STEP));
    on("live", "click", () => player.goLive());
    on("position", "input", () => { this.#dragging = true; });
    on("position", "change", () => { this.#dragging = false; player.seek($("position").valueAsNumber); });
    on("position", "pointercancel", () => { this.#dragging = false; });
    on("position", "blur", () => { this.#dragging = false; });
    on("speed", "change", () => { player.speed = Number($("speed").value); });
    on("language", "change", () => player.chooseSound(Number($("language").value)));
    on("sound", "click", () => this.#toggleSound());
    on("volume", "input", () => this.#setVolume($("volume").valueAsNumber));
    on("full", "click", () => this.#toggleFullScreen());
    on("stage", "dblclick", () => this.#toggleFullScreen());
    for (const event of ["pointermove", "pointerdown", "focusin"]) on("player", event, () => this.#keepShown(IDLE));
    document.addEventListener("keydown", (event) => this.#press(event));
  }

  #press(event) {
    const player = this.#player, target = event.target;
    if (event.ctrlKey || event.metaKey || event.altKey || target.matches("select, textarea, input:not([type=range])")) return;
    const keys = {
      k: () => this.#togglePause(),
      m: () => this.#toggleSound(),
      f: () => this.#toggleFullScreen(),
      l: () => player.goLive(),
      ">": () => this.#stepSpeed(1),
      "<": () => this.#stepSpeed(-1),
      "+": () => this.#setVolume(player.video.volume + 0.1),
      "-": () => this.#setVolume(player.video.volume - 0.1),
    };
    // A key that the focused element has a use for is left to it.
    if (!target.matches("button, a, summary")) keys[" "] = keys.k;
    if (target !== $("volume")) {
      keys.ArrowLeft = () => player.seek(player.position - STEP);
      keys.ArrowRight = () => player.seek(player.position + STEP);
    }
    if (!keys[event.key] || !$("player").offsetHeight) return;
    event.preventDefault();
    this.#keepShown(IDLE);
    keys[event.key]();
    this.show();
  }

  #keepShown(time) {
    this.#shownUntil = Math.max(this.#shownUntil, performance.now() + time);
  }

  #togglePause() {
    if (this.#player.paused || this.#player.ended) this.#player.play();
    else this.#player.pause();
  }

  #toggleSound() {
    const video = this.#player.video;
    video.muted = !video.muted;
    if (!video.volume) video.volume = 1;
  }

  #setVolume(volume) {
    const video = this.#player.video;
    video.volume = Math.min(1, Math.max(0, volume));
    video.muted = !video.volume;
  }

  #stepSpeed(step) {
    const player = this.#player;
    if (!player.isLive) player.speed = SPEEDS[SPEEDS.indexOf(player.speed) + step] ?? player.speed;
  }

  #toggleFullScreen() {
    if (document.fullscreenElement) document.exitFullscreen();
    else if ($("player").requestFullscreen) $("player").requestFullscreen();
    else this.#player.video.webkitEnterFullscreen?.();
  }

  show() {
    const player = this.#player, video = player.video, stopped = player.paused || player.ended;
    const curtained = !$("curtain").hidden, note = curtained ? "" : player.waiting;
    if (note && !$("note").textContent) this.#keepShown(READING);
    setText($("note"), note);
    $("player").classList.toggle("paused", stopped);
    $("player").classList.toggle("idle", !stopped && !video.muted && performance.now() > this.#shownUntil);
    $("play").title = say(stopped ? "player.play" : "player.pause");
    $("play").setAttribute("aria-label", $("play").title);
    setText($("live"), say(player.isLive ? "player.live" : "player.backToLive"));
    $("live").classList.toggle("on-air", player.isLive);
    $("live").hidden = !player.hasLive || (player.isLive && curtained && Boolean(player.waiting || !video.readyState));
    $("speed").hidden = player.isLive;
    if (Number($("speed").value) !== player.speed && document.activeElement !== $("speed")) $("speed").value = player.speed;
    setText($("sound"), say(video.muted ? "player.soundOn" : "player.soundOff"));
    $("sound").classList.toggle("primary", video.muted);
    $("volume").value = video.muted ? 0 : video.volume;
    this.#showTime();
    this.#showLanguages();
  }

  #showTime() {
    const { length, recording, isLive } = this.#player, bar = $("position");
    bar.disabled = $("back").disabled = !length;
    if (!this.#dragging) [bar.max, bar.value] = [length, this.#player.position];
    const position = bar.valueAsNumber;
    if (recording) setText($("time"), `${clock(position)} / ${clock(length)}`);
    else setText($("time"), isLive && !this.#dragging ? "" : `−${clock(length - position)}`);
    bar.setAttribute("aria-valuetext", $("time").textContent || say("player.live"));

    const percent = (time) => `${(100 * time / (length || 1)).toFixed(1)}%`;
    const stops = (recording?.held ?? [[0, length]]).map(([from, to]) =>
      `transparent ${percent(from)}, var(--held) ${percent(from)} ${percent(to)}, transparent ${percent(to)}`);
    $("held").style.backgroundImage = [
      `linear-gradient(to right, var(--played) ${percent(position)}, transparent 0)`,
      ...(stops.length ? [`linear-gradient(to right, ${stops.join()})`] : []),
    ].join();
  }

  #showLanguages() {
    const { sounds, sound } = this.#player.tracks, state = JSON.stringify([sounds, sound]);
    if (state === this.#languages) return;
    this.#languages = state;
    const names = sounds.map(languageName);
    $("language").hidden = sounds.length < 2;
    $("language").replaceChildren(...names.map((name, i) => {
      const alone = name && names.indexOf(name) === names.lastIndexOf(name);
      return new Option(alone ? name : `${name || say("player.track")} ${i + 1}`, i, false, i === sound);
    }));
  }
}

function languageName(code) {
  try {
    return code && code !== "und" ? new Intl.DisplayNames([language], { type: "language" }).of(code) : "";
  } catch {
    return code; // it is no language's code
  }
}
