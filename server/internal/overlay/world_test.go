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
	"charms/server/internal/overlay/graph"
)

// A world runs an Overlay against model peers, in time of its own.

const (
	lecture protocol.StreamName = "lecture"
	mega    protocol.Rate       = 1_000_000
	// latency is each way between a peer and the server.
	latency = 20 * time.Millisecond
)

var serverAddr = netip.MustParseAddr("203.0.113.1")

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
	// trace prints why each session ends.
	trace bool

	peers []*peer
	// broken holds the pairs whose punches fail, whatever the table says.
	broken  map[[2]*peer]bool
	tunnels map[protocol.SessionID]bool
	events  []live.Event
	placed  map[live.LeafID]live.Placement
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
	w.tunnels, w.placed = map[protocol.SessionID]bool{}, map[live.LeafID]live.Placement{}
	w.o = New(w.now, Config{
		UplinkShare: 0.8, PublicIPs: []netip.Addr{serverAddr},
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
	w.checkOrder(to, body)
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

func (w *world) Place(id live.LeafID, at live.Placement) { w.placed[id] = at }

func (w *world) SessionOpened(live.Session)              {}
func (w *world) Sample(live.Sample)                      {}
func (w *world) Measured(protocol.NodeID, protocol.Rate) {}
func (w *world) Event(e live.Event)                      { w.events = append(w.events, e) }

func (w *world) SessionEnded(s live.Session, _ time.Time, reason string) {
	if w.trace {
		fmt.Println(w.now.Format("04:05.000"), s.RelayerName, "to", s.HostName, s.Role, "ends:", reason)
	}
}

func (w *world) count(kind live.EventKind) int {
	return len(slices.DeleteFunc(slices.Clone(w.events), func(e live.Event) bool { return e.Kind != kind }))
}

// checkOrder fails the test if a main is ordered from a relayer that has no room for it.
func (w *world) checkOrder(to protocol.NodeID, body protocol.Body) {
	var ids []protocol.SessionID
	switch m := body.(type) {
	case *protocol.Session:
		if m.Side == protocol.SideHost {
			w.opened++
		}
		if m.Role == protocol.Main {
			ids = append(ids, m.ID)
		}
	case *protocol.Assign:
		if m.Role == protocol.Main {
			ids = append(ids, m.Session)
		}
	case *protocol.Shares:
		for _, main := range m.Mains {
			ids = append(ids, main.Session)
		}
	}
	for _, id := range ids {
		s := w.o.matcher.keeper.Find(w.o.g.Node(to), id)
		n, share := s.Relayer.Node, s.Host.Order().Of(s)
		if len(ids) > 1 && !s.Relayer.Splits(s.Host) && share != s.Host.Mains().Of(s) {
			w.t.Fatalf("%s is to send %s a share, which one of them does not know", n.Name, s.Host.Node.Name)
		}
		load, limit := n.Load(), n.Profile.MaxHosts
		if share > s.Host.Mains().Of(s) && (limit > 0 && load.Hosts > limit || !s.Route.Local && load.Browsers == 0 && load.Rate > n.Budget()) {
			w.t.Fatalf("%s is given a main beyond its limits: %+v", n.Name, load)
		}
	}
}

// check holds the overlay to its invariants.
func (w *world) check() {
	w.t.Helper()
	if err := w.o.Check(); err != nil {
		w.t.Fatalf("%v", err)
	}
	for id := range w.tunnels {
		if s := w.session(id); s == nil || !s.Tunnel() {
			w.t.Fatalf("a tunnel is open without a session of the last resort")
		}
	}
}

// sessions lists all that the graph holds.
func (w *world) sessions() (all []*graph.Session) {
	for _, st := range w.o.g.Streams() {
		for _, s := range st.Seats.Items() {
			all = append(all, s.Ups()...)
		}
	}
	return all
}

func (w *world) session(id protocol.SessionID) *graph.Session {
	for _, s := range w.sessions() {
		if s.ID == id {
			return s
		}
	}
	return nil
}

func (w *world) seat(p *peer) *graph.Seat { return w.o.g.Node(p.ID).Seat(lecture) }

// expectTruth fails the test unless the picture shows the open sessions that living hosts hold.
func (w *world) expectTruth() {
	w.t.Helper()
	var held, shown []string
	for _, p := range w.peers {
		for _, l := range p.links {
			if l.Side == protocol.SideHost && l.open && !p.dead {
				held = append(held, fmt.Sprint(p.Name, l.PeerName, p.shareOf(l)))
			}
		}
	}
	for _, s := range w.o.Picture(w.now).Sessions {
		if s.State == protocol.Active && !w.peer(s.Host).dead {
			shown = append(shown, fmt.Sprint(s.HostName, s.RelayerName, s.Share))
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
