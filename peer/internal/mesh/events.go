package mesh

import (
	"net/netip"

	"charms/internal/netio"
	"charms/protocol"
)

// Route is where one channel's datagrams go. Links that share a socket share
// an equal Writer, so that their datagrams can go out in one batch.
type Route struct {
	Writer netio.Writer
	Addr   netip.AddrPort
}

// Routes is an open link. Every channel has a route: those that did not open
// are folded onto one that did.
type Routes struct {
	Channels [protocol.Channels]Route
	// Open counts the channels that have a route of their own.
	Open int
	Path protocol.Path
}

// Events is told what happens in a Mesh. Calls come from the mesh's goroutines
// with no lock of the mesh held, may call the mesh, and do not block.
type Events interface {
	// Receive gets every datagram that is not STUN, from any socket or the
	// tunnel, and checks it. The batch is valid during the call.
	Receive(batch []netio.Datagram)
	// Reached gives the peer's network: as soon as it is known well enough to
	// be matched, again when classification ends, and whenever it, its proofs or
	// its port mapping change.
	// moved is set when a public address is no longer the same.
	Reached(reach protocol.Reach, moved bool)
	// Primed follows Open, once the low-TTL packets are out.
	Primed(id protocol.SessionID)
	// Routed says that a link is open, or has found better routes.
	Routed(id protocol.SessionID, routes Routes)
	// Failed says that a link did not open. The mesh has forgotten it.
	Failed(id protocol.SessionID, reason error)
}
