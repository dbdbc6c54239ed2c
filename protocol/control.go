package protocol

import (
	"net/netip"
	"time"
)

// This file holds the messages that join a node and describe it.
//
//	peer                          server
//	 │ Hello ──────────────────────► │
//	 │ ◄─────────── Welcome or Error │
//	 │ Resume ─────────────────────► │   all that the peer holds, even if nothing
//	 │ Profile ────────────────────► │   again whenever it changes
//	 │ Offer, Request, Report … ───► │

// Hello opens a control connection, with an invite's Secret the first time and
// the Cookie from then on. With both, the Cookie names the node and the Secret
// may raise its rights, or stand in if the server does not know the Cookie.
//
// A node that has no Cookie yet should make up a random one. The same pair is
// traded only once, so the Hello can then be repeated if the Welcome is lost.
type Hello struct {
	Secret Secret `xml:"Secret"`
	Cookie Secret `xml:"Cookie"`
	// Name is the name that the node would like.
	Name string `xml:"Name"`
	// Role is what the node wants to act as; its invite must allow that.
	Role     NodeRole `xml:"Role"`
	Software string   `xml:"Software"`
	// Features lists what the node can do beyond the first release.
	Features Features `xml:"Features"`
}

// Welcome accepts a Hello.
type Welcome struct {
	Node NodeID `xml:"Node"`
	Name string `xml:"Name"`
	// Cookie is set when the Hello's Secret was traded for one.
	Cookie Secret   `xml:"Cookie"`
	Role   NodeRole `xml:"Role"`
	// Servers is every host:port at which the overlay's servers listen.
	Servers []string `xml:"Server"`
	// STUN is the server's primary STUN address in each family that it has.
	STUN []netip.AddrPort `xml:"STUN"`
	// Uplink is the node's last measured uplink, or 0.
	Uplink Rate `xml:"Uplink"`
	// ReportEvery is how often the server wants a Report.
	ReportEvery time.Duration `xml:"ReportEvery"`
	// Features lists what the server can do beyond the first release.
	Features Features `xml:"Features"`
}

// ErrorCode tells programs the kind of an Error.
type ErrorCode string

// The kinds of Error.
const (
	CodeMalformed ErrorCode = "malformed"
	CodeBadSecret ErrorCode = "bad-secret" // unknown, expired, used up or revoked invite
	CodeBadCookie ErrorCode = "bad-cookie"
	CodeRevoked   ErrorCode = "revoked"
	CodeForbidden ErrorCode = "forbidden"
	CodeConflict  ErrorCode = "conflict" // the stream is on air with other media
	CodeReplaced  ErrorCode = "replaced" // the same node has connected again
	CodeBusy      ErrorCode = "busy"     // try again later, or another server
)

// Error refuses a message. Reason is written for a person.
type Error struct {
	Code   ErrorCode `xml:"Code"`
	Reason string    `xml:"Reason"`
	// Stream is set when an Offer or Request is refused.
	Stream StreamName `xml:"Stream"`
}

// Resume is a peer's first message after Welcome. It replaces the server's
// picture of the node, and the server closes those sessions that it will not keep.
type Resume struct {
	Offers   []Offer        `xml:"Offer"`
	Requests []Request      `xml:"Request"`
	Sessions []SessionState `xml:"Session"`
}

// Profile tells what a node can do. Nothing is matched before the first. When
// its public endpoints change, the server replaces the node's sessions.
type Profile struct {
	Reach Reach `xml:"Reach"`
	// Relay is set when the node is willing to feed hosts.
	Relay bool `xml:"Relay"`
	// MaxHosts is the most hosts fed at once, over all streams; 0 sets no limit.
	MaxHosts int `xml:"MaxHosts"`
	// Uplink is measured or, if UplinkFixed, given. It counts what the node's
	// sessions use already, and is 0 until known.
	Uplink      Rate `xml:"Uplink"`
	UplinkFixed bool `xml:"UplinkFixed"`
	// RTT is the round trip to the server.
	RTT time.Duration `xml:"RTT"`
	// Landmarks are its round trips to the bandwidth servers that have answered.
	Landmarks []Landmark `xml:"Landmark"`
	// Page and RTSP are where the node serves its LAN, if it does.
	Page netip.AddrPort `xml:"Page"`
	RTSP netip.AddrPort `xml:"RTSP"`
	// LocalPage is where the node serves its own machine alone, if it does.
	LocalPage netip.AddrPort `xml:"LocalPage"`
	// Browsers is the most Viewers that the node takes at once; 0 takes none.
	Browsers int `xml:"Browsers"`
	// Overloaded says that the node is short of CPU, and is to get no more hosts.
	Overloaded bool `xml:"Overloaded"`
	// Proofs back the public addresses of Reach. Without any, the server knows
	// only the address from which the control connection comes.
	Proofs []Proof `xml:"Proof"`
}

