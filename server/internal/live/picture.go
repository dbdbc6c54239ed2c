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
	Features []protocol.Feature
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
	// LocalPage is where it serves its own machine.
	LocalPage netip.AddrPort
	// Viewers counts its players, and Browsers the leaves that play from it.
	Viewers, Browsers int
	// Overloaded is set while it is short of CPU.
	Overloaded bool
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
	// Split counts the hosts with several mains, and Thinned those that get less than the stream.
	Split, Thinned int
	// Viewers counts the players at its nodes, and Browsers the leaves that have a place.
	Viewers, Browsers int
	// Depth is the most hops from a dish to a host.
	Depth int
	// Room is how many more hosts it could take if none of them relayed.
	Room int
	// Dishes holds every source, also one that feeds nobody, by node.
	Dishes []Dish
}

// OnLink returns what a stream takes of an uplink: a link's headers and signalling add 8%.
func OnLink(rate protocol.Rate) protocol.Rate { return rate * 108 / 100 }

// Dish is one source of a stream.
type Dish struct {
	Node   protocol.NodeID
	Name   string
	Rate   protocol.Rate
	Health protocol.Health
	// Fault and MissingTracks are those of its Offer.
	Fault         string
	MissingTracks int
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
	// Role is Main for each session that carries the stream or a share of it.
	// One that is about to replace a main shows as a Candidate.
	Role protocol.SessionRole
	// Share is what a Main carries, and is 0 for the others.
	Share protocol.Share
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
	// Quality is the host's last report, on its mains alone.
	Quality Quality
}

// Quality is how a stream reaches a host by its main.
type Quality struct {
	Health      protocol.Health
	Rate        protocol.Rate
	RTT, Jitter time.Duration
	// Loss is the share of datagrams lost, before repair.
	Loss float64
	// Thinning is set while the host gets less than the stream.
	Thinning protocol.Thinning
}

// WaitCause is the kind of reason for which a host has no main.
type WaitCause string

// The causes of a wait.
const (
	WaitNoSource    WaitCause = "no-source"
	WaitNoRoom      WaitCause = "no-room"
	WaitUnreachable WaitCause = "unreachable"
	WaitEnded       WaitCause = "ended"
	WaitOpening     WaitCause = "opening" // a place is being looked for, or is about to appear
)

// Waiting is a host that asks for a stream and has no main.
type Waiting struct {
	Stream protocol.StreamName
	Host   protocol.NodeID
	Name   string
	Since  time.Time
	Cause  WaitCause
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
