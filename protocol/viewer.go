package protocol

import "net/netip"

// This file holds the messages by which the server sends a browser to a peer.
//
//	browser            server                peer
//	 │ offer ────────► │ Viewer ───────────► │
//	 │ ◄─────── answer │ ◄───── ViewerAnswer │
//	 │ ◄═══════════ data channel ══════════► │
//	 │                 │ ◄─── ViewerEnd ───► │

// Viewer tells a peer to serve one stream to one browser. It lasts until a
// ViewerEnd, or until shortly after a new control connection.
type Viewer struct {
	Session SessionID  `xml:"Session"`
	Stream  StreamName `xml:"Stream"`
	// Offer is the browser's end of the data channel.
	Offer WebRTC `xml:"Offer"`
	// Ticket is set in place of Offer for the last resort, which shows it at
	// the server's TLS port and reaches the browser through that.
	Ticket Secret `xml:"Ticket"`
}

// ViewerAnswer gives the peer's end of the data channel.
type ViewerAnswer struct {
	Session SessionID `xml:"Session"`
	Answer  WebRTC    `xml:"Answer"`
}

// ViewerEnd ends a Viewer, from either side.
type ViewerEnd struct {
	Session SessionID `xml:"Session"`
	Reason  string    `xml:"Reason"`
}

// WebRTC is what a data channel needs of one end's SDP.
type WebRTC struct {
	// User and Password are those of ICE.
	User     string `xml:"User" json:"user"`
	Password Secret `xml:"Password" json:"password"`
	// Certificate is the SHA-256 of the end's DTLS certificate.
	Certificate []byte `xml:"Certificate" json:"certificate"`
	// Candidates are UDP addresses at which the end may be reached.
	Candidates []netip.AddrPort `xml:"Candidate" json:"candidates"`
}
