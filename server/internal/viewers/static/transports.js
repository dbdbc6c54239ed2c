// The two ways to a peer. Each has a channel with send, close, onopen, onmessage and onclose.
import { socketAt } from "./signal.js";

export const hasWebRTC = Boolean(window.RTCPeerConnection);

// Pipe reaches the last resort through the server.
export class Pipe {
  constructor(ticket) {
    this.channel = socketAt("media");
    this.channel.addEventListener("open", () => this.channel.send(ticket));
  }

  close() {
    this.channel.close();
  }
}

// Direct is a WebRTC data channel. Only its few parameters are signalled, so the peer reads no SDP.
export class Direct {
  #connection;

  constructor(stun) {
    this.#connection = new RTCPeerConnection({ iceServers: stun.map((address) => ({ urls: `stun:${address}` })) });
    // This end's commands may overtake each other, so that a lost one holds up no other. The peer sends in order.
    this.channel = this.#connection.createDataChannel("feed", { negotiated: true, id: 0, ordered: false });
  }

  // offer waits for the public address, but no longer than patience: a peer on this LAN needs none.
  async offer(patience) {
    const connection = this.#connection, candidates = new Set();
    const gathered = new Promise((done) => {
      setTimeout(done, patience);
      connection.onicecandidate = ({ candidate }) => {
        const [, , protocol, , address, port, , type] = candidate?.candidate.split(" ") ?? [];
        if (protocol?.toLowerCase() === "udp" && /^[\d.]+$|^[\da-f:]+$/i.test(address)) { // not a name, which would take mDNS
          candidates.add(address.includes(":") ? `[${address}]:${port}` : `${address}:${port}`);
        }
        if (!candidate) done();
        else if (type === "srflx") setTimeout(done, 20); // the other family's may follow at once
      };
    });
    await connection.setLocalDescription(await connection.createOffer());
    await gathered;
    const digest = this.#attribute("fingerprint:sha-256 ").split(":").map((byte) => parseInt(byte, 16));
    return {
      user: this.#attribute("ice-ufrag:"), password: this.#attribute("ice-pwd:"),
      certificate: btoa(String.fromCharCode(...digest)), candidates: [...candidates].reverse(),
    };
  }

  #attribute(name) {
    return this.#connection.localDescription.sdp.match(new RegExp(`^a=${name}(\\S+)`, "im"))[1];
  }

  async answer({ user, password, certificate, candidates }) {
    if (!/^[\w+/]+$/.test(user + password)) throw new Error("the peer's credentials cannot stand in SDP");
    const mid = this.#attribute("mid:");
    const digest = [...atob(certificate)].map((byte) => byte.charCodeAt(0).toString(16).padStart(2, "0").toUpperCase());
    const places = (candidates ?? []).map((address) => address.match(/^\[?([\da-f.:]+)\]?:(\d+)$/)).filter(Boolean);
    const lines = [
      "v=0", "o=- 1 1 IN IP4 0.0.0.0", "s=-", "t=0 0", `a=group:BUNDLE ${mid}`,
      "m=application 9 UDP/DTLS/SCTP webrtc-datachannel", "c=IN IP4 0.0.0.0", `a=mid:${mid}`,
      `a=ice-ufrag:${user}`, `a=ice-pwd:${password}`, `a=fingerprint:sha-256 ${digest.join(":")}`, "a=setup:passive", "a=sctp-port:5000",
      ...places.map(([, host, port], i) => `a=candidate:${i + 1} 1 udp ${2130706431 - 256 * i} ${host} ${port} typ host`),
    ];
    await this.#connection.setRemoteDescription({ type: "answer", sdp: `${lines.join("\r\n")}\r\n` });
  }

  close() {
    this.#connection.close();
  }
}
