// Package overlay decides who feeds whom. It is a state machine: it takes
// events and the time, hands messages to an Output, and touches no socket or
// clock. Nothing in it is safe for concurrent use.
//
// A node has a seat in each stream that it offers or asks for, and a session
// joins two seats. Events only record facts and mark seats as due; Settle then
// reviews each due seat, and all decisions are taken there.
//
//	Connect, Handle, Disconnect … ─► facts ─► due seats
//	                                             │ Settle
//	   a dish: fills ◄───────────────────────────┤
//	   a host: main ─► backup ─► probes, moves ◄─┘
package overlay

import (
	"container/heap"
	"io"
	"net/netip"
	"time"

	"golang.org/x/time/rate"

	"charms/internal/clock"
	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/live"
)

// Config sets up an Overlay.
type Config struct {
	// UplinkShare is the part of a node's uplink that its hosts may take.
	UplinkShare float64
	// PublicIPs stand in for the address of a node on the server's own machine.
	PublicIPs []netip.Addr
	// ProbeAddrs are those of the server's own bandwidth server.
	ProbeAddrs   []netip.AddrPort
	MaxProbeRate protocol.Rate
	ProbeSlots   int
	// Rand gives keys and session IDs, and must not fail.
	Rand     io.Reader
	Recorder live.Recorder
	// Wall tells what the wall clock shows at a given time. If nil, that time itself does.
	Wall func(now time.Time) time.Time
}

// Output carries out decisions. Its methods neither block nor call the Overlay.
type Output interface {
	// Send is called only for connected nodes, and keeps nothing of the body.
	Send(to protocol.NodeID, body protocol.Body)
	// Ping asks for a call of Alive once the node shows life.
	Ping(node protocol.NodeID)
	// Expel tells a node why, and ends its control connection. No Disconnect need follow.
	Expel(node protocol.NodeID, why *protocol.Error)
	// OpenTunnel lets the two nodes exchange a session's datagrams, until CloseTunnel.
	OpenTunnel(session protocol.SessionID, a, b protocol.NodeID)
	CloseTunnel(session protocol.SessionID)
	// AdmitProbe has the server's own bandwidth server honour a grant.
	AdmitProbe(grant *protocol.MeasureGrant)
}

const (
	// reviewsPerSettle bounds how long one call of Settle keeps events waiting.
	reviewsPerSettle = 500
	// One node adds eventBurst events to the history, and then one every eventEvery.
	eventBurst = 100
	eventEvery = 5 * time.Second
)

// Overlay is the server's picture of nodes, streams and sessions.
type Overlay struct {
	config Config
	out    Output

	started, now time.Time
	// settling is when the picture that is rebuilt from Resumes counts as whole.
	settling time.Time
	version  uint64

	members     map[protocol.NodeID]live.Member
	nodes       map[protocol.NodeID]*node
	streams     map[protocol.StreamName]*stream
	sessions    map[protocol.SessionID]*session
	lastResorts set[*node]
	// claimants are the nodes that have shelved claims.
	claimants set[*node]
	endings   map[protocol.StreamName]*ending
	// eventLimits outlast connections, and hold at most one for each member.
	eventLimits map[protocol.NodeID]*rate.Limiter

	due agenda
	// stirred holds the streams that have gained room, or have other work put off.
	stirred set[*stream]
	// serial numbers whatever needs a fresh number; marked is that of the last walk of the graph.
	serial, marked uint64

	meters   meters
	bookings []*booking
	// scheduleAt is when the bookings are next looked at.
	scheduleAt time.Time
	clock      clock.Watch
}

