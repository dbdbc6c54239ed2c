package simulation

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"charms/internal/replay"
	_ "charms/peer/relaytest"
	"charms/protocol"
)

const (
	// latency is the default of --latency.
	latency = time.Second
	// punchFor is how long a punch is tried, and reportEvery how often a node reports.
	punchFor    = 3 * time.Second
	reportEvery = 2 * time.Second
	// socketHolds bounds the datagrams that wait for a machine that stands still.
	socketHolds = 150
)

// node is a machine with a peer on it. It stands in for the peer's shell: the control connection, punches and timers.
type node struct {
	replay.Member
	w       *world
	profile protocol.Profile
	// up and down are its line to the internet. lag is how late its dish hears the sky, and rain what that misses.
	up, down line
	lag      time.Duration
	rain     float64
	missed   [tracks]int

	// peer is nil before it starts, and once it is dead.
	peer   replay.Peer
	tickAt time.Time
	links  map[protocol.SessionID]*node
	has    bool
	// conn numbers its control connection, so that messages on an old one are lost.
	conn   int
	online bool
	untold []protocol.Body

	// frozen is set while it stands still, and backlog holds what waits for it.
	frozen  bool
	backlog []func()
	thawed  time.Time

	player player
}

// line is one direction of a site's link.
type line struct {
	delay, jitter time.Duration
	loss          float64
	// rate is 0 for a line that never queues.
	rate     protocol.Rate
	busyTill time.Time
}

// pass returns how long a datagram takes, unless it is lost.
func (l *line) pass(w *world, size int) (time.Duration, bool) {
	const headers, longestQueue = 28, 300 * time.Millisecond
	takes := l.delay
	if l.rate > 0 {
		queued := max(l.busyTill.Sub(w.now), 0)
		if queued > longestQueue {
			return 0, false
		}
		queued += time.Duration(size+headers) * 8 * time.Second / time.Duration(l.rate)
		l.busyTill, takes = w.now.Add(queued), takes+queued
	}
	if l.jitter > 0 {
		takes += w.between(0, l.jitter)
	}
	return takes, l.loss == 0 || w.rand.Float64() >= l.loss
}

func (w *world) add(role protocol.NodeRole) *node {
	id := len(w.nodes) + 1
	n := &node{w: w, links: map[protocol.SessionID]*node{}, Member: replay.Member{
		ID: protocol.NodeID(id), Name: fmt.Sprint(role, id), Role: role,
		Features: []protocol.Feature{protocol.FeatureShares}, Addr: netip.AddrFrom4([4]byte{198, 18, 0, byte(id)}),
	}}
	n.up.delay = w.between(time.Millisecond, 25*time.Millisecond)
	n.down.delay = n.up.delay
	n.profile = protocol.Profile{Relay: true, Uplink: 100 * streamRate, UplinkFixed: true, RTT: 2 * n.up.delay, Reach: protocol.Reach{
		UDP: true, Mapping: protocol.EndpointIndependent, Filtering: protocol.EndpointIndependent,
		Endpoints: []protocol.Endpoint{{Addr: netip.AddrPortFrom(n.Addr, 4000), Public: true}},
	}}
	w.nodes = append(w.nodes, n)
	return n
}

func (n *node) isDish() bool { return n.Role == protocol.RoleRelayer }

func (n *node) start() {
	n.w.note("%s starts: uplink %v, at most %d hosts, loss %.3f, lag %v", n.Name, n.profile.Uplink, n.profile.MaxHosts, n.down.loss, n.lag)
	n.peer = replay.NewPeer(replay.PeerConfig{
		Node: n.ID, Stream: lecture, Media: media, Source: n.isDish(), Latency: latency, MaxHosts: n.profile.MaxHosts, Uplink: n.up.rate,
		Send: n.send, Tell: n.tell, Silent: n.silent, Play: n.play,
	}, n.w.now)
	n.connect()
	n.w.every(reportEvery, func() {
		n.do(func() {
			report := n.peer.Report(n.w.now)
			n.player.thinned = n.player.thinned || report.Thinning != ""
			n.tell(&protocol.Report{Streams: []protocol.StreamReport{report}})
		})
	})
}

// do runs a step on the machine, once that runs.
func (n *node) do(step func()) {
	switch {
	case n.peer == nil:
		return
	case n.frozen:
		n.backlog = append(n.backlog, step)
		return
	}
	step()
	if next := n.peer.Next(); !next.IsZero() && (n.tickAt.IsZero() || next.Before(n.tickAt)) {
		n.tickAt = next
		n.w.after(next.Sub(n.w.now), func() {
			if n.tickAt.Equal(next) {
				n.tickAt = time.Time{}
				n.do(func() { n.peer.Tick(n.w.now) })
			}
		})
	}
}

func (n *node) send(id protocol.SessionID, datagram []byte) {
	to := n.links[id]
	if takes, passes := n.up.pass(n.w, len(datagram)); passes && to != nil {
		datagram = slices.Clone(datagram)
		if more, passes := to.down.pass(n.w, len(datagram)); passes {
			n.w.after(takes+more, func() {
				if len(to.backlog) < socketHolds {
					to.do(func() { to.peer.Receive(datagram, n.w.now) })
				}
			})
		}
	}
}

