package overlay

import (
	"container/heap"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

// A world runs an Overlay against model peers, in time of its own.

const (
	lecture protocol.StreamName = "lecture"
	mega    protocol.Rate       = 1_000_000
	// latency is each way between a peer and the server.
	latency = 20 * time.Millisecond
)

var video = protocol.Media{Tracks: []protocol.Track{{Kind: "video", Formats: []protocol.Format{{PayloadType: 96, Encoding: "H264", ClockRate: 90000}}}}}

// tester is what testing.T and rapid.T have in common.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
}

type world struct {
	t    tester
	o    *Overlay
	now  time.Time
	rand *rand.ChaCha8
	todo todo
	// settleAt is when the overlay wants the time next.
	settleAt time.Time
	// unchecked leaves the invariants to the test, for a crowd.
	unchecked bool

	peers []*peer
	// broken holds the pairs whose punches fail, whatever the table says.
	broken  map[[2]*peer]bool
	tunnels map[protocol.SessionID]bool
	events  []live.Event
	// opened counts the sessions that were announced.
	opened int
	// skew is how far the wall clock is ahead.
	skew time.Duration
}

func newWorld(t tester) *world {
	w := &world{t: t, now: time.Date(2030, 1, 1, 9, 0, 0, 0, time.UTC), rand: rand.NewChaCha8([32]byte{}), broken: map[[2]*peer]bool{}}
	w.boot()
	return w
}

func (w *world) boot() {
	var members []live.Member
	for _, p := range w.peers {
		members = append(members, p.Member)
	}
	w.tunnels = map[protocol.SessionID]bool{}
	w.o = New(w.now, Config{
		UplinkShare: 0.8, PublicIPs: []netip.Addr{netip.MustParseAddr("203.0.113.1")},
		ProbeAddrs: []netip.AddrPort{netip.MustParseAddrPort("203.0.113.1:3478")}, MaxProbeRate: 100 * mega, ProbeSlots: 2,
		Rand: w.rand, Recorder: w, Wall: func(now time.Time) time.Time { return now.Add(w.skew) },
	}, members, w)
}

// restart replaces the server. Peers come back one after another, within the given time.
func (w *world) restart(within time.Duration) {
	w.boot()
	for _, p := range w.peers {
		p.conn, p.online = p.conn+1, false
		w.after(time.Duration(w.rand.Uint64()%uint64(within)), p.connect)
	}
}

type job struct {
	at    time.Time
	order int
	do    func()
}

type todo struct {
	jobs  []job
	added int
}

func (q *todo) Len() int      { return len(q.jobs) }
func (q *todo) Swap(i, j int) { q.jobs[i], q.jobs[j] = q.jobs[j], q.jobs[i] }
func (q *todo) Push(x any)    { q.jobs = append(q.jobs, x.(job)) }

func (q *todo) Less(i, j int) bool {
	a, b := q.jobs[i], q.jobs[j]
	return a.at.Before(b.at) || a.at.Equal(b.at) && a.order < b.order
}

func (q *todo) Pop() any {
	last := q.jobs[len(q.jobs)-1]
	q.jobs = q.jobs[:len(q.jobs)-1]
	return last
}

func (w *world) after(d time.Duration, do func()) {
	w.todo.added++
	heap.Push(&w.todo, job{w.now.Add(d), w.todo.added, do})
}

// run lets time pass.
func (w *world) run(d time.Duration) {
	w.t.Helper()
	end := w.now.Add(d)
	for spins := 0; ; {
		w.settleAt = w.o.Settle(w.now)
		if !w.unchecked {
			w.check()
		}
		next := w.settleAt
		if w.todo.Len() > 0 && !w.todo.jobs[0].at.After(next) {
			if next = w.todo.jobs[0].at; !next.After(end) {
				w.now, spins = next, 0
				heap.Pop(&w.todo).(job).do()
				continue
			}
		}
		if next.After(end) {
			w.now = end
			return
		}
		if spins++; next.After(w.now) {
			spins = 0
		} else if spins > 200 {
			w.t.Fatalf("the overlay never comes to rest")
		}
		w.now = next
	}
}

func (w *world) peer(id protocol.NodeID) *peer { return w.peers[id-1] }

func (w *world) Send(to protocol.NodeID, body protocol.Body) {
	p := w.peer(to)
	if !p.online {
		w.t.Fatalf("%T was sent to %s, which is not connected", body, p.Name)
	}
	w.checkOrder(body)
	p.deliver(func() { p.receive(body) })
}

func (w *world) Ping(id protocol.NodeID) {
	p := w.peer(id)
	p.deliver(func() { p.deliver(func() { w.o.Alive(w.now, id) }) })
}

func (w *world) Expel(id protocol.NodeID, _ *protocol.Error) {
	w.peer(id).online = false
	w.peer(id).unplug()
}

func (w *world) OpenTunnel(id protocol.SessionID, _, _ protocol.NodeID) { w.tunnels[id] = true }
func (w *world) CloseTunnel(id protocol.SessionID)                      { delete(w.tunnels, id) }
func (w *world) AdmitProbe(*protocol.MeasureGrant)                      {}

func (w *world) SessionOpened(live.Session)                   {}
func (w *world) SessionEnded(live.Session, time.Time, string) {}
func (w *world) Sample(live.Sample)                           {}
func (w *world) Measured(protocol.NodeID, protocol.Rate)      {}
func (w *world) Event(e live.Event)                           { w.events = append(w.events, e) }

