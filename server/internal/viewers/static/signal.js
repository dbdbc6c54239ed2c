// The page's connection to the server. signal.go has the messages. Times are in milliseconds.

const SILENT = 12000; // the server says something every five seconds
const LONGEST_PAUSE = 4000;

export const socketAt = (path) => new WebSocket(`${location.protocol === "https:" ? "wss" : "ws"}://${location.host}/view/${path}`);

export class Signal {
  failures = 0; // in a row
  openedIn = 0; // how long the last connection took, which is a few round trips
  #secret; #take; #socket; #timer;

  // take is called with each message.
  constructor(secret, take) {
    [this.#secret, this.#take] = [secret, take];
    this.#connect();
  }

  get open() {
    return this.#socket.readyState === WebSocket.OPEN;
  }

  // send drops a message while there is no connection: the next one starts afresh.
  send(message) {
    if (this.open) this.#socket.send(JSON.stringify(message));
  }

  close() {
    clearTimeout(this.#timer);
    this.#socket.onmessage = this.#socket.onclose = null;
    this.#socket.close();
  }

  #connect() {
    const socket = this.#socket = socketAt("signal"), began = performance.now();
    socket.onopen = () => {
      this.openedIn = performance.now() - began;
      this.send({ secret: this.#secret });
    };
    socket.onmessage = ({ data }) => {
      const message = JSON.parse(data);
      this.#expect();
      if (!message.refused) this.failures = 0;
      if (Object.keys(message).length) this.#take(message);
      else this.send({});
    };
    socket.onclose = () => this.#retry();
    this.#expect();
  }

  #expect() {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#retry(), SILENT + this.openedIn);
  }

  // The pause is random, so that a school's tablets do not come back in step.
  #retry() {
    this.close();
    const pause = Math.min(250 * 2 ** this.failures++, LONGEST_PAUSE);
    this.#timer = setTimeout(() => this.#connect(), pause * (1 + Math.random()) / 2);
  }
}
