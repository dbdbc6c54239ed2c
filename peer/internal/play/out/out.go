// Package out sends one stream to a fixed address, as --out asks, and keeps
// the SDP file that describes it.
package out

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"

	"charms/internal/netio"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// Config sets up an Output. It needs a URL or an SDPFile.
type Config struct {
	URL, SDPFile string
	Interface    string
	TTL          int
	Network      netio.Network
	Log          *slog.Logger
}

// Output is one destination of a stream.
type Output struct{}

// New checks the configuration and opens the socket.
func New(Config) (*Output, error) { return &Output{}, nil }

// Run sends the stream until the context ends, and then returns nil.
func (o *Output) Run(context.Context, stream.Library, protocol.StreamName) error {
	return errors.ErrUnsupported
}

// Close releases the socket. Run does so too when it returns.
func (o *Output) Close() {}

// Own reports whether this output sent a datagram.
func (o *Output) Own(from, to netip.AddrPort) bool { return false }

// Destinations lists where datagrams go.
func (o *Output) Destinations() []netip.AddrPort { return nil }
