package protocol

import "net/netip"

// NodeID names a node for good, whatever its name and address. It is never 0.
type NodeID int64

// SessionID names one link between a relayer and a host. It is random and positive.
type SessionID int64

// StreamName is the name under which a stream is offered and requested.
type StreamName string

// Rate is a bandwidth in bits per second.
type Rate int64

// Secret is a string that grants something. It prints as a placeholder.
type Secret string

// Key is key material. It prints as a placeholder.
type Key []byte

// NodeRole is what an invite allows, or what a connection is for.
type NodeRole string

// The roles of nodes.
const (
	RoleRelayer    NodeRole = "relayer"     // may publish streams
	RoleHost       NodeRole = "host"        // may receive and pass on
	RoleLastResort NodeRole = "last-resort" // the peer that runs beside the server
	RoleProbe      NodeRole = "probe"       // a bandwidth server
	RoleViewer     NodeRole = "viewer"      // may watch in a browser; no node has this role
)

// SessionRole is what a session is to its host.
type SessionRole string

// The roles of sessions.
const (
	Main      SessionRole = "main"      // carries the stream
	Backup    SessionRole = "backup"    // open and idle until the host asks
	Candidate SessionRole = "candidate" // open to be measured
)

// Side is a node's end of a session.
type Side string

// The ends of a session.
const (
	SideRelayer Side = "relayer"
	SideHost    Side = "host"
)

// LinkState is how far a session's link has come.
type LinkState string

// The states of a link.
const (
	Punching LinkState = "punching"
	Active   LinkState = "active"
	Failed   LinkState = "failed" // never opened
	Lost     LinkState = "lost"   // was open, and fell silent or was left
)

// Path is the way that a link's datagrams take.
type Path string

// The paths of a link.
const (
	PathLocal    Path = "local"    // between local addresses
	PathPublic   Path = "public"   // punched, or open
	PathSearched Path = "searched" // found by a port search
	PathTunnel   Path = "tunnel"   // over the server's TLS port
)

// Behaviour is a NAT's mapping or filtering, in the terms of RFC 5780.
type Behaviour string

// The behaviours of a NAT.
const (
	Unknown                 Behaviour = "unknown"
	EndpointIndependent     Behaviour = "endpoint-independent"
	AddressDependent        Behaviour = "address-dependent"
	AddressAndPortDependent Behaviour = "address-and-port-dependent"
)

// Health sums up how a stream reaches a node.
type Health string

// The degrees of health.
const (
	Healthy   Health = "healthy"
	Repairing Health = "repairing" // packets are lost on the way, and all are repaired
	Degraded  Health = "degraded"  // repair on the main is not enough
	Narrow    Health = "narrow"    // the node's own link is narrower than the stream
	Silent    Health = "silent"    // nothing arrives
)

// Cause is why a host changed its main.
type Cause string

// The causes of a switch.
const (
	CauseSilence  Cause = "silence"  // the main fell silent
	CauseStarved  Cause = "starved"  // the main answered, but had no media
	CauseDegraded Cause = "degraded" // the main lost too much
	CauseLeaving  Cause = "leaving"  // the main is stopping, or its session was closed
	CauseMoved    Cause = "moved"    // the server chose another
)

// Thinning is what is left of a stream on a link too narrow for it.
type Thinning string

// The degrees of thinning. The sound is whole in all of them.
const (
	ThinPictures Thinning = "pictures" // keyframes, and some pictures between them
	ThinSlides   Thinning = "slides"   // keyframes alone
	ThinSound    Thinning = "sound"    // no pictures
)

// Channels is the number of UDP channels of a link: video RTP, video RTCP,
// audio RTP, audio RTCP and signalling, in this order.
const Channels = 5

// Endpoint is where one of a peer's sockets may be reached.
type Endpoint struct {
	Channel int            `xml:"channel,attr"`
	Addr    netip.AddrPort `xml:"addr,attr"`
	// Public is set where a STUN server saw the address, and unset for an interface's own.
	Public bool `xml:"public,attr"`
}

// Reach describes a peer's network.
type Reach struct {
	// UDP is unset where no STUN server answered.
	UDP       bool      `xml:"UDP"`
	NAT       bool      `xml:"NAT"`
	Mapping   Behaviour `xml:"Mapping"`
	Filtering Behaviour `xml:"Filtering"`
	// NoPortSearch forbids port searches from and toward this peer.
	NoPortSearch bool       `xml:"NoPortSearch"`
	Endpoints    []Endpoint `xml:"Endpoint"`
}

// Media describes a stream's tracks. It holds no address, so that nothing in
// it can point a player anywhere.
type Media struct {
	Title  string  `xml:"Title"`
	Tracks []Track `xml:"Track"`
}

// MaxTracks is the most tracks that a stream may have.
const MaxTracks = 64

// Track is one m= section of an SDP.
type Track struct {
	// Kind is video, audio, text, application or message.
	Kind string `xml:"kind,attr"`
	// Bare is set for MPEG-TS without RTP; Formats is then empty.
	Bare    bool     `xml:"bare,attr"`
	Formats []Format `xml:"Format"`
	// Language is a sound track's language tag, where its SDP gives one.
	Language string `xml:"lang,attr"`
}

// Format is one RTP payload type. Encoding is empty where the SDP did not declare it.
type Format struct {
	PayloadType uint8  `xml:"type,attr"`
	Encoding    string `xml:"encoding,attr"`
	ClockRate   int    `xml:"clock,attr"`
	Channels    int    `xml:"channels,attr"`
	// Params is the text of a=fmtp after the payload type.
	Params string `xml:"params,attr"`
}
