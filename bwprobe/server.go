package bwprobe

import (
	"maps"
	"slices"
	"sync"
	"time"
)

// maxTickets is far more turns than one server's link can carry at once.
const maxTickets = 1024

// Server answers the Senders whose tickets it has admitted, and nobody else.
// The zero value is ready. It is safe for concurrent use.
type Server struct {
	mu    sync.Mutex
	turns map[ticketID]*turn
}

type turn struct {
	receiver Receiver
	until    time.Time
}

// Admit accepts a ticket, a random secret, until the given time. An empty one
// is ignored. When the table is full, the ticket that ends first gives way.
func (s *Server) Admit(ticket []byte, until time.Time) {
	if len(ticket) == 0 {
		return
	}
	c := newCodec(ticket)
	s.mu.Lock()
	defer s.mu.Unlock()
	if t := s.turns[c.id]; t != nil {
		t.until = until
		return
	}
	if s.turns == nil {
		s.turns = map[ticketID]*turn{}
	}
	if len(s.turns) >= maxTickets {
		first := slices.MinFunc(slices.Collect(maps.Values(s.turns)), func(a, b *turn) int { return a.until.Compare(b.until) })
		delete(s.turns, first.receiver.codec.id)
	}
	s.turns[c.id] = &turn{receiver: Receiver{codec: c}, until: until}
}

// Handle is like Receiver.Handle, but the reply is the caller's to keep.
func (s *Server) Handle(packet []byte, at time.Time) []byte {
	if len(packet) < headerSize {
		return nil
	}
	id := ticketID(packet[1:])
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.turns[id]
	if t == nil {
		return nil
	}
	if at.After(t.until) {
		delete(s.turns, id)
		return nil
	}
	return slices.Clone(t.receiver.Handle(packet, at))
}
