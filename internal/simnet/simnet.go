// Package simnet is a small IPv4 internet for tests. Each Machine is a
// netio.Network, so the real programs run on it unchanged.
//
//	Machine ─┐
//	         ├─ NAT ─ outer NAT ─ Link ─ core ─ Link ─ … other Sites
//	Machine ─┘
//
// It is made for testing/synctest: create the Internet inside the bubble. It
// has no goroutine and needs no closing. Loss, jitter and NAT ports follow the
// seed, though the order in which goroutines send does not. Every setting can
// be changed at any time, from any goroutine.
//
// pion's vnet has NATs too, but lacks TCP and hop limits, and its jitter hangs
// under synctest.
package simnet

import (
	"container/heap"
	"net/netip"
	"sync"
	"time"
)

// Internet joins sites.
type Internet struct {
	seed  uint64
	epoch time.Time

	// mu guards every site, machine and socket as well.
	mu         sync.Mutex
	sites      int
	addresses  uint32
	routes     map[netip.Addr]*Site
	partitions map[[2]*Site]bool
	stalled    []*stream // wait for a path to come back
	tap        func(*Packet) bool
	spare      []*packet

	events events
	serial uint64
	timer  *time.Timer
	alarm  time.Duration // what timer is set for; never if it is not
	firing bool
}

const never = time.Duration(1<<63 - 1)

// New returns an internet with no sites.
func New(seed uint64) *Internet {
	return &Internet{
		seed: seed, epoch: time.Now(), alarm: never,
		routes: map[netip.Addr]*Site{}, partitions: map[[2]*Site]bool{},
	}
}

// Packet is a UDP datagram in the core, with its public addresses.
type Packet struct {
	From, To netip.AddrPort
	Data     []byte
}

// Tap shows every datagram between sites to a function, one at a time. It may
// change the packet, return false to drop it, and call into this package, but
// must not block, and must copy the Data that it keeps. Nil removes the tap.
func (n *Internet) Tap(tap func(*Packet) (pass bool)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.tap = tap
}

// Inject puts a datagram into the core, past the tap. From may be any address.
func (n *Internet) Inject(p Packet) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.descend(n.newPacket(p.From, p.To, p.Data), n.now())
}

// Partition cuts or restores the path between two sites, in silence.
func (n *Internet) Partition(a, b *Site, cut bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if cut {
		n.partitions[[2]*Site{a, b}], n.partitions[[2]*Site{b, a}] = true, true
		return
	}
	delete(n.partitions, [2]*Site{a, b})
	delete(n.partitions, [2]*Site{b, a})
	n.resume()
}

// allocate returns a fresh public address, from the range kept for benchmarks.
func (n *Internet) allocate(s *Site) netip.Addr {
	i := n.addresses
	n.addresses++
	addr := netip.AddrFrom4([4]byte{198, byte(18 + i/250/256), byte(i / 250), byte(2 + i%250)})
	n.routes[addr] = s
	return addr
}

func (n *Internet) now() time.Duration { return time.Since(n.epoch) }

// An arriver is a packet or a stream that is due somewhere.
type arriver interface{ arrive(at time.Duration) }

type event struct {
	at     time.Duration
	serial uint64
	what   arriver
}

// events is a heap by time, and then by order of scheduling.
type events []event

func (e events) Len() int      { return len(e) }
func (e events) Swap(i, j int) { e[i], e[j] = e[j], e[i] }
func (e events) Less(i, j int) bool {
	return e[i].at < e[j].at || e[i].at == e[j].at && e[i].serial < e[j].serial
}

// Push and Pop pass no element, since boxing one would allocate: schedule
// appends it, and fire reads the top.
func (e *events) Push(any) {}
func (e *events) Pop() any {
	*e = (*e)[:len(*e)-1]
	return nil
}

func (n *Internet) schedule(at time.Duration, what arriver) {
	n.serial++
	n.events = append(n.events, event{at, n.serial, what})
	heap.Push(&n.events, nil)
	n.arm()
}

func (n *Internet) arm() {
	if n.firing || len(n.events) == 0 || n.events[0].at >= n.alarm {
		return
	}
	n.alarm = n.events[0].at
	if n.timer == nil {
		n.timer = time.AfterFunc(n.alarm-n.now(), n.fire)
		return
	}
	n.timer.Reset(n.alarm - n.now())
}

func (n *Internet) fire() {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.firing {
		return // another call is in the tap
	}
	n.firing = true
	for now := n.now(); len(n.events) > 0 && n.events[0].at <= now; {
		e := n.events[0]
		heap.Pop(&n.events)
		e.what.arrive(e.at)
	}
	n.firing, n.alarm = false, never
	n.arm()
}
