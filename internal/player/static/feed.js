// Cuts the bytes of one source into messages. The peer's package feed has their format.

const HEAD = 5; // a letter for the kind, and a 32-bit length
const MAX_MESSAGE = 16 << 20;

export class Feed {
  #rest = [];
  #size = 0;
  #needed = HEAD;
  #take;
  #end = new AbortController();

  // take is called with each message's kind and body.
  constructor(take) {
    this.#take = take;
  }

  // signal tells the source that the player wants no more of this feed.
  get signal() {
    return this.#end.signal;
  }

  drop() {
    this.#end.abort();
  }

  // write takes the next bytes, cut anywhere, and keeps them.
  write(bytes) {
    if (this.signal.aborted) return;
    this.#rest.push(bytes);
    this.#size += bytes.length;
    while (this.#size >= this.#needed && !this.signal.aborted) {
      const data = join(this.#rest);
      const end = HEAD + new DataView(data.buffer, data.byteOffset).getUint32(1);
      if (end > MAX_MESSAGE) return this.drop();
      if (data.length < end) {
        [this.#rest, this.#needed] = [[data], end];
        return;
      }
      [this.#rest, this.#size, this.#needed] = [data.length > end ? [data.subarray(end)] : [], data.length - end, HEAD];
      const kind = String.fromCharCode(data[0]), body = data.subarray(HEAD, end);
      this.#take(kind, "PKT".includes(kind) ? JSON.parse(new TextDecoder().decode(body)) : body);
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