// New returns an Overlay in which no node is connected. The members are all
// the nodes that have ever joined.
func New(now time.Time, config Config, members []live.Member, out Output) *Overlay {
	o := &Overlay{
		config: config, out: out, started: now, now: now,
		members:  make(map[protocol.NodeID]live.Member, len(members)),
		nodes:    map[protocol.NodeID]*node{},
		streams:  map[protocol.StreamName]*stream{},
		sessions: map[protocol.SessionID]*session{},
		endings:  map[protocol.StreamName]*ending{},

		eventLimits: map[protocol.NodeID]*rate.Limiter{},
	}
	for _, member := range members {
		o.members[member.ID] = member
	}
	return o
}

// Settle takes the decisions that are due, and returns when to call it next.
// It must also be called after every event.
func (o *Overlay) Settle(now time.Time) time.Time {
	o.now = now
	if !now.Before(o.scheduleAt) {
		o.runSchedule()
	}
	next := when.Sooner(o.scheduleAt, o.grantTurns())
	for i := len(o.stirred.items) - 1; i >= 0; i-- {
		if st := o.stirred.items[i]; !now.Before(st.serveAt) {
			o.stirred.remove(st)
			o.serve(st)
		}
	}
	for range reviewsPerSettle {
		if len(o.due) == 0 || o.due[0].due.After(now) {
			break
		}
		o.version++
		o.review(heap.Pop(&o.due).(*seat))
	}
	if len(o.due) > 0 {
		next = when.Sooner(next, o.due[0].due)
	}
	for _, st := range o.stirred.items {
		next = when.Sooner(next, when.Later(now, st.serveAt))
	}
	return next
}

// Version changes whenever the Picture may have.
func (o *Overlay) Version() uint64 { return o.version }

// begin opens the handling of an event.
func (o *Overlay) begin(now time.Time) {
	o.now = now
	o.version++
}

// review takes every decision about one seat.
func (o *Overlay) review(h *seat) {
	o.expireSessions(h)
	o.stepSwap(h)
	o.releaseLastResort(h)
	if o.dropIfIdle(h) {
		return
	}
	switch n := h.node; {
	case !n.ready || n.suspect || n.leaving:
		// It is reviewed again when that changes.
	case h.stream.ended != "":
		if h.wants() {
			o.wait(h, h.stream.ended)
		}
	case h.source:
		o.settleRate(h.stream)
		o.placeFills(h)
	case h.wants():
		o.placeMain(h)
		o.placeBackup(h)
		o.improve(h)
	}
}

// touch has a seat reviewed by the next Settle.
func (o *Overlay) touch(s *seat) { o.wake(s, o.now) }

// wake has a seat reviewed no later than at the given time.
func (o *Overlay) wake(s *seat, at time.Time) {
	switch {
	case s.gone:
	case s.slot == 0:
		s.due, s.turn = at, o.next()
		heap.Push(&o.due, s)
	case at.Before(s.due):
		s.due, s.turn = at, o.next()
		heap.Fix(&o.due, s.slot-1)
	}
}

// reached reports whether a time has come and, if not, wakes the seat then.
func (o *Overlay) reached(s *seat, at time.Time) bool {
	if o.now.Before(at) {
		o.wake(s, at)
		return false
	}
	return true
}

func (o *Overlay) next() uint64 {
	o.serial++
	return o.serial
}

// spread lengthens a wait by up to a quarter, differently for each node, so
// that a crowd that came together does not stay in step.
func spread(n *node, d time.Duration) time.Duration {
	return d + d/4*time.Duration(uint64(n.ID)*37%64)/64
}

func (o *Overlay) send(n *node, body protocol.Body) {
	if n.online {
		o.out.Send(n.ID, body)
	}
}

func (o *Overlay) record(n *node, event live.Event) {
	event.At = o.now
	if n != nil {
		if o.eventLimits[n.ID] == nil {
			o.eventLimits[n.ID] = rate.NewLimiter(rate.Every(eventEvery), eventBurst)
		}
		if !o.eventLimits[n.ID].AllowN(o.now, 1) {
			return
		}
		event.Node, event.Name = n.ID, n.Name
	}
	o.config.Recorder.Event(event)
}