// silent ends a link as the shell does: only if the server has answered during the silence.
func (n *node) silent(id protocol.SessionID, _ time.Time) {
	if n.online && n.w.now.Sub(n.thawed) > time.Second {
		n.w.after(0, func() { n.do(func() { n.peer.Lose(id, n.w.now) }) })
	}
}

func (n *node) connect() {
	if n.w.server == nil || n.online {
		return
	}
	n.conn, n.online = n.conn+1, true
	n.overControl(func() {
		n.w.server.Connect(n.ID, n.w.now)
		n.w.settle()
	})
	resume := &protocol.Resume{Sessions: n.peer.Sessions()}
	if n.isDish() || n.has {
		resume.Offers = []protocol.Offer{{Stream: lecture, Source: n.isDish(), Media: media, Rate: streamRate}}
	}
	if !n.isDish() {
		resume.Requests = []protocol.Request{{Stream: lecture}}
	}
	for _, body := range append([]protocol.Body{resume, new(n.profile)}, n.untold...) {
		n.tell(body)
	}
	n.untold = nil
}

func (n *node) hangUp() { n.conn, n.online = n.conn+1, false }

// overControl runs a step at the other end of the control connection, unless that ends first.
func (n *node) overControl(step func()) {
	conn := n.conn
	n.w.after(n.up.delay, func() {
		if n.conn == conn {
			step()
		}
	})
}

func (n *node) tell(body protocol.Body) {
	n.w.noteMessage(n.Name+" says", n, body)
	switch body.(type) {
	case *protocol.Offer:
		n.has = true
	case *protocol.Switched, *protocol.Shares:
		if !n.online {
			n.untold = append(n.untold, body)
		}
	}
	if n.online {
		n.overControl(func() {
			n.w.server.Handle(n.ID, body, n.w.now)
			n.w.settle()
		})
	}
}

// deliver takes a message from the server, or with nil a ping.
func (n *node) deliver(body protocol.Body) {
	n.overControl(func() { n.do(func() { n.receive(body) }) })
}

func (n *node) receive(body protocol.Body) {
	switch m := body.(type) {
	case nil:
		if n.online {
			n.overControl(func() {
				n.w.server.Alive(n.ID, n.w.now)
				n.w.settle()
			})
		}
		return
	case *protocol.Session:
		n.links[m.ID] = n.w.nodes[m.Peer-1]
		n.tell(&protocol.Primed{Session: m.ID})
	case *protocol.Punch:
		n.punch(m.Session, n.w.now.Add(punchFor))
	case *protocol.ProbePath:
		n.tell(&protocol.PathProbed{Session: m.Session, Available: m.Max})
	}
	n.w.noteMessage(n.Name+" is told", n, body)
	n.peer.Handle(body, n.w.now)
}

func (n *node) session(id protocol.SessionID) (protocol.SessionState, bool) {
	sessions := n.peer.Sessions()
	if i := slices.IndexFunc(sessions, func(s protocol.SessionState) bool { return s.Session == id }); i >= 0 {
		return sessions[i], true
	}
	return protocol.SessionState{}, false
}

// punch opens a link after two round trips in which the other end runs.
func (n *node) punch(id protocol.SessionID, until time.Time) {
	other := n.links[id]
	n.w.after(4*(n.up.delay+other.up.delay), func() {
		n.do(func() {
			switch state, held := n.session(id); {
			case !held:
			case other.peer != nil && !other.frozen:
				n.peer.Connect(id, n.w.now)
			case n.w.now.Before(until):
				n.punch(id, until)
			default:
				state.State, state.Reason = protocol.Failed, "no answer"
				n.peer.Handle(&protocol.Close{Session: id}, n.w.now)
				n.tell(&state)
			}
		})
	})
}

func (w *world) noteMessage(how string, n *node, body protocol.Body) {
	if w.trace == nil {
		return
	}
	link := func(id protocol.SessionID) string {
		if other := n.links[id]; other != nil {
			return fmt.Sprintf("%s/%02d", other.Name, id%100)
		}
		return "nobody"
	}
	switch m := body.(type) {
	case *protocol.Session:
		if m.Side == protocol.SideHost && !m.Fill {
			w.note("%s: open %s as %s, share %d", how, link(m.ID), m.Role, m.Share)
		}
	case *protocol.SessionState:
		if m.Side == protocol.SideHost || m.State != protocol.Active {
			w.note("%s: %s is %s %s", how, link(m.Session), m.State, m.Reason)
		}
	case *protocol.Assign:
		w.note("%s: make %s the %s", how, link(m.Session), m.Role)
	case *protocol.Close:
		w.note("%s: close %s, since %s", how, link(m.Session), m.Reason)
	case *protocol.Switched:
		w.note("%s: switched to %s, cause %s", how, link(m.To), m.Cause)
	case *protocol.Shares:
		var mains []string
		for _, main := range m.Mains {
			mains = append(mains, fmt.Sprint(link(main.Session), " ", main.Share))
		}
		w.note("%s: shares %q %s", how, mains, m.Cause)
	case *protocol.Waiting:
		w.note("%s: wait, since %s", how, m.Reason)
	case *protocol.Report:
		if r := m.Streams[0]; r.Health != protocol.Healthy {
			w.note("%s: %s %s", how, r.Health, r.Thinning)
		}
	}
}