func (w *world) count(kind live.EventKind) int {
	return len(slices.DeleteFunc(slices.Clone(w.events), func(e live.Event) bool { return e.Kind != kind }))
}

// checkOrder fails the test if a main is ordered from a relayer that has no room for it.
func (w *world) checkOrder(body protocol.Body) {
	var id protocol.SessionID
	switch m := body.(type) {
	case *protocol.Session:
		if m.Side == protocol.SideHost {
			w.opened++
		}
		if m.Role == protocol.Main {
			id = m.ID
		}
	case *protocol.Assign:
		id = m.Session
	}
	s := w.o.sessions[id]
	if s == nil {
		return
	}
	v := w.o.nodeView(s.relayer.node)
	if v.MaxHosts > 0 && v.Hosts > v.MaxHosts || !s.local && v.Load > v.Capacity {
		w.t.Fatalf("%s is given a main beyond its limits: %+v", v.Name, v)
	}
}

// check compares all that the overlay keeps up step by step with the same worked out afresh.
func (w *world) check() {
	w.t.Helper()
	sessions := 0
	for _, st := range w.o.streams {
		opening := 0
		for _, s := range st.seats.items {
			sessions += len(s.ups)
			if s.main == nil && s.next != nil {
				opening++
			}
			if problem := w.problemOf(s); problem != "" {
				w.t.Fatalf("%s: %s", s.node.Name, problem)
			}
		}
		if opening != st.opening {
			w.t.Fatalf("%d mains are opening, and %d are counted", opening, st.opening)
		}
		if s := findLoop(st.seats.items); s != nil {
			w.t.Fatalf("a loop runs through %s", s.node.Name)
		}
	}
	if sessions != len(w.o.sessions) {
		w.t.Fatalf("seats hold %d sessions of %d", sessions, len(w.o.sessions))
	}
	for id := range w.tunnels {
		if s := w.o.sessions[id]; s == nil || !s.tunnel {
			w.t.Fatalf("a tunnel is open without a session of the last resort")
		}
	}
}

func (w *world) problemOf(s *seat) string {
	var fed demand
	groups := map[protocol.NodeID]demand{}
	for _, down := range s.downs.items {
		c := down.promise()
		fed, groups[c.against] = fed.plus(c.fed), groups[c.against].plus(c.standby)
	}
	depth := unrooted
	if parent := s.parent(); s.source {
		depth = 0
	} else if parent != nil && parent.depth != unrooted {
		depth = parent.depth + 1
	}
	switch reserve := (&load{standby: groups}).reserveWithout(promise{}); {
	case fed != s.load.fed || reserve != s.load.reserve:
		return fmt.Sprintf("it feeds %v with a reserve of %v, and %+v is booked", fed, reserve, s.load)
	case depth != s.depth:
		return fmt.Sprintf("its depth is %d, not %d", depth, s.depth)
	case s.listed != s.listing(w.o.config.UplinkShare):
		return fmt.Sprintf("it is listed as %v, not as %v", s.listed, s.listing(w.o.config.UplinkShare))
	case len(s.ups) > maxUps:
		return "it has too many sessions"
	case s.main != nil && s.main.state != protocol.Active:
		return "its main is not open"
	case s.node.Revoked && len(s.ups)+s.downs.len() > 0:
		return "it is revoked, and has sessions"
	case w.o.nodes[s.node.ID] != s.node:
		return "its node is forgotten"
	}
	return ""
}

func findLoop(seats []*seat) *seat {
	done := map[*seat]bool{} // false while its descendants are visited
	var visit func(s *seat) bool
	visit = func(s *seat) bool {
		if finished, seen := done[s]; seen {
			return !finished
		}
		done[s] = false
		loops := slices.ContainsFunc(s.downs.items, func(down *session) bool { return !down.fill && visit(down.host) })
		done[s] = true
		return loops
	}
	if i := slices.IndexFunc(seats, visit); i >= 0 {
		return seats[i]
	}
	return nil
}

// expectTruth fails the test unless the picture shows the open sessions that living hosts hold.
func (w *world) expectTruth() {
	w.t.Helper()
	var held, shown []string
	for _, p := range w.peers {
		for _, l := range p.links {
			if l.Side == protocol.SideHost && l.open && !p.dead {
				held = append(held, fmt.Sprint(p.Name, l.PeerName, l == p.main))
			}
		}
	}
	for _, s := range w.o.Picture(w.now).Sessions {
		if s.State == protocol.Active && !w.peer(s.Host).dead {
			shown = append(shown, fmt.Sprint(s.HostName, s.RelayerName, s.Role == protocol.Main))
		}
	}
	slices.Sort(held)
	if slices.Sort(shown); !slices.Equal(held, shown) {
		w.t.Fatalf("hosts hold\n%v\nand the picture shows\n%v", held, shown)
	}
}

// expectQuiet fails the test if any session is opened in the given time.
func (w *world) expectQuiet(d time.Duration) {
	w.t.Helper()
	before := w.opened
	if w.run(d); w.opened != before {
		w.t.Fatalf("%d sessions were opened in an overlay that should be at rest", w.opened-before)
	}
}

func (w *world) expectParent(p, want *peer) {
	w.t.Helper()
	if got := p.parent(); got != want {
		w.t.Fatalf("%v is fed by %v, want %v; it was told %q", p, got, want, p.waiting)
	}
}
