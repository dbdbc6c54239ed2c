package live

import (
	"net/netip"

	"charms/protocol"
)

// Contact is how a link to a node is opened.
type Contact struct {
	// Reach and Seen are as a Session gives them to the other end.
	Reach protocol.Reach
	Seen  netip.Addr
	// Relay is set while the node is willing and able to feed others.
	Relay bool
}
