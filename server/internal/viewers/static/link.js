// One peer, over either transport. The peer's package viewers has the messages. Times are in milliseconds.

const ACK_BYTES = 8192, ACK_EVERY = 100;
const OPEN_WITHIN = 8000;
const DEAD_AFTER = 5000; // a peer says something every second

const hex = (bytes) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");

export class Link {
  heardAt = null; // null until the peer has spoken
  beatAt = -Infinity; // when it last said, while paused, that it has the stream
  #madeAt = performance.now();
  #supply;
  #turn = 0; // counts the commands to play and pause
  #started = false; // the peer has taken up the latest of them
  #pieces = [];
  #got = 0; #acked = 0; #ackedAt = 0;

  constructor(number, transport, supply) {
    [this.number, this.transport, this.#supply] = [number, transport, supply];
    const channel = transport.channel;
    channel.binaryType = "arraybuffer";
    channel.onopen = () => this.#send(`pause ${this.#turn} ${supply.wishes}`);
    channel.onmessage = ({ data }) => this.#take(new Uint8Array(data));
    channel.onclose = () => supply.failed(this);
  }

  // dead is also true of a link that has taken too long to open, given how slow this line is.
  dead(now, slack) {
    return this.heardAt === null ? now - this.#madeAt > OPEN_WITHIN + slack : now - this.heardAt > DEAD_AFTER + slack;
  }

  // play goes on after the place that another link has reached, or without one starts anew.
  play(place) {
    this.#command("play", `${this.#supply.wishes} ${place ? hex(place) : ""}`);
  }

  pause() {
    this.#command("pause", this.#supply.wishes);
  }

  close() {
    const channel = this.transport.channel;
    channel.onopen = channel.onmessage = channel.onclose = null;
    this.transport.close();
  }

  #command(verb, rest) {
    [this.#started, this.#pieces] = [false, []];
    this.#send(`${verb} ${++this.#turn} ${rest}`);
  }

  #send(text) {
    try {
      this.transport.channel.send(text);
    } catch {
      // The channel is closing, and onclose follows.
    }
  }

  #take(message) {
    const now = this.heardAt = performance.now(), kind = String.fromCharCode(message[0]);
    this.#got += message.length;
    if (this.#got - this.#acked >= ACK_BYTES || now - this.#ackedAt >= (kind === "B" ? 10 : 1) * ACK_EVERY) {
      [this.#acked, this.#ackedAt] = [this.#got, now];
      this.#send(`got ${this.#got}`);
    }
    if (kind === "B") {
      this.beatAt = now;
      this.#supply.beat(this, now);
    } else if (kind === "N" || kind === "C") {
      this.#started = new DataView(message.buffer).getUint32(1) === this.#turn;
      if (this.#started) this.#supply.started(kind === "N");
    } else if (this.#started && kind === "D") {
      this.#pieces.push(message.subarray(1));
      this.#supply.progress(now);
    } else if (this.#started && kind === "E") {
      // The player is given whole units only, so that another peer can go on after any of them.
      const end = 2 + message[1];
      this.#supply.progress(now);
      this.#supply.unit([...this.#pieces.splice(0), message.subarray(end)], message.subarray(2, end));
    }
  }
}
