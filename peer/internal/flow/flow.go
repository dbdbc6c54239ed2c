// Package flow is one stream at one node: its sources and relayers, its buffer,
// and its hosts.
//
//	             ┌──────── intake ────────┐               ┌──── fanout ────┐
//	source ────► │                        │               │ link.Sender ───┼─► host
//	relayer ───► │ link.Receiver ─► merge ┼─► buffer.Log ─┤ link.Sender ───┼─► host
//	relayer ───► │ link.Receiver ─►   ▲   │       │       └────────────────┘
//	             │       ▲── supply ──┘   │       └─► players
//	             └────────────────────────┘
//
// A Flow has no lock, timer or goroutine. Its owner hands it each event and the
// time, calls Step, and comes back at Next. So a simulation can drive a whole
// overlay from one goroutine.
package flow

import (
	"errors"
	"fmt"
	"time"

	"charms/internal/netio"
	"charms/internal/when"
	"charms/peer/internal/buffer"
	"charms/peer/internal/link"
	"charms/peer/internal/mesh"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// A Step that comes lateStep late shows that this machine stood still. Its
// sockets then get stallGrace to be read, before anyone is taken to be silent.
const lateStep, stallGrace = 8 * time.Millisecond, 45 * time.Millisecond

// Flow is one stream. It is not safe for concurrent use.
type Flow struct {
	name   protocol.StreamName
	began  time.Time
	env    *link.Env
	in     *intake
	out    fanout
	events events
	next   time.Time
}

// New returns the Flow of a stream that comes from relayers or, with source, from Write.
func New(node *link.Node, name protocol.StreamName, media protocol.Media, source bool, now time.Time) *Flow {
	env := link.NewEnv(node, media, newLog(media), now)
	env.Source, env.Rehearsal = source, name.IsRehearsal()
	f := &Flow{name: name, began: now, env: env, out: fanout{env: env}}
	f.in = newIntake(env, now)
	return f
}

func newLog(media protocol.Media) *buffer.Log {
	var rtp []bool
	for _, track := range media.Tracks {
		rtp = append(rtp, !track.Bare)
	}
	return buffer.New(rtp)
}

// Log returns the stream's buffer, for players to read.
func (f *Flow) Log() *buffer.Log { return f.env.Log }

// Media returns the stream's description.
func (f *Flow) Media() protocol.Media { return f.env.Media }

// Describe updates the formats. The tracks must stay as they are.
func (f *Flow) Describe(media protocol.Media) { f.env.Media = media }

// Identify says which node this is, so that it can see a loop.
func (f *Flow) Identify(self protocol.NodeID) { f.env.Self = self }

// Open adds a session. Its link waits for Route.
func (f *Flow) Open(session *protocol.Session) error {
	switch {
	case session.Fill && !f.env.Source:
		return errors.New("this node has no source of that stream")
	case session.Side == protocol.SideRelayer && session.Fill:
		return f.out.open(session, f.in.dish.heard)
	case session.Side == protocol.SideRelayer:
		return f.out.open(session, f.env.Log)
	case f.env.Source && !session.Fill:
		return errors.New("this node has its own source of that stream")
	case len(f.in.upstreams) >= maxUpstreams:
		return fmt.Errorf("this node has %d relayers already", maxUpstreams)
	}
	return f.in.open(session)
}

// Route opens a session's link or changes its routes, and reports whether it now takes another path.
func (f *Flow) Route(id protocol.SessionID, routes mesh.Routes, now time.Time) (moved bool) {
	if u := f.in.find(id); u != nil {
		return u.Route(routes, now)
	}
	s := f.out.touch(id)
	return s != nil && s.Route(routes, now)
}

// Assign gives one of this host's sessions another role.
func (f *Flow) Assign(id protocol.SessionID, role protocol.SessionRole) {
	if u := f.in.find(id); u != nil {
		f.in.supply.Assign(u.plan, role)
	}
}

// Order says which sessions are to be this host's mains, and reports whether that can be done.
func (f *Flow) Order(mains []protocol.MainShare) bool { return f.in.supply.Order(mains) }

// Close forgets a session, and returns the state that it had.
func (f *Flow) Close(id protocol.SessionID, now time.Time) (Link, bool) {
	state, ok := f.Link(id)
	f.in.close(id, now)
	f.out.close(id)
	return state, ok
}

// End says goodbye on every link, and reports each as Lost.
func (f *Flow) End(now time.Time) {
	for _, l := range f.Links() {
		f.hangUp(l.Session, "the node no longer has the stream", now)
	}
}

// Vacate tells the hosts to move to other relayers, or stops telling them. With
// all, also those are told for whom this node is only a backup.
func (f *Flow) Vacate(on, all bool) {
	f.env.Leaving = on
	if all {
		f.out.signal(&protocol.Leave{})
	}
}

// Write takes a source's packets.
func (f *Flow) Write(packets []stream.Heard, now time.Time) { f.in.write(packets, now) }

// Receive takes a datagram of a session, and ignores one that its key does not open.
func (f *Flow) Receive(id protocol.SessionID, d *netio.Datagram, now time.Time) {
	if u := f.in.find(id); u != nil {
		u.Receive(d, now)
	} else if s := f.out.touch(id); s != nil {
		s.Receive(d.Data, now)
	}
}

// Signalled takes a message of the Mail, once it has been read.
func (f *Flow) Signalled(id protocol.SessionID, body protocol.Body, now time.Time) {
	if _, closed := body.(*protocol.Close); closed {
		f.lose(id, "the other end closed the link", now)
	} else if u := f.in.find(id); u != nil {
		u.Signalled(body, now)
	} else if s := f.out.touch(id); s != nil {
		s.Signalled(body, now)
	}
}

// Sender returns the relayer's end of a session, or nil.
func (f *Flow) Sender(id protocol.SessionID) *link.Sender { return f.out.touch(id) }

// Step moves the stream on, after something has come or time has passed, and
// writes the datagrams that result.
func (f *Flow) Step(now time.Time) {
	if !f.next.IsZero() && now.Sub(f.next) > lateStep {
		f.env.Excused = now.Add(stallGrace)
	}
	silent := f.env.Log.Newest().IsZero()
	f.in.step(now)
	if silent && !f.env.Log.Newest().IsZero() {
		f.events.add(Flowing{f.name})
	}
	f.tellSupply(now)
	if f.in.trace() {
		f.out.tellStatus(now)
	}
	f.out.step(f.in.order(), now)
	f.next = when.Sooner(f.in.next, f.out.next())
	f.heedAlarms(now)
	f.env.Flush()
}

// Next returns when Step is next needed though nothing comes, or zero.
func (f *Flow) Next() time.Time { return f.next }

// TakeMail returns the signals that wait: those to be read and given to
// Signalled, and those to be written and given to their End. Step follows both.
func (f *Flow) TakeMail() link.Mail {
	mail := f.env.Mail
	f.env.Mail = link.Mail{}
	return mail
}

// TakeEvents returns what has happened since the last call.
func (f *Flow) TakeEvents() []Event {
	taken := f.events.list
	f.events.list = nil
	return taken
}
