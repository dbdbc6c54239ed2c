package simulation

import (
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"charms/protocol"
)

var (
	seeds     = flag.Uint64("seeds", 40, "how many seeds TestSeeds runs")
	firstSeed = flag.Uint64("first-seed", 1, "the first of them")
	tracing   = flag.Bool("trace", false, "print each run's faults and messages")
)

// TestSeeds holds in every run that no packet comes twice or out of order, that
// none is lost where the overlay had a way to bring it, and that all play again in the end.
func TestSeeds(t *testing.T) {
	count := *seeds
	if testing.Short() {
		count = min(count, 8)
	}
	var shared, thinned int
	for seed := *firstSeed; seed < *firstSeed+count; seed++ {
		s := play(seed)
		if len(s.problems) > 0 {
			t.Errorf("seed %d (%s): %s", seed, s.kind, s.problems[0])
		}
		if s.shared {
			shared++
		}
		if slices.ContainsFunc(s.nodes, func(n *node) bool { return n.player.thinned }) {
			thinned++
		}
	}
	t.Logf("of %d seeds, %d had shares and %d thinning", count, shared, thinned)
	if count >= 40 && (shared == 0 || thinned == 0) {
		t.Error("the seeds do not cover shares and thinning")
	}
}

// Each of these seeds meets a case that about one run in a thousand does.
func TestRareSeeds(t *testing.T) {
	for _, seed := range []uint64{128, 829, 849, 891, 918, 1077, 1148, 1379, 1601, 1719, 1877, 1977, 2185, 2925, 5097, 6575, 6835, 7575, 7945, 9589} {
		if s := play(seed); len(s.problems) > 0 {
			t.Errorf("seed %d (%s): %s", seed, s.kind, s.problems[0])
		}
	}
}

func TestASeedReplays(t *testing.T) {
	for seed := range uint64(len(kinds)) {
		if first, second := play(seed), play(seed); first.digest != second.digest || first.digest == 0 {
			t.Errorf("seed %d (%s) played other packets, or at other times, the second time", seed, first.kind)
		}
	}
}

// kinds are the kinds of run, which the seeds take in turn.
var kinds = []struct {
	name string
	run  func(*scenario)
	// thin says that no host can upload a whole copy, and no dish two.
	thin bool
}{
	{"one fault at a time", (*scenario).single, false},
	{"one fault at a time, with shares", (*scenario).single, true},
	{"a death without the server", (*scenario).outage, false},
	{"a death without the server, with shares", (*scenario).outage, true},
	{"many faults at once", (*scenario).storm, false},
	{"many faults at once, with shares", (*scenario).storm, true},
	{"a narrow downlink", (*scenario).narrow, false},
	{"a narrow downlink, with shares", (*scenario).narrow, true},
	{"main and backup fail, and another comes late", (*scenario).latecomer, false},
	{"main and backup fail, and another comes late", (*scenario).latecomer, false},
}

type scenario struct {
	*world
	kind    string
	encoder encoder
	// late is a host with room to spare, which has not been started.
	late *node
	// shared is set if some host had several mains.
	shared bool
}

func play(seed uint64) *scenario {
	kind := kinds[seed%uint64(len(kinds))]
	s := &scenario{world: newWorld(seed), kind: kind.name}
	if *tracing {
		s.trace = func(line string) { fmt.Println(line) }
	}
	s.build(kind.thin)
	kind.run(s)
	return s
}

// build starts two or three dishes and a few hosts. Their uplinks, or their limits, make them feed each other.
func (s *scenario) build(thin bool) {
	apart, dishes, hosts := s.oneIn(2), 2+s.rand.IntN(2), 3+s.rand.IntN(3)
	if thin {
		dishes, hosts = 3, 4+s.rand.IntN(2) // enough is left after the death of any one
	}
	for i := range dishes + hosts {
		role, copies := protocol.RoleHost, 0.7+0.25*s.rand.Float64()
		if i < dishes {
			role, copies = protocol.RoleRelayer, 1.5+0.45*s.rand.Float64()
		}
		n := s.add(role)
		if n.profile.MaxHosts = 2 + s.rand.IntN(2); thin {
			// At so few packets, a link's beats and headers weigh far more than the server allows for.
			n.profile.MaxHosts, n.profile.Uplink = 0, protocol.Rate(copies*float64(streamRate)*1.35)
			n.up.rate = 2 * n.profile.Uplink
		}
		if n.isDish() && apart {
			n.lag = s.between(0, 800*time.Millisecond)
		}
		if s.oneIn(4) {
			n.down.loss, n.down.jitter = 0.03*s.rand.Float64(), s.between(0, 10*time.Millisecond)
			n.up.loss = n.down.loss
		}
		if n.isDish() {
			s.after(0, n.start)
		} else {
			s.after(s.between(time.Second, 2*time.Second), n.start)
		}
	}
	s.late = s.add(protocol.RoleHost)
	s.startServer()
	s.broadcast(&s.encoder)
	s.run(4 * time.Second)
	s.shared = slices.ContainsFunc(s.living(isHost), func(n *node) bool { return len(n.upstreams(protocol.Main)) > 1 })
}

