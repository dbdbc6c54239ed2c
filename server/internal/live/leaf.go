package live

import (
	"net/netip"

	"charms/protocol"
)

// LeafID names a Leaf.
type LeafID int64

// Leaf is a browser that watches a stream. It feeds nobody, and gives way to hosts.
type Leaf struct {
	ID     LeafID
	Stream protocol.StreamName
	// Addr is where it was seen. A node at that site, or with it in its footprint, counts as on its LAN.
	Addr netip.Addr
	// NoPeers is set if it cannot connect to any peer, so that only the last resort can serve it.
	NoPeers bool
	// Fallback asks for the last resort beside the peers, since none of them has connected so far.
	Fallback bool
}

// Placement names the nodes that serve a Leaf. Each is 0 where there is none.
type Placement struct {
	Main, Backup, LastResort protocol.NodeID
	// Waiting says why there is none of them, for a person.
	Waiting string
}
