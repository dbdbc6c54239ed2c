package integration

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"charms/integration/internal/meter"
	"charms/internal/simnet"
	"charms/peer"
)

var (
	seeds     = flag.Uint64("seeds", 4, "how many seeds TestChaos runs")
	firstSeed = flag.Uint64("first-seed", 1, "the first of them")
)

const (
	chaosDishes, chaosHosts = 3, 30
	// chaosFaults come about a second apart.
	chaosFaults = 16
	// chaosPacket is a size of video packet that no other datagram has.
	chaosPacket, chaosDatagram = 301, 301 + 60
	// longestCut is inside chaosLatency and the ten seconds that relayers hold,
	// so whoever comes back still has a path to every packet.
	longestCut, chaosLatency = 2500 * time.Millisecond, 4 * time.Second
)

// TestChaos runs the real server and peers under random faults. Every packet
// is heard by some dish that stays reachable, so no host may lose any.
//
// A seed fixes the faults and the losses, but not the order of goroutines.
func TestChaos(t *testing.T) {
	count := *seeds
	if testing.Short() {
		count = 1
	}
	for seed := *firstSeed; seed < *firstSeed+count; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			inWorld(t, seed, meter.Source{Rate: 8 * chaosPacket * 30, Size: chaosPacket}, func(w *world) {
				c := &chaos{world: w, rand: rand.New(rand.NewPCG(seed, 2))}
				c.run()
			})
		})
	}
}

type chaos struct {
	*world
	rand *rand.Rand
	// skyBusy is when the last fault that concerns the dishes is over and made
	// up for. Two of those at once could leave a packet with no path.
	skyBusy time.Time
	joined  int
	// crashed is when the server was last back from a crash.
	crashed time.Time
}

func (c *chaos) between(least, most time.Duration) time.Duration {
	return least + time.Duration(c.rand.Int64N(int64(most-least)))
}

func (c *chaos) site() simnet.SiteConfig {
	nats := []simnet.NAT{simnet.Open, simnet.FullCone, simnet.Restricted, simnet.PortRestricted, simnet.PortRestricted, simnet.LinuxRouter}
	site := simnet.SiteConfig{NAT: nats[c.rand.IntN(len(nats))], Link: simnet.Link{Delay: c.between(time.Millisecond, 25*time.Millisecond)}}
	if c.rand.IntN(3) == 0 {
		site.Link.Loss, site.Link.Jitter, site.Link.Duplicate = 0.04*c.rand.Float64(), c.between(0, 10*time.Millisecond), 0.05*c.rand.Float64()
	}
	return site
}

func (c *chaos) join() {
	c.joined++
	site, relays := c.site(), true
	if odd := []simnet.NAT{simnet.Symmetric, simnet.UDPBlocked}; c.rand.IntN(20) == 0 {
		site.NAT, relays = odd[c.rand.IntN(len(odd))], false
	}
	c.host(fmt.Sprint("room", c.joined), site, maxHosts(2+c.rand.IntN(4)), func(config *peer.Config) { config.NoRelay, config.Latency = !relays, chaosLatency })
}

func (c *chaos) pick(suits func(*worldNode) bool) *worldNode {
	nodes := c.living(suits)
	return nodes[c.rand.IntN(len(nodes))]
}

func isHost(n *worldNode) bool { return !n.isDish() }

func (c *chaos) run() {
	traffic := c.watchTraffic()
	c.broadcast()
	for i := range chaosDishes {
		c.relayer(fmt.Sprint("dish", i), c.site(), maxHosts(4+c.rand.IntN(3)), func(config *peer.Config) { config.Latency = chaosLatency })
	}
	for range chaosHosts {
		time.Sleep(c.between(0, 200*time.Millisecond))
		c.join()
	}
	time.Sleep(3 * time.Second)
	for range chaosFaults {
		c.fault()
		time.Sleep(c.between(100*time.Millisecond, 2*time.Second))
	}
	time.Sleep(9 * time.Second)

	hosts := c.living(isHost)
	for _, n := range c.nodes[chaosDishes:] {
		// A host that may need the last resort has no path while the server is down.
		excused := n.gone || n.config.NoRelay && !c.crashed.IsZero()
		if r := n.sink.Result(); r.Duplicated+r.Reordered+r.Corrupt > 0 || !excused && !r.Whole() {
			c.Errorf("%s: %v", n.name, r)
		}
		n.sink.Reset()
	}
	time.Sleep(time.Second)
	for _, n := range hosts {
		if r := n.sink.Result(); r.Received < 15 {
			c.Errorf("%s has stopped playing: %v", n.name, r)
		}
	}
	if mains := c.ask("SELECT DISTINCT host FROM v_sessions WHERE role = 'main' AND state = 'active' AND host LIKE 'room%'"); len(mains) < len(hosts) {
		c.Errorf("the views show a main for %d of %d hosts", len(mains), len(hosts))
	}
	traffic.check()
}

func (c *chaos) note(format string, args ...any) {
	c.logger("fault").Info(fmt.Sprintf(format, args...))
}

// later undoes a fault.
func (c *chaos) later(d time.Duration, undo func()) {
	c.jobs.Go(func() {
		time.Sleep(d)
		undo()
	})
}

