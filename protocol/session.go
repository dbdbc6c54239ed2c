package protocol

import (
	"net/netip"
	"time"
)

// This file holds the messages that open, use and close a session.
//
//	relayer                 server                  host
//	   │ ◄─────────── Session │ Session ───────────► │   both send with a low TTL
//	   │ Primed ────────────► │ ◄──────────── Primed │
//	   │ ◄───────────── Punch │ Punch ─────────────► │   both send checks
//	   │ SessionState ──────► │ ◄────── SessionState │
//	   │ ◄═══════════════ Play, Pause ═══════════════ │   signalling channel
//	   │ ═══════════════ Playing, Leave ════════════► │

// Session tells a node to open a link. The host plays a Main as soon as it is
// open, and only then lets go of the main that it had.
type Session struct {
	ID     SessionID   `xml:"ID"`
	Stream StreamName  `xml:"Stream"`
	Media  Media       `xml:"Media"`
	Rate   Rate        `xml:"Rate"`
	Role   SessionRole `xml:"Role"`
	// Side is the end that this message's receiver takes.
	Side Side `xml:"Side"`
	// Fill marks a Backup between two dishes. It carries only what the
	// relayer's own source heard, so it is no part of the tree.
	Fill     bool   `xml:"Fill"`
	Peer     NodeID `xml:"Peer"`
	PeerName string `xml:"PeerName"`
	Reach    Reach  `xml:"Reach"` // the other end's
	// Seen is the address from which the server saw the other end.
	Seen netip.Addr `xml:"Seen"`
	// Search asks for a port search, toward Seen alone.
	Search bool `xml:"Search"`
	// Tunnel allows the link to run over the server's TLS port.
	Tunnel bool `xml:"Tunnel"`
	// SendKey and ReceiveKey are AES keys; CheckKey authenticates STUN checks.
	SendKey    Key `xml:"SendKey"`
	ReceiveKey Key `xml:"ReceiveKey"`
	CheckKey   Key `xml:"CheckKey"`
	// Share is the most that the relayer has room to send; 0 is the whole stream.
	Share Share `xml:"Share"`
}

// Primed says that the node's NAT is ready for the other end's checks.
type Primed struct {
	Session SessionID `xml:"Session"`
}

// Punch starts the checks, once both ends are primed.
type Punch struct {
	Session SessionID `xml:"Session"`
}

// SessionState reports a change to a session, from either end. The host's Role
// is the truth, since it switches by itself. After Failed or Lost, the sender
// has forgotten the session.
type SessionState struct {
	Session  SessionID   `xml:"id,attr"`
	Stream   StreamName  `xml:"stream,attr"`
	Side     Side        `xml:"side,attr"`
	Peer     NodeID      `xml:"peer,attr"`
	Role     SessionRole `xml:"role,attr"`
	Fill     bool        `xml:"fill,attr"`
	Tunnel   bool        `xml:"tunnel,attr"`
	State    LinkState   `xml:"state,attr"`
	Path     Path        `xml:"path,attr"`
	Channels int         `xml:"channels,attr"`
	Reason   string      `xml:"reason,attr"`
	// Share is what a Main carries, as its host tells; 0 is the whole stream.
	Share Share `xml:"share,attr"`
}

// Assign gives a host's session another role. To become Main, it is played
// before the old main is paused, and the host then sends Switched.
type Assign struct {
	Session SessionID   `xml:"Session"`
	Role    SessionRole `xml:"Role"`
}

// Switched says that To is now the host's main. From, if it still exists, has
// become a Backup; it is 0 where the host had no main left.
type Switched struct {
	Stream StreamName `xml:"Stream"`
	From   SessionID  `xml:"From"`
	To     SessionID  `xml:"To"`
	Cause  Cause      `xml:"Cause"`
	// Pause is the longest that the stream stood still.
	Pause time.Duration `xml:"Pause"`
}

// Close ends a session at once.
type Close struct {
	Session SessionID `xml:"Session"`
	Reason  string    `xml:"Reason"`
}

// ProbePath tells the relayer of an open session to measure the path to its host, up to Max.
type ProbePath struct {
	Session SessionID `xml:"Session"`
	Max     Rate      `xml:"Max"`
}

// PathProbed answers ProbePath. Available counts what the session uses
// already, and is 0 if the probe failed.
type PathProbed struct {
	Session   SessionID     `xml:"Session"`
	Available Rate          `xml:"Available"`
	RTT       time.Duration `xml:"RTT"`
}

// Play asks a relayer for media. It is repeated until Playing answers its Turn.
type Play struct {
	// Turn counts the host's Plays and Pauses on this link; older ones are ignored.
	Turn uint32 `xml:"turn,attr"`
	// Opening asks for a start at the last keyframe, since the host holds nothing.
	Opening bool     `xml:"opening,attr"`
	Anchors []Anchor `xml:"Anchor"`
	// Format is the newest format of links that the host reads; 0 is the first.
	Format uint8 `xml:"format,attr"`
	// Mask has a bit for each sixteenth of the packets that is wanted; 0 wants all.
	Mask uint16 `xml:"mask,attr"`
	// Limit asks for the stream to be thinned to that rate, unless it is 0.
	Limit Rate `xml:"limit,attr"`
}

// Anchor says where a lane is to go on.
type Anchor struct {
	Lane uint8 `xml:"lane,attr"`
	// Packets holds 6-byte names of packets that the host has, the newest first.
	Packets []byte `xml:"packets,attr"`
	// Age is how long ago the newest arrived.
	Age time.Duration `xml:"age,attr"`
}

// Playing answers Play.
type Playing struct {
	Turn uint32 `xml:"turn,attr"`
	// Full refuses: the relayer feeds as many hosts as it may.
	Full bool `xml:"full,attr"`
	// From is the count of the first envelope of this turn. Media and beats
	// below it were sent before the Play arrived, and are to be ignored.
	From  int64       `xml:"from,attr"`
	Lanes []LaneStart `xml:"Lane"`
	// Format is that of this turn. Where it is 0, Mask and Limit were ignored.
	Format uint8 `xml:"format,attr"`
}

// LaneStart gives the number of the first packet that a lane will carry, and
// of the first that is not part of an opening burst.
type LaneStart struct {
	Lane  uint8  `xml:"lane,attr"`
	First uint32 `xml:"first,attr"`
	Live  uint32 `xml:"live,attr"`
}

// Pause stops the media of a link, and leaves it open.
type Pause struct {
	Turn uint32 `xml:"turn,attr"`
}
