// Package overlay decides who feeds whom. It is a state machine: it takes
// events and the time, hands messages to an Output, and touches no socket or
// clock. Nothing in it is safe for concurrent use.
//
// Events only record facts in the graph and mark seats as due. Settle then
// reviews each due seat, asks the planner for changes, and has them carried out.
//
//	Connect, Handle … ─► air, session, leaves ─► graph ◄─ plan
//	                            ▲                          │ Settle
//	                            └───────── Change ─────────┘
package overlay

import (
	"io"
	"net/netip"
	"time"

	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/overlay/air"
	"charms/server/internal/overlay/graph"
	"charms/server/internal/overlay/leaves"
	"charms/server/internal/overlay/picture"
	"charms/server/internal/overlay/plan"
	"charms/server/internal/overlay/post"
	"charms/server/internal/overlay/probes"
	"charms/server/internal/overlay/session"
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

// Output carries out decisions.
type Output = post.Output

// Overlay is the way in to the server's picture of nodes, streams and sessions.
type Overlay struct {
	g       *graph.Graph
	roster  *roster
	matcher *matcher
	seats   *air.Seats
	leaves  *leaves.Leaves
	queue   *probes.Queue

	wall func(now time.Time) time.Time
	// scheduleAt is when the programme is next looked at.
	scheduleAt time.Time
	version    uint64
}

// New returns an Overlay in which no node is connected. The members are all
// the nodes that have ever joined.
func New(now time.Time, config Config, members []live.Member, out Output) *Overlay {
	byID := make(map[protocol.NodeID]live.Member, len(members))
	for _, member := range members {
		byID[member.ID] = member
	}
	g, post := graph.New(now, config.UplinkShare), post.New(out, config.Recorder, config.Rand)
	keeper := session.NewKeeper(g, post)
	queue := probes.NewQueue(probes.Config{Addrs: config.ProbeAddrs, MaxRate: config.MaxProbeRate, Slots: config.ProbeSlots}, post)
	m := &matcher{g: g, post: post, keeper: keeper, adopter: session.NewAdopter(keeper, byID), planner: plan.New(g), paths: probes.NewPaths(g, post, queue)}
	m.seats = air.New(g, post, keeper, m.forget)
	m.leaves = leaves.New(g, post, keeper, m.seats, m.planner)
	o := &Overlay{g: g, matcher: m, seats: m.seats, leaves: m.leaves, queue: queue, wall: config.Wall}
	o.roster = &roster{
		g: g, post: post, keeper: keeper, adopter: m.adopter, seats: m.seats, queue: queue, paths: m.paths,
		members: byID, publicIPs: config.PublicIPs, started: now,
	}
	if o.wall == nil {
		o.wall = func(now time.Time) time.Time { return now.Round(0) }
	}
	return o
}

// Settle takes the decisions that are due, and returns when to call it next.
// It must also be called after every event.
func (o *Overlay) Settle(now time.Time) time.Time {
	if o.g.Now = now; !now.Before(o.scheduleAt) {
		o.version++
		o.seats.Endings.DropLapsed(now)
		o.scheduleAt = o.seats.Programme.Run(now, o.wall(now), o.seats)
	}
	next, worked := o.matcher.run()
	if worked {
		o.version++
	}
	return when.Sooner(when.Sooner(next, o.scheduleAt), o.queue.Run(now))
}

// at opens the handling of an event.
func (o *Overlay) at(now time.Time) *Overlay {
	o.g.Now = now
	o.version++
	return o
}

// Version changes whenever the Picture may have.
func (o *Overlay) Version() uint64 { return o.version }

// Picture returns the overlay as plain data, which nothing changes afterwards.
func (o *Overlay) Picture(now time.Time) *live.Picture {
	o.g.Now = now
	p, browsers := picture.Of(o.g), o.leaves.Placed()
	p.Version, p.Endings = o.version, o.seats.Endings.Standing(now)
	for i := range p.Streams {
		p.Streams[i].Browsers = browsers[p.Streams[i].Name]
	}
	return p
}

// Check returns the first broken invariant. It is slow, and meant for tests and simulations.
func (o *Overlay) Check() error {
	if o.matcher.refused != nil {
		return o.matcher.refused
	}
	return o.g.Check()
}

// Connect begins a node's control connection, in place of any that it had.
func (o *Overlay) Connect(now time.Time, a Arrival) { o.at(now).roster.connect(a) }

// Disconnect ends a node's control connection. Its open sessions stay, since
// media does not need the server, until their other ends report them lost.
func (o *Overlay) Disconnect(now time.Time, id protocol.NodeID, reason string) {
	o.at(now).roster.disconnect(id, reason)
}

// Handle takes in a message from a connected node. What the node may not say
// is refused or ignored, and never touches another's sessions.
func (o *Overlay) Handle(now time.Time, from protocol.NodeID, body protocol.Body) {
	o.at(now).roster.handle(from, body)
}

// Alive says that a node has answered a Ping.
func (o *Overlay) Alive(now time.Time, id protocol.NodeID) { o.Handle(now, id, nil) }

// Member returns what is known of a node that has joined.
func (o *Overlay) Member(id protocol.NodeID) live.Member { return o.roster.members[id] }

// NodeChanged takes in what an admin has done to a node.
func (o *Overlay) NodeChanged(now time.Time, member live.Member) { o.at(now).roster.change(member) }

// ScheduleChanged replaces the programme by the events that have not ended.
func (o *Overlay) ScheduleChanged(now time.Time, events []live.Booking) {
	o.scheduleAt = o.at(now).seats.Programme.Replace(now, o.wall(now), events, o.seats)
}

// RestoreEndings takes over the endings of the server that led before. Call it before any node connects.
func (o *Overlay) RestoreEndings(endings []live.Ending) {
	for _, e := range endings {
		o.seats.Endings.Add(e, o.g.Now.Add(live.EndingLasts))
	}
}

// EndStream tears a stream's sessions down and holds it off the air, as
// live.Overlay describes. It reports whether the stream was known.
func (o *Overlay) EndStream(now time.Time, name protocol.StreamName) bool {
	return o.at(now).seats.TakeOffAir(name, "an admin has ended the stream")
}

// ResumeStream lets an ended stream back on the air, and reports whether it was ended.
func (o *Overlay) ResumeStream(now time.Time, name protocol.StreamName) bool {
	return o.at(now).seats.PutOnAir(name)
}

// Leaves returns the browsers, for one event.
func (o *Overlay) Leaves(now time.Time) *leaves.Leaves { return o.at(now).leaves }
