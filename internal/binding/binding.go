// Package binding puts single STUN requests, from a socket that serves nothing else.
package binding

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"charms/internal/netio"
	"charms/nat"
)

// backlog holds the answers to a request that was repeated.
const backlog = 4

// Socket asks one server at a time.
type Socket struct {
	conn     netio.PacketConn
	arrivals chan netio.Datagram
	reader   sync.WaitGroup
}

// Answer is what a request has shown. It is zero if the server was silent.
type Answer struct {
	// Seen is the address from which the request came to the server.
	Seen netip.Addr
	RTT  time.Duration
}

// Open binds a free port on local, which may be the zero Addr.
func Open(network netio.Network, local netip.Addr) (*Socket, error) {
	conn, err := network.ListenUDP(netip.AddrPortFrom(local, 0), netio.Options{})
	if err != nil {
		return nil, err
	}
	s := &Socket{conn: conn, arrivals: make(chan netio.Datagram, backlog)}
	s.reader.Go(s.read)
	return s, nil
}

// Close closes the socket, and waits for its reader.
func (s *Socket) Close() {
	_ = s.conn.Close()
	s.reader.Wait()
}

func (s *Socket) read() {
	for batch, err := s.conn.ReadBatch(); err == nil; batch, err = s.conn.ReadBatch() {
		for _, d := range batch {
			select {
			case s.arrivals <- netio.Datagram{At: time.Now(), Addr: d.Addr, Data: slices.Clone(d.Data)}:
			default: // the request is repeated
			}
		}
	}
}

// Ask puts one request, which is repeated if it is lost. Expected is a guess at the round trip, or 0.
func (s *Socket) Ask(ctx context.Context, server netip.AddrPort, expected time.Duration) Answer {
	request := nat.NewClassifier(nat.ClassifierConfig{
		Server: server, Sockets: 1, AddressesOnly: true, RTT: expected,
		Send: func(p nat.Packet) { _ = s.conn.WriteBatch([]netio.Datagram{{Data: p.Data, Addr: p.To}}) }, // as good as lost
	})
	for next := request.Tick(time.Now()); !next.IsZero(); next = request.Tick(time.Now()) {
		select {
		case d := <-s.arrivals:
			request.Handle(d.At, 0, d.Addr, d.Data)
		case <-time.After(time.Until(next)):
		case <-ctx.Done():
			return Answer{}
		}
	}
	if found := request.Result(); found.Answered {
		return Answer{Seen: found.Mapped[0].Addr(), RTT: found.RTT}
	}
	return Answer{}
}
