package overlay

import (
	"container/heap"
	"slices"
	"time"

	"charms/protocol"
)

const (
	// maxSeats is the most streams that one node may offer and ask for.
	maxSeats = 64
	// maxUps bounds a seat's sessions as a host: a main, its successor, a
	// backup, its successor, a candidate, and one whose relayer is offline.
	maxUps = 6
	// unrooted is the depth of a seat that no chain of mains joins to a dish.
	unrooted = -1
)

// seat is one node's part in one stream.
type seat struct {
	node   *node
	stream *stream
	gone   bool

	// source is set for a dish, whose media and rate follow.
	source bool
	media  protocol.Media
	rate   protocol.Rate
	// carried is set for a dish that had sessions when the server started.
	carried bool
	// offered is set once the node has said that it has the stream.
	offered   bool
	offeredAt time.Time
	requested bool
	// subscribed is set while the last resort is needed, and idleSince once it feeds nobody.
	subscribed bool
	idleSince  time.Time

	// ups are its sessions as the host, and downs those as the relayer.
	ups   []*session
	downs set[*session]
	// main is open and playing; next is to take its place.
	main, next *session
	// lostMain names the relayer of a main that ended, until the host says what it did then.
	lostMain string

	// depth is the number of mains between it and a dish; depthSince is when
	// that, or its having a main, last changed.
	depth      int
	depthSince time.Time
	// below and onPath hold the serial of the last walk of the graph that came by.
	below, onPath uint64

	load   load
	listed listing

	report protocol.StreamReport
	// troubleFrom and troubleTo are the first and last of a run of reports that say Degraded or Silent.
	troubleFrom, troubleTo time.Time

	// waitingSince is set while it asks for the stream and has no main.
	waitingSince time.Time
	reason       string
	// movedAt and moves space out the moves that are not forced.
	movedAt time.Time
	moves   int
	// backupRetry and mainRetry space out searches that found nothing.
	backupRetry, mainRetry retry
	trial                  trial

	// due, turn and slot are its place in the agenda; slot is 0 outside it.
	due  time.Time
	turn uint64
	slot int
}

// retry is a growing wait between searches.
type retry struct {
	at    time.Time
	tries int
}

// paced stretches the time between searches that can wait, so that beyond
// 2,000 seats a stream makes no more of them a second.
func (s *seat) paced(d time.Duration) time.Duration {
	return spread(s.node, d*time.Duration(1+s.stream.seats.len()/2000))
}

// putOff waits 1, 2, 4 and then 8 s.
func (o *Overlay) putOff(h *seat, r *retry) {
	r.at = o.now.Add(h.paced(time.Second << min(r.tries, 3)))
	r.tries++
	o.wake(h, r.at)
}

// seatOf returns a node's seat in a stream, which it makes if need be. It is
// nil for a node that has too many.
func (o *Overlay) seatOf(n *node, name protocol.StreamName) *seat {
	if s := n.seat(name); s != nil {
		return s
	}
	if len(n.seats) >= maxSeats {
		return nil
	}
	st := o.streams[name]
	if st == nil {
		st = &stream{name: name}
		if e := o.endings[name]; e != nil && !e.lapsed(o.now) {
			st.ended = e.Reason
		}
		o.streams[name] = st
	}
	s := &seat{node: n, stream: st, depth: unrooted, depthSince: o.now}
	n.seats = append(n.seats, s)
	st.seats.add(s)
	o.touch(s)
	return s
}

// vacate ends all that a seat does. The seat goes at its next review.
func (o *Overlay) vacate(s *seat, reason string) {
	s.requested, s.subscribed, s.offered = false, false, false
	o.closeAll(s, reason)
	o.dropSource(s)
	o.stopWaiting(s)
	o.refresh(s.node)
	o.touch(s)
}

func (o *Overlay) closeAll(s *seat, reason string) {
	for _, link := range slices.Concat(s.downs.items, s.ups) {
		o.close(link, reason)
	}
}

// dropIfIdle removes a seat that has nothing left to do, and reports whether it did.
func (o *Overlay) dropIfIdle(s *seat) bool {
	n, st := s.node, s.stream
	if len(s.ups) > 0 || s.downs.len() > 0 || n.online && (s.source || s.wants()) {
		return false
	}
	o.vacate(s, "")
	s.gone = true
	if s.slot != 0 {
		heap.Remove(&o.due, s.slot-1)
	}
	n.seats = slices.DeleteFunc(n.seats, func(other *seat) bool { return other == s })
	st.seats.remove(s)
	if st.seats.len() == 0 {
		delete(o.streams, st.name)
	}
	o.forgetIfIdle(n)
	return true
}

func (s *seat) wants() bool {
	if s.node.isLastResort() {
		return s.subscribed
	}
	return s.requested && !s.source
}

// has reports whether others can be placed under the seat. Before a stream's
// first packet an open main is enough, so that a whole tree can be punched.
func (s *seat) has() bool {
	return s.source || s.main != nil && (s.offered || !s.stream.sounding)
}

// hears reports whether a dish receives anything.
func (s *seat) hears() bool { return s.rate > 0 && s.report.Health != protocol.Silent }

// feed returns the session that the host plays, or is about to.
func (s *seat) feed() *session {
	if s.main != nil {
		return s.main
	}
	return s.next
}

// linkedTo reports whether the seat has an open link from a relayer.
func (s *seat) linkedTo(r *seat) bool {
	up := s.upFrom(r)
	return up != nil && up.state == protocol.Active
}

// upFrom returns the seat's session with a relayer, or nil.
func (s *seat) upFrom(r *seat) *session {
	for _, up := range s.ups {
		if up.relayer == r {
			return up
		}
	}
	return nil
}
