// Package replay is what a simulation needs to drive the programs' state machines
// from one goroutine and one seed, so that a failing run fails every time.
//
// No package may import the internals of both programs. So each has a package
// without exported names that fills in NewPeer or NewServer.
package replay

import (
	"time"

	"charms/protocol"
)

// NewPeer returns a Peer that begins at now. Importing charms/peer/relaytest sets it.
var NewPeer func(config PeerConfig, now time.Time) Peer

// Peer is the media side of a peer with one stream, without sockets, locks or
// clock. Each method does all that follows from it, through the PeerConfig's functions.
type Peer interface {
	// Handle takes the server's Session, Assign, Shares or Close.
	Handle(body protocol.Body, now time.Time)
	// Connect says that a session's link has been punched.
	Connect(id protocol.SessionID, now time.Time)
	// Lose ends a session as a peer does that has found it silent.
	Lose(id protocol.SessionID, now time.Time)
	// Hear takes what the peer's source hands on.
	Hear(packets []Packet, now time.Time)
	// Receive takes a datagram that another Peer has sent.
	Receive(datagram []byte, now time.Time)
	// Tick is to be called at Next, unless that is zero.
	Tick(now time.Time)
	Next() time.Time
	// Sessions and Report are what the peer would tell the server. The Report holds totals.
	Sessions() []protocol.SessionState
	Report(now time.Time) protocol.StreamReport
}

// PeerConfig sets up a Peer. None of its functions may call the Peer.
type PeerConfig struct {
	Node   protocol.NodeID
	Stream protocol.StreamName
	Media  protocol.Media
	// Source is set for a dish.
	Source   bool
	Latency  time.Duration
	MaxHosts int
	Uplink   protocol.Rate

	// Send takes a datagram for the other end of a session, valid during the call.
	Send func(id protocol.SessionID, datagram []byte)
	// Tell takes a message for the server: SessionState, Switched, Shares, or a host's Offer.
	Tell func(body protocol.Body)
	// Silent is called every second for a link that has been unheard since then.
	Silent func(id protocol.SessionID, since time.Time)
	// Play takes each packet that a player would get, valid during the call.
	Play func(packet Packet)
}

// Packet is one datagram of a source.
type Packet struct {
	Track int
	Data  []byte
	// Name has 48 bits, is not 0, and is the same at every dish.
	Name uint64
	// At is when a dish heard it, as the kernel notes also while the program stands still.
	At time.Time
	// Key marks a keyframe, and Gap that packets may be missing before this one:
	// at a dish Missing of them, or none after a restart of the encoder.
	Key, Gap bool
	Missing  int
	// Thinned says that pictures were left out before it, and Opening that it preceded the live edge.
	Thinned, Opening bool
}
