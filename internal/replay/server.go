package replay

import (
	"io"
	"net/netip"
	"time"

	"charms/protocol"
)

// NewServer returns a Server that starts at now. Importing charms/server/matchtest sets it.
var NewServer func(config ServerConfig, now time.Time) Server

// Server is a server's matching, without sockets, locks or clock.
type Server interface {
	// Connect and Disconnect begin and end a node's control connection.
	Connect(node protocol.NodeID, now time.Time)
	Disconnect(node protocol.NodeID, now time.Time)
	// Handle takes a node's message, and Alive its answer to a Ping.
	Handle(from protocol.NodeID, body protocol.Body, now time.Time)
	Alive(node protocol.NodeID, now time.Time)
	// Settle takes the decisions that are due. Call it after each of the above, and at the time that it returns.
	Settle(now time.Time) time.Time
	// Check returns the first invariant that does not hold.
	Check() error
}

// ServerConfig sets up a Server. None of its functions may call the Server.
type ServerConfig struct {
	// Members are all nodes that may connect.
	Members     []Member
	UplinkShare float64
	// Rand gives keys and session IDs.
	Rand io.Reader

	Send func(to protocol.NodeID, body protocol.Body)
	Ping func(node protocol.NodeID)
}

// Member is a node that has joined.
type Member struct {
	ID       protocol.NodeID
	Name     string
	Role     protocol.NodeRole
	Features []protocol.Feature
	Addr     netip.Addr
}
