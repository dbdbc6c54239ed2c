package bwprobe

import (
	"maps"
	"slices"
	"sync"
	"time"
)

const (
	// A train is asked to end once queuedRun packets in a row have queued for
	// longer than queueLimit: enough to show the trend, and well short of what
	// a stream on the same path would suffer from.
	queueLimit = 30 * time.Millisecond
	queuedRun  = 3
	// maxTickets is far more turns than one server's link can carry at once.
	maxTickets = 1024
)

// Receiver answers one Sender at a time, in constant memory. The zero value is
// ready. It is not safe for concurrent use.
type Receiver struct {
	codec *codec

	run    uint32
	train  uint8
	origin time.Time     // makes the delay of the train's first arrival 0
	least  time.Duration // delay
	latest time.Duration // sending time
	queued int
	report report
	reply  [reportSize]byte
}

// Handle takes a packet and its time of arrival, which should be the kernel's.
// It returns nil or a reply, which is shorter than the packet and valid until
// the next call.
func (r *Receiver) Handle(packet []byte, at time.Time) []byte {
	if r.codec == nil {
		r.codec = newCodec(nil)
	}
	if len(packet) < minSize {
		return nil
	}
	h, ok := r.codec.open(packet)
	if !ok || h.kind != kindProbe && h.kind != kindQuery || h.run == r.run && h.train < r.train {
		return nil
	}
	if h.run != r.run || h.train != r.train {
		*r = Receiver{codec: r.codec, run: h.run, train: h.train}
	}
	if h.kind == kindQuery {
		h.kind = kindReport
		r.report.encode(r.reply[headerSize:])
		return r.codec.seal(r.reply[:], h)
	}
	if !r.record(h, at) {
		return nil
	}
	h.kind = kindEnough
	return r.codec.seal(r.reply[:headerSize], h)
}

// record counts a probe, and reports whether to ask for the train's end.
func (r *Receiver) record(h header, at time.Time) bool {
	if r.origin.IsZero() {
		r.origin = at.Add(-h.sent)
	}
	delay := at.Sub(r.origin) - h.sent
	g := &r.report.groups[h.group]
	if g.received == 0 || delay < g.delay {
		g.sent, g.delay = h.sent, delay
	}
	g.received++
	r.least, r.latest = min(r.least, delay), max(r.latest, h.sent)
	r.report.disorder = max(r.report.disorder, r.latest-h.sent)
	if delay-r.least < queueLimit+r.report.disorder {
		r.queued = 0
		return false
	}
	r.queued++
	// Again at 6, 12, 24 and so on, in case the request is lost.
	runs := r.queued / queuedRun
	return r.queued%queuedRun == 0 && runs&(runs-1) == 0
}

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

// Revoke ends a ticket early.
func (s *Server) Revoke(ticket []byte) {
	id := newCodec(ticket).id
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.turns, id)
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
