package mesh

import (
	"context"
	"crypto/rand"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"charms/internal/netio"
	"charms/internal/simnet"
	"charms/internal/witness"
	"charms/nat"
	"charms/protocol"
)

// world is a simulated internet with a STUN server, in which a test plays the
// overlay's server. It lives in a synctest bubble.
type world struct {
	*simnet.Internet
	t        *testing.T
	server   *simnet.Machine
	stun     netip.AddrPort
	sessions protocol.SessionID
}

var signer = witness.NewSigner([]byte("key"))

func newWorld(t *testing.T, seed uint64, addresses int) *world {
	w := &world{Internet: simnet.New(seed), t: t}
	w.server, w.stun = w.stunServer(addresses)
	return w
}

func (w *world) stunServer(addresses int) (*simnet.Machine, netip.AddrPort) {
	machine := w.Machine(simnet.SiteConfig{})
	other := machine.Addr()
	if addresses == 2 {
		other = machine.AddAddr()
	}
	server := nat.Server{Primary: netip.AddrPortFrom(machine.Addr(), 3478), Alternate: netip.AddrPortFrom(other, 3479)}
	conns := map[netip.AddrPort]netio.PacketConn{}
	for _, at := range server.Sockets() {
		conn, err := machine.ListenUDP(at, netio.Options{})
		if err != nil {
			w.t.Fatal(err)
		}
		conns[at] = conn
		w.t.Cleanup(func() { conn.Close() })
	}
	for at, conn := range conns {
		go func() {
			for {
				batch, err := conn.ReadBatch()
				if err != nil {
					return
				}
				for _, d := range batch {
					if call, to := witness.CallBack(d.Data, d.Addr.Addr()); call != nil {
						_ = conns[server.Sockets()[1]].WriteBatch([]netio.Datagram{{Data: call, Addr: to}})
					} else if reply, via := server.Answer(d.Data, d.Addr, at); reply != nil {
						reply = signer.Sign(d.Data, reply, d.Addr.Addr(), time.Now())
						_ = conns[via].WriteBatch([]netio.Datagram{{Data: reply, Addr: d.Addr}})
					}
				}
			}
		}()
	}
	return machine, server.Primary
}

// until waits in virtual time, and returns how long that took.
func (w *world) until(limit time.Duration, what string, condition func() bool) time.Duration {
	w.t.Helper()
	began := time.Now()
	for !condition() {
		if time.Since(began) > limit {
			w.t.Fatalf("no %s in %v", what, limit)
		}
		time.Sleep(10 * time.Millisecond)
	}
	return time.Since(began)
}

// node is a Mesh, and a record of its events.
type node struct {
	*Mesh
	site *simnet.Site

	mu       sync.Mutex
	reaches  []protocol.Reach
	moves    int
	links    map[protocol.SessionID]end
	received []string
}

type end struct {
	primed bool
	routes Routes
	failed error
}

func (n *node) record(change func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change()
}

func (n *node) update(id protocol.SessionID, change func(*end)) {
	n.record(func() {
		e := n.links[id]
		change(&e)
		n.links[id] = e
	})
}

func (n *node) Primed(id protocol.SessionID) { n.update(id, func(e *end) { e.primed = true }) }

func (n *node) Routed(id protocol.SessionID, routes Routes) {
	n.update(id, func(e *end) { e.routes = routes })
}

func (n *node) Failed(id protocol.SessionID, reason error) {
	n.update(id, func(e *end) { e.failed = reason })
}

func (n *node) Reached(reach protocol.Reach, moved bool) {
	n.record(func() {
		n.reaches = append(n.reaches, reach)
		if moved {
			n.moves++
		}
	})
}

func (n *node) Receive(batch []netio.Datagram) {
	n.record(func() {
		for _, d := range batch {
			n.received = append(n.received, string(d.Data))
		}
	})
}

func (n *node) end(id protocol.SessionID) (e end) {
	n.record(func() { e = n.links[id] })
	return e
}

func (n *node) counts() (reaches, moves int) {
	n.record(func() { reaches, moves = len(n.reaches), n.moves })
	return reaches, moves
}

func (n *node) got(text string) (ok bool) {
	n.record(func() { ok = slices.Contains(n.received, text) })
	return ok
}

// start runs a Mesh on a machine, and has it discover.
func (w *world) start(machine *simnet.Machine, cfg Config) *node {
	w.t.Helper()
	n := w.startOn(machine, cfg)
	n.site = machine.Site()
	return n
}

func (w *world) startOn(network netio.Network, cfg Config) *node {
	w.t.Helper()
	n := &node{links: map[protocol.SessionID]end{}}
	cfg.Network, cfg.Events = network, n
	var err error
	if n.Mesh, err = New(cfg); err != nil {
		w.t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- n.Run(ctx) }()
	w.t.Cleanup(func() {
		cancel()
		if err := <-done; err != nil {
			w.t.Error(err)
		}
	})
	n.Discover([]netip.AddrPort{w.stun}, 0)
	return n
}

// peer returns a classified node at a site of its own.
func (w *world) peer(kind simnet.NAT, link simnet.Link) *node {
	return classified(w.start(w.Machine(simnet.SiteConfig{NAT: kind, Link: link}), Config{}))
}

func classified(n *node) *node {
	<-n.Classified()
	return n
}

// open plays the server up to the Punch, which reaches the host 300 ms late.
// change may alter both Sessions.
func (w *world) open(relayer, host *node, change func(*protocol.Session)) protocol.SessionID {
	w.t.Helper()
	w.sessions++
	id, key := w.sessions, protocol.Key(rand.Text())
	tell := func(n, other *node, side protocol.Side) {
		s := &protocol.Session{ID: id, Side: side, CheckKey: key, Reach: other.Findings().Reach, Seen: other.site.PublicAddr()}
		if change != nil {
			change(s)
		}
		n.Open(s)
	}
	tell(relayer, host, protocol.SideRelayer)
	tell(host, relayer, protocol.SideHost)
	w.until(15*time.Second, "priming", func() bool { return relayer.end(id).primed && host.end(id).primed })
	time.Sleep(50 * time.Millisecond)
	relayer.Punch(id)
	time.AfterFunc(300*time.Millisecond, func() { host.Punch(id) })
	return id
}

func search(s *protocol.Session) { s.Search = true }

// await waits until both ends have this many channels on this path.
func (w *world) await(limit time.Duration, a, b *node, id protocol.SessionID, path protocol.Path, channels int) time.Duration {
	w.t.Helper()
	return w.until(limit, string(path)+" path", func() bool {
		for _, e := range []end{a.end(id), b.end(id)} {
			if e.failed != nil {
				w.t.Fatalf("the link failed: %v", e.failed)
			}
			if e.routes.Path != path || e.routes.Open < channels {
				return false
			}
		}
		return true
	})
}

// carries checks that every channel delivers both ways, in this many tries.
func (w *world) carries(a, b *node, id protocol.SessionID, tries int) {
	w.t.Helper()
	expected := map[string]*node{}
	for from, to := range map[*node]*node{a: b, b: a} {
		for _, route := range from.end(id).routes.Channels {
			text := "\x80" + rand.Text()
			expected[text] = to
			for range tries {
				_ = route.Writer.WriteBatch([]netio.Datagram{{Data: []byte(text), Addr: route.Addr}})
			}
		}
	}
	w.until(time.Second, "delivery on every channel", func() bool {
		for text, to := range expected {
			if !to.got(text) {
				return false
			}
		}
		return true
	})
}

// near gives a 40 ms round trip between two sites.
var near = simnet.Link{Delay: 10 * time.Millisecond}