// Offer says that the node has a stream, and is sent again when its media or
// rate changes. A host offers what it receives, whether it relays or not.
type Offer struct {
	Stream StreamName `xml:"Stream"`
	// Source is set when the node takes the stream from a source of its own.
	Source bool `xml:"Source"`
	// Media is set with Source.
	Media Media `xml:"Media"`
	// Rate is 0 while the source has not sent anything.
	Rate Rate `xml:"Rate"`
	// Fault says what is wrong with the source, for a person, or is empty.
	Fault string `xml:"Fault"`
	// MissingTracks counts the tracks that the source should bring and does not.
	MissingTracks int `xml:"MissingTracks"`
	// ListedTracks counts the video and sound that it should bring, or is 0 where that is not
	// known. Media does not show them for MPEG-TS, and a receiver may take one out of the PMT.
	ListedTracks int `xml:"ListedTracks"`
}

// Withdraw takes back an Offer.
type Withdraw struct {
	Stream StreamName `xml:"Stream"`
}

// Request asks for a stream, and stands until a Release.
type Request struct {
	Stream StreamName `xml:"Stream"`
}

// Release takes back a Request, and the host's Offer of that stream with it.
type Release struct {
	Stream StreamName `xml:"Stream"`
}

// Waiting tells a host why it has no main.
type Waiting struct {
	Stream StreamName `xml:"Stream"`
	Reason string     `xml:"Reason"`
}

// Subscribe tells a node to Request a stream on the server's behalf: for an
// event that it is booked for, or as the last resort. It lapses with Off, and
// a minute after a new control connection unless repeated.
type Subscribe struct {
	Stream StreamName `xml:"Stream"`
	Off    bool       `xml:"Off"`
}

// Describe gives a stream's Media to a node that holds it, when that changes.
type Describe struct {
	Stream StreamName `xml:"Stream"`
	Media  Media      `xml:"Media"`
}

// Browse asks for the Catalog.
type Browse struct{}

// Catalog lists the streams on air that the node may request.
type Catalog struct {
	Streams []Listing `xml:"Stream"`
}

// Listing is one stream of the Catalog.
type Listing struct {
	Name  StreamName `xml:"name,attr"`
	Title string     `xml:"title,attr"`
	Rate  Rate       `xml:"rate,attr"`
}

// MeasureRequest asks for a turn at a bandwidth server.
type MeasureRequest struct{}

// MeasureGrant gives a turn: to the peer, and ahead of that to a bandwidth
// server on another machine. It ends with Measured, or after Valid.
type MeasureGrant struct {
	Addrs  []netip.AddrPort `xml:"Addr"`
	Ticket Key              `xml:"Ticket"`
	Max    Rate             `xml:"Max"`
	Valid  time.Duration    `xml:"Valid"`
}

// Measured ends a turn at a bandwidth server. Uplink is 0 if it failed.
type Measured struct {
	Uplink Rate `xml:"Uplink"`
}

// Leave says that the sender is stopping. The server moves its hosts; on the
// signalling channel, it tells a host to move by itself.
type Leave struct{}

// Report gives what happened since the previous one.
type Report struct {
	Streams []StreamReport `xml:"Stream"`
	// Viewers is the number of players that the node serves.
	Viewers int `xml:"Viewers"`
}

// StreamReport covers one stream at one node. RTT, Jitter and Loss are the main's.
type StreamReport struct {
	Stream  StreamName    `xml:"name,attr"`
	Health  Health        `xml:"health,attr"`
	Rate    Rate          `xml:"rate,attr"`
	RTT     time.Duration `xml:"rtt,attr"`
	Jitter  time.Duration `xml:"jitter,attr"`
	Loss    float64       `xml:"loss,attr"` // share of datagrams, before repair
	Packets int64         `xml:"packets,attr"`
	// ReceivedBytes and RelayedBytes count media taken in and sent to hosts.
	ReceivedBytes int64 `xml:"received,attr"`
	RelayedBytes  int64 `xml:"relayed,attr"`
	Viewers       int   `xml:"viewers,attr"`
	// Packets that went missing on the last hop, by cause.
	Dish       LossCount `xml:"Dish"`
	Socket     LossCount `xml:"Socket"`
	Path       LossCount `xml:"Path"`
	Congestion LossCount `xml:"Congestion"`
	// Thinning is set while the node gets less than the stream. Health is then
	// Narrow, and Rate is still that of the whole stream.
	Thinning Thinning `xml:"thinning,attr"`
}

// LossCount counts missing packets by their fate.
type LossCount struct {
	Repaired   int64 `xml:"repaired,attr"`
	Unrepaired int64 `xml:"unrepaired,attr"`
}
