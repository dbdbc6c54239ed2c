// Package live holds the plain data that the parts of the server exchange:
// the picture of the overlay as it is now, the records that go into its
// history, and the interface by which it is steered.
package live

import (
	"net/netip"
	"time"

	"charms/protocol"
)

// Picture is the overlay at one moment. It is shared, and nobody may change it.
type Picture struct {
	// Version differs between pictures whose contents may differ.
	Version uint64
	At      time.Time
	// Leader is unset on a server that stands by; its picture is empty.
	Leader bool

	Nodes    []Node    // by ID
	Streams  []Stream  // by name
	Offers   []Offer   // by stream, then node
	Sessions []Session // by stream, then host
	Waiting  []Waiting // by stream, then host
	Endings  []Ending  // by stream
}

// Node is a node that is connected, or that has lost its control connection
// and still has sessions.
type Node struct {
	ID   protocol.NodeID
	Name string
	// Role is what the node acts as.
	Role     protocol.NodeRole
	Software string
	// Online is set while the control connection stands, and Since is when that last changed.
	Online bool
	Since  time.Time
	// Addr is the address from which the server saw the node.
	Addr netip.Addr

	UDP, NAT           bool
	Mapping, Filtering protocol.Behaviour
	// RTT is the round trip to the server.
	RTT time.Duration

	// Relay is set when the node is willing to feed hosts.
	Relay   bool
	Drained bool
	Leaving bool
	// Uplink is 0 until known. UplinkFixed says that it was given, not measured.
	Uplink      protocol.Rate
	UplinkFixed bool
	// MaxHosts is the node's own limit, or 0.
	MaxHosts int
	// Hosts counts the mains that it feeds, and Backups those that it stands by for.
	Hosts, Backups int
	// Load is what its mains take of its uplink, and Capacity what they may take.
	Load, Capacity protocol.Rate
	// Health is the worst of its streams, or empty without any.
	Health protocol.Health

	// Page and RTSP are where the node serves its LAN, if it does.
	Page, RTSP netip.AddrPort
	Viewers    int
	// Footprint is the node's own public addresses, then the prefixes that an admin gave it.
	Footprint []netip.Prefix
	// Streams are those that its invite allows; empty allows all.
	Streams []protocol.StreamName
}

// Stream is a stream that some node offers, receives or asks for.
type Stream struct {
	Name  protocol.StreamName
	Media protocol.Media
	// Rate is 0 until a source has heard something.
	Rate protocol.Rate
	// OnAir is set while it has a source and has not been ended; Since is when that began.
	OnAir bool
	Since time.Time
	// Ended is set while an admin or the end of its event holds it off the air.
	Ended bool
	// Sources counts its dishes, Hosts those with an open main, and Waiting those without.
	Sources, Hosts, Waiting int
	Viewers                 int
	// Depth is the most hops from a dish to a host.
	Depth int
}

// Offer is a node that has a stream, is willing to relay it and has been measured.
type Offer struct {
	Stream protocol.StreamName
	Node   protocol.NodeID
	Name   string
	// Source is set for a dish.
	Source bool
	// Depth is the number of hops from a dish.
	Depth int
	Rate  protocol.Rate
	// Hosts is how many mains it feeds with this stream, and Room how many more it could.
	Hosts, Room int
	Health      protocol.Health
}

// Session is a link between a relayer and a host.
type Session struct {
	ID                    protocol.SessionID
	Stream                protocol.StreamName
	Host, Relayer         protocol.NodeID
	HostName, RelayerName string
	// Role is Main for at most one session of a host and stream. One that is
	// about to replace the main shows as a Candidate.
	Role protocol.SessionRole
	// State is Punching or Active.
	State protocol.LinkState
	// Path is empty until the link is open.
	Path     protocol.Path
	Channels int
	// Fill marks a backup between two dishes, which is no part of the tree.
	Fill bool
	// LastResort is set when either end is the last resort.
	LastResort bool
	// Depth is the number of hops from a dish to the host by this session.
	Depth int
	// Created is when the server asked for the link, and Opened when it became Active.
	Created, Opened time.Time
	// Available is what a probe of the path found, or 0.
	Available protocol.Rate
	// Quality is the host's last report, on its main alone.
	Quality Quality
}

// Quality is how a stream reaches a host by its main.
type Quality struct {
	Health      protocol.Health
	Rate        protocol.Rate
	RTT, Jitter time.Duration
	// Loss is the share of datagrams lost, before repair.
	Loss float64
}

// Waiting is a host that asks for a stream and has no main.
type Waiting struct {
	Stream protocol.StreamName
	Host   protocol.NodeID
	Name   string
	Since  time.Time
	// Reason is what the host was told.
	Reason string
	// PassedOver covers the relayers nearest to a dish, up to a bound.
	PassedOver []PassedOver
}

// PassedOver says why a relayer cannot feed a host.
type PassedOver struct {
	Relayer protocol.NodeID
	Name    string
	Reason  string
}