// upstreams lists a host's open sessions in a role.
func (n *node) upstreams(role protocol.SessionRole) []protocol.SessionState {
	return slices.DeleteFunc(n.peer.Sessions(), func(s protocol.SessionState) bool {
		return s.Side != protocol.SideHost || s.Role != role || s.State != protocol.Active
	})
}

func (s *scenario) living(suits func(*node) bool) []*node {
	return slices.DeleteFunc(slices.Clone(s.nodes), func(n *node) bool { return n.peer == nil || !suits(n) })
}

func isHost(n *node) bool { return !n.isDish() }

// pick returns a living node that runs, and more likely one that feeds others.
func (s *scenario) pick() *node {
	nodes := s.living(func(n *node) bool { return !n.frozen })
	for _, h := range s.living(isHost) {
		for _, main := range h.upstreams(protocol.Main) {
			if r := s.nodes[main.Peer-1]; r.peer != nil && !r.frozen {
				nodes = append(nodes, r)
			}
		}
	}
	return nodes[s.rand.IntN(len(nodes))]
}

// kill ends a node. The server finds out at once, or, if it was unplugged, much later.
func (s *scenario) kill(n *node) {
	s.note("FAULT: %s dies", n.Name)
	server, noticed := s.server, time.Duration(s.rand.IntN(2))*15*time.Second
	n.peer, n.backlog = nil, nil
	n.hangUp()
	s.after(noticed+n.up.delay, func() {
		if s.server == server && server != nil {
			server.Disconnect(n.ID, s.now)
			s.settle()
		}
	})
}

// stall has a machine stand still. Afterwards its timers may fire before it reads its sockets, or after.
func (s *scenario) stall(n *node, d time.Duration) {
	s.note("FAULT: %s stands still for %v", n.Name, d)
	n.frozen = true
	timersFirst := s.oneIn(2)
	s.after(d, func() {
		s.note("%s runs again", n.Name)
		backlog := n.backlog
		if n.frozen, n.backlog, n.thawed = false, nil, s.now; timersFirst {
			n.do(func() { n.peer.Tick(s.now) })
		}
		for _, step := range backlog {
			n.do(step)
		}
	})
}

func (s *scenario) lossy(n *node, d time.Duration) {
	s.note("FAULT: %s loses a tenth of its datagrams for %v", n.Name, d)
	was := n.down.loss
	n.down.loss = 0.1
	s.after(d, func() { n.down.loss = min(n.down.loss, was) })
}

func (s *scenario) rainOn(n *node, d time.Duration) {
	n.rain = min(1.5*s.rand.Float64(), 1)
	s.note("FAULT: rain takes %.2f at %s for %v", n.rain, n.Name, d)
	s.after(d, func() { n.rain = 0 })
}

func (s *scenario) fault(longestStall time.Duration) (lasts time.Duration) {
	n, dishes, d := s.pick(), s.living((*node).isDish), s.between(300*time.Millisecond, 3*time.Second)
	switch s.rand.IntN(8) {
	case 0, 1:
		if n.isDish() && len(dishes) > 2 || !n.isDish() && len(s.living(isHost)) > 2 {
			s.kill(n)
		}
		return time.Second
	case 2, 3, 4:
		stalls := slices.DeleteFunc([]int{300, 600, 1500, 3000, 6000, 13000}, func(ms int) bool { return time.Duration(ms)*time.Millisecond > longestStall })
		d = time.Duration(stalls[s.rand.IntN(len(stalls))]) * time.Millisecond
		s.stall(n, d)
	case 5:
		s.lossy(n, d)
	case 6:
		s.rainOn(dishes[s.rand.IntN(len(dishes))], d)
	default:
		s.note("FAULT: the encoder restarts")
		s.encoder.restarted = s.encoder.pictures
		return 0
	}
	return d
}

// single has faults follow each other, with time to mend between them. No loss is due.
func (s *scenario) single() {
	for range 2 {
		s.run(s.fault(3*time.Second) + s.between(2500*time.Millisecond, 3*time.Second))
	}
	s.expectAllPlay(time.Second) // a host pauses when it goes back to a dish that hears the sky later
}