func (c *chaos) fault() {
	host, d := c.pick(isHost), c.between(100*time.Millisecond, longestCut)
	switch site := host.machine.Site(); c.rand.IntN(12) {
	case 0, 1:
		c.join()
	case 2, 3:
		c.note("%s dies", host.name)
		c.kill(host)
	case 4:
		c.note("%s is stopped", host.name)
		c.retire(host)
	case 5:
		c.note("%s is unplugged for %v", host.name, d)
		site.Unplug(true)
		c.later(d, func() { site.Unplug(false) })
	case 6:
		other := c.pick(func(n *worldNode) bool { return n != host })
		if names := c.ask("SELECT relayer FROM v_sessions WHERE host = ? AND role = 'main'", host.name); len(names) > 0 {
			if mains := c.living(func(n *worldNode) bool { return n.name == names[0] }); len(mains) > 0 {
				other = mains[0]
			}
		}
		c.note("%s is cut off from %s for %v", host.name, other.name, 3*d)
		c.net.Partition(site, other.machine.Site(), true)
		c.later(3*d, func() { c.net.Partition(site, other.machine.Site(), false) })
	case 7:
		was := site.Link()
		bad := was
		bad.Loss, bad.Jitter, bad.Duplicate = 0.15, 20*time.Millisecond, 0.1
		if was.Loss < bad.Loss {
			c.note("%s has a bad link for %v", host.name, 2*d)
			site.SetLink(bad)
			c.later(2*d, func() { site.SetLink(was) })
		}
	case 8:
		c.note("the encoder restarts")
		c.broadcast()
	case 9:
		if time.Since(c.crashed) < 4*time.Second {
			return // a host that lost both its relayers must get a word in
		}
		c.note("the server crashes for %v", d)
		c.crashServer()
		time.Sleep(d)
		c.startServer()
		c.crashed = time.Now()
	default:
		c.skyFault(d)
	}
}

func (c *chaos) skyFault(d time.Duration) {
	dishes := c.living((*worldNode).isDish)
	if time.Now().Before(c.skyBusy) {
		return
	}
	c.skyBusy = time.Now().Add(2*d + 4*time.Second)
	dish := dishes[c.rand.IntN(len(dishes))]
	if len(dishes) == chaosDishes && c.rand.IntN(3) == 0 {
		c.note("%s dies", dish.name)
		c.kill(dish)
		return
	}
	share, weather := min(1, 1.5*c.rand.Float64()), rand.New(rand.NewPCG(c.rand.Uint64(), 3))
	c.note("%s loses %.2f to rain for %v", dish.name, share, 2*d)
	set := func(hears func() bool) {
		c.mu.Lock()
		defer c.mu.Unlock()
		dish.hears = hears
	}
	set(func() bool { return weather.Float64() >= share })
	c.later(2*d, func() { set(nil) })
}

// traffic judges loops and limits by the media on the wire, not by what the programs report.
type traffic struct {
	*world
	start time.Time
	mu    sync.Mutex
	// flows holds who sent video to whom, in each flowStep.
	flows []map[[2]netip.Addr]bool
}

const flowStep = 100 * time.Millisecond

func (w *world) watchTraffic() *traffic {
	t := &traffic{world: w, start: time.Now()}
	w.net.Tap(func(p *simnet.Packet) bool {
		if len(p.Data) == chaosDatagram {
			t.mu.Lock()
			defer t.mu.Unlock()
			step := int(time.Since(t.start) / flowStep)
			for len(t.flows) <= step {
				t.flows = append(t.flows, map[[2]netip.Addr]bool{})
			}
			t.flows[step][[2]netip.Addr{p.From.Addr(), p.To.Addr()}] = true
		}
		return true
	})
	return t
}

func (t *traffic) check() {
	t.net.Tap(nil)
	t.mu.Lock()
	defer t.mu.Unlock()
	byAddr := map[netip.Addr]*worldNode{}
	for _, n := range t.nodes {
		byAddr[n.machine.Site().PublicAddr()] = n
	}
	if len(t.flows) == 0 {
		t.Error("no media was seen on the wire")
	}
	for step := 2; step < len(t.flows); step++ {
		// A flow in three steps running lasted through the middle one, so all of these ran at once.
		feeds := map[*worldNode][]*worldNode{}
		for flow := range t.flows[step] {
			from, to := byAddr[flow[0]], byAddr[flow[1]]
			if from != nil && to != nil && isHost(to) && t.flows[step-1][flow] && t.flows[step-2][flow] {
				feeds[from] = append(feeds[from], to)
			}
		}
		for from, hosts := range feeds {
			if len(hosts) > from.config.MaxHosts || feedsItself(feeds, []*worldNode{from}) {
				t.Errorf("at %v, %s feeds %d hosts of its %d, or is in a loop", time.Duration(step)*flowStep, from.name, len(hosts), from.config.MaxHosts)
				return
			}
		}
	}
}

func feedsItself(feeds map[*worldNode][]*worldNode, path []*worldNode) bool {
	return slices.ContainsFunc(feeds[path[len(path)-1]], func(next *worldNode) bool {
		return slices.Contains(path, next) || feedsItself(feeds, append(path, next))
	})
}
