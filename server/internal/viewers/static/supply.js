// Keeps the links that the server orders, and decides which of them plays. Times are in milliseconds.
//
// A paused link beats while its peer has the stream. Every decision is made on a beat, so none
// needs a timer, and a stall of this browser's own line, which stops the beats too, changes nothing.
import { Link } from "./link.js";
import { Direct, Pipe, hasWebRTC } from "./transports.js";

const PATIENCE = 250; // for the playing link, while another beats; longer than SCTP takes to repair a loss
const THINNED_PATIENCE = 1200; // a narrow line stalls by itself, and another peer would begin with every picture again
const CALM = 10000; // each switch within this of the last doubles the patience
const MOST_PATIENCE = 4000;
const START_WITHIN = 1000; // and a few round trips, for a link that was told to play
const FALLBACK_AFTER = 1200; // and a few round trips, without any peer, before the last resort is asked for
const STUN_WITHIN = 500; // and a few round trips
const FLOWING = 2000;

export class Supply {
  #stream; #player; #signal; #stun = [];
  #links = new Set();
  #ordered = null; // the links that the server wants, the one to play first; null until it has said
  #playing = null;
  #feed = null;
  #place = null; // where the feed has got to, in the peers' terms
  #progressAt = -Infinity;
  #doubtedAt = null; // the first beat since the playing link last made progress
  #patience = PATIENCE; #switchedAt = -Infinity;
  #peerAt = performance.now(); // when a peer was last known to have the stream
  #fallback = false;
  #timer = setInterval(() => this.#review(), 100);

  constructor(stream, player, signal) {
    [this.#stream, this.#player, this.#signal] = [stream, player, signal];
  }

  get wishes() { return this.#player.wishes || "-"; }
  get flowing() { return performance.now() - this.#progressAt < FLOWING; }
  get fromServer() { return this.#playing?.transport instanceof Pipe; }
  get hasStandby() { return [...this.#links].some((link) => link !== this.#playing && performance.now() - link.beatAt < FLOWING); }
  get noRoom() { return this.#fallback && this.#ordered?.length === 0; }

  // greet starts afresh with a server. The link that plays goes on until a new one can take over.
  greet(stun) {
    [this.#stun, this.#ordered] = [stun, null];
    for (const link of this.#links) link.number = 0;
    this.#wish();
  }

  order(orders) {
    if (!this.#ordered && !this.flowing) this.#peerAt = performance.now();
    const known = [...this.#links];
    this.#ordered = orders.map((order) => known.find((link) => link.number === order.number) ?? this.#open(order)).filter(Boolean);
    this.#prune();
  }

  answer(number, answer) {
    const link = [...this.#links].find((each) => each.number === number);
    link?.transport.answer(answer).catch(() => this.failed(link));
  }

  close() {
    clearInterval(this.#timer);
    for (const link of this.#links) this.#drop(link);
  }

  #wish() {
    this.#signal.send({ watch: { stream: this.#stream, noPeers: !hasWebRTC, fallback: this.#fallback } });
  }

  #open({ number, ticket }) {
    let link;
    try {
      link = new Link(number, ticket ? new Pipe(ticket) : new Direct(this.#stun), this);
    } catch { // a policy may forbid WebRTC
      return this.#signal.send({ link: number, failed: true });
    }
    this.#links.add(link);
    link.transport.offer?.(STUN_WITHIN + this.#signal.openedIn)
      .then((offer) => this.#signal.send({ link: link.number, offer }), () => this.failed(link));
    return link;
  }

  #drop(link) {
    link.close();
    this.#links.delete(link);
    if (link === this.#playing) this.#playing = null;
  }

  #prune() {
    for (const link of this.#links) if (link !== this.#playing && this.#ordered?.includes(link) === false) this.#drop(link);
  }

  #review() {
    const now = performance.now(), slack = this.#signal.openedIn;
    for (const link of this.#links) if (link.dead(now, slack)) this.failed(link);
    const fallback = !hasWebRTC || now - this.#peerAt > FALLBACK_AFTER + 2 * slack;
    // The last resort is given back only once a peer plays.
    if (this.#ordered && fallback !== this.#fallback && (fallback || (this.#playing && !this.fromServer))) {
      this.#fallback = fallback;
      this.#wish();
    }
  }

  #play(link, switched) {
    this.#playing?.pause();
    this.#playing = link;
    this.#doubtedAt = performance.now() + START_WITHIN + this.#signal.openedIn;
    link.play(this.#place);
    this.#signal.send({ link: link.number, playing: true, switched });
    this.#prune();
  }

  // The rest is called by the links.

  failed(link) {
    if (!this.#links.has(link)) return;
    this.#drop(link);
    this.#signal.send({ link: link.number, failed: true });
  }

  beat(link, now) {
    if (link.transport instanceof Direct) this.#peerAt = now;
    if (link === this.#playing) return;
    if (!this.#playing) return this.#play(link, false);
    const ordered = this.#ordered ?? [], rank = (each) => (ordered.includes(each) ? ordered.indexOf(each) : Infinity);
    const calm = now - this.#switchedAt > CALM;
    // After a switch the server turns the order round. Until it has, the link that was given up must not win.
    if (rank(link) < rank(this.#playing) && (calm || this.fromServer || !ordered.includes(this.#playing))) return this.#play(link, false);
    this.#doubtedAt ??= now;
    if (calm) this.#patience = PATIENCE;
    if (now - this.#doubtedAt < Math.max(this.#patience, this.#player.tracks.thinned ? THINNED_PATIENCE : 0)) return;
    [this.#patience, this.#switchedAt] = [Math.min(2 * this.#patience, MOST_PATIENCE), now];
    this.#play(link, true);
  }

  // started says that the playing link goes on with the feed, or begins another.
  started(anew) {
    if (!anew) return;
    const feed = this.#feed = this.#player.feed();
    this.#place = null;
    feed.signal.addEventListener("abort", () => {
      if (feed !== this.#feed) return;
      this.#place = null;
      setTimeout(() => { if (feed === this.#feed && this.#playing) this.#playing.play(null); }, 200); // a decoder may refuse it again at once
    });
  }

  progress(now) {
    [this.#progressAt, this.#doubtedAt] = [now, null];
    if (!this.fromServer) this.#peerAt = now;
  }

  unit(pieces, place) {
    this.#place = place.length && !this.#feed.signal.aborted ? place : null;
    for (const piece of pieces) this.#feed.write(piece);
  }
}

// HLSSupply is for browsers without Media Source Extensions. They play from the last resort.
export class HLSSupply {
  fromServer = true;
  noRoom = false;
  #stream; #player; #signal; #ticket;

  constructor(stream, player, signal) {
    [this.#stream, this.#player, this.#signal] = [stream, player, signal];
  }

  get flowing() { return Boolean(this.#ticket) && this.#player.video.readyState > HTMLMediaElement.HAVE_CURRENT_DATA; }

  greet() {
    this.#signal.send({ watch: { stream: this.#stream, noPeers: true } });
  }

  order([order]) {
    this.noRoom = !order;
    if (order?.ticket === this.#ticket) return;
    this.#ticket = order?.ticket;
    if (!order) return;
    this.#player.playHLS(`/view/hls/${order.ticket}/index.m3u8`);
    this.#signal.send({ link: order.number, playing: true });
  }

  close() {}
}