// outage kills a node while the server is down. No loss is due if each of its hosts has a backup.
func (s *scenario) outage() {
	s.stopServer()
	s.run(s.between(0, time.Second))
	victim, covered := s.pick(), true
	for _, h := range s.living(isHost) {
		if slices.ContainsFunc(h.upstreams(protocol.Main), func(main protocol.SessionState) bool { return main.Peer == victim.ID }) {
			covered = covered && len(h.upstreams(protocol.Backup))+len(h.upstreams(protocol.Main)) > 1
		}
	}
	s.excuseAll(!covered)
	s.kill(victim)
	s.run(s.between(2*time.Second, 3*time.Second))
	s.startServer()
	s.run(2500 * time.Millisecond)
	s.expectAllPlay(10 * time.Second)
}

// latecomer takes a host's main and its backups at once, while a relayer
// appears that lacks what the host has missed. Others still hold that, so no loss is due.
func (s *scenario) latecomer() {
	hosts := s.living(isHost)
	h := hosts[s.rand.IntN(len(hosts))]
	s.after(s.between(0, 2*time.Second), s.late.start)
	s.run(500 * time.Millisecond)
	runs := func(n *node) bool { return n.isDish() && !n.frozen }
	for _, up := range slices.Concat(h.upstreams(protocol.Main), h.upstreams(protocol.Backup)) {
		switch r := s.nodes[up.Peer-1]; {
		case r.isDish() && len(s.living(runs)) == 1:
		case up.Role == protocol.Main || s.oneIn(2):
			s.kill(r)
		default:
			s.stall(r, 6*time.Second)
		}
	}
	s.run(6 * time.Second)
	s.expectAllPlay(5 * time.Second)
}

// storm has faults overlap, with stalls that outlast every buffer. Loss is then due.
func (s *scenario) storm() {
	s.excuseAll(true)
	over := s.now
	for range 6 {
		if s.server != nil && s.oneIn(8) {
			s.stopServer()
			s.after(s.between(500*time.Millisecond, 3*time.Second), s.startServer)
		}
		if len(s.living(func(n *node) bool { return !n.frozen })) > 2 {
			if end := s.now.Add(s.fault(13 * time.Second)); end.After(over) {
				over = end
			}
		}
		s.run(s.between(100*time.Millisecond, time.Second))
	}
	s.run(max(over.Sub(s.now), 0))
	s.expectAllPlay(15 * time.Second)
}

// narrow chokes one host's downlink for a while. It is thinned, and what it feeds may lose until it has moved.
func (s *scenario) narrow() {
	hosts := s.living(isHost)
	n := hosts[s.rand.IntN(len(hosts))]
	for _, h := range hosts {
		h.player.mayLose = h == n || h.below(n)
	}
	n.down.rate = protocol.Rate((0.4 + 0.4*s.rand.Float64()) * float64(streamRate))
	s.note("FAULT: the downlink of %s carries %v", n.Name, n.down.rate)
	for end := s.now.Add(10 * time.Second); !n.player.thinned && s.now.Before(end); {
		s.run(time.Second)
	}
	if s.run(s.between(0, 3*time.Second)); !n.player.thinned {
		s.fail("%s is not thinned after 10 s", n.Name)
	}
	s.note("the downlink of %s recovers", n.Name)
	n.down.rate = 0
	s.expectAllPlay(15 * time.Second)
}

// below reports whether a host could get any of the stream through another node.
func (n *node) below(top *node) bool {
	return slices.ContainsFunc(slices.Concat(n.upstreams(protocol.Main), n.upstreams(protocol.Backup)), func(up protocol.SessionState) bool {
		r := n.w.nodes[up.Peer-1]
		return r == top || !r.isDish() && r.below(top)
	})
}

func (s *scenario) excuseAll(excused bool) {
	for _, n := range s.nodes {
		n.player.mayLose = excused
	}
}

// expectAllPlay waits for a second in which every host plays nearly a second's packets, none missing.
func (s *scenario) expectAllPlay(within time.Duration) {
	const packets = (packetsPerPicture + 1) * int(time.Second/pictureEvery)
	for end := s.now.Add(within); ; {
		hosts, before := s.living(isHost), map[*node]player{}
		for _, h := range hosts {
			before[h] = h.player
		}
		s.run(time.Second)
		i := slices.IndexFunc(hosts, func(h *node) bool {
			was, is := before[h], h.player
			return is.played-was.played < packets/2 || is.played-was.played != int(is.last[video]-was.last[video]+is.last[audio]-was.last[audio])
		})
		if i < 0 {
			return
		}
		if s.now.After(end) {
			s.fail("%s does not play the whole stream in the end", hosts[i].Name)
			return
		}
	}
}
