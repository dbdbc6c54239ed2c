package relay

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/netio"
	"charms/internal/simnet"
	"charms/peer/internal/flow"
	"charms/peer/internal/mesh"
	"charms/peer/internal/sequence"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	lecture protocol.StreamName = "lecture"
	ms                          = time.Millisecond
)

var testMedia = protocol.Media{Tracks: []protocol.Track{
	{Kind: "video", Formats: []protocol.Format{{PayloadType: 96, Encoding: "X-TEST", ClockRate: 90000}}},
	{Kind: "audio", Formats: []protocol.Format{{PayloadType: 97, Encoding: "X-TEST", ClockRate: 48000}}},
}}

// rig joins engines on a simulated internet, and stands in for server and mesh.
type rig struct {
	*testing.T
	ctx     context.Context
	jobs    sync.WaitGroup
	net     *simnet.Internet
	media   protocol.Media
	ids     int
	dishes  []*testNode
	encoder encoder

	// mu guards the encoder, the dishes' fades, and what the nodes have seen.
	mu   sync.Mutex
	rand *rand.Rand
}

// inRig runs a test in virtual time.
func inRig(t *testing.T, seed uint64, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		r := &rig{T: t, ctx: ctx, net: simnet.New(seed), rand: rand.New(rand.NewPCG(seed, 1)), media: testMedia}
		defer r.jobs.Wait()
		defer cancel()
		test(r)
	})
}

type testNode struct {
	*Engine
	rig         *rig
	id          protocol.NodeID
	site        *simnet.Site
	socket      netio.PacketConn
	addr        netip.AddrPort
	publication *Publication
	tracks      []*sequence.Track
	fade        float64
	switches    []flow.Switched
	silences    int
}

func (r *rig) node(link simnet.Link, config Config) *testNode {
	r.ids++
	config.Latency = cmp.Or(config.Latency, time.Second)
	machine := r.net.Machine(simnet.SiteConfig{Link: link})
	n := &testNode{Engine: New(config), rig: r, id: protocol.NodeID(r.ids), site: machine.Site(), addr: netip.AddrPortFrom(machine.Addr(), 4000)}
	socket, err := machine.ListenUDP(n.addr, netio.Options{Buffer: 4 << 20})
	if err != nil {
		r.Fatal(err)
	}
	n.socket = socket
	n.Identify(n.id)
	context.AfterFunc(r.ctx, func() { _ = socket.Close() })
	r.jobs.Go(func() { n.Run(r.ctx) })
	r.jobs.Go(func() {
		for batch, err := socket.ReadBatch(); err == nil; batch, err = socket.ReadBatch() {
			n.Receive(batch)
		}
	})
	r.jobs.Go(func() {
		for r.ctx.Err() == nil {
			for _, event := range n.Events(r.ctx) {
				switch event := event.(type) {
				case flow.Switched:
					r.locked(func() { n.switches = append(n.switches, event) })
				case flow.Silent:
					r.locked(func() { n.silences++ })
				}
			}
		}
	})
	return n
}

func (r *rig) locked(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f()
}

func (r *rig) dish(config Config) *testNode {
	n := r.node(simnet.Link{}, config)
	var err error
	if n.publication, err = n.Publish(lecture, r.media); err != nil {
		r.Fatal(err)
	}
	for i, track := range r.media.Tracks {
		n.tracks = append(n.tracks, sequence.NewTrack(i, track))
	}
	r.locked(func() { r.dishes = append(r.dishes, n) })
	return n
}

func (n *testNode) fades(share float64) { n.rig.locked(func() { n.fade = share }) }

func (n *testNode) causes() (causes []protocol.Cause) {
	n.rig.locked(func() {
		for _, s := range n.switches {
			causes = append(causes, s.Cause)
		}
	})
	return causes
}

func (n *testNode) standing() Standing { return n.Standings()[0] }

func (n *testNode) load() int {
	hosts, _ := n.Load()
	return hosts
}

// link opens a session. One between two dishes is a fill.
func (r *rig) link(relayer, host *testNode, role protocol.SessionRole) protocol.SessionID {
	id := r.open(relayer, host, role, 0)
	r.punch(id, relayer, host)
	return id
}

func (r *rig) open(relayer, host *testNode, role protocol.SessionRole, room protocol.Share) protocol.SessionID {
	r.ids++
	id := protocol.SessionID(r.ids)
	down, up := protocol.Key(fmt.Sprintf("down%012d", id)), protocol.Key(fmt.Sprintf("up%014d", id))
	for _, end := range []struct {
		node, other *testNode
		session     protocol.Session
	}{
		{relayer, host, protocol.Session{Side: protocol.SideRelayer, SendKey: down, ReceiveKey: up}},
		{host, relayer, protocol.Session{Side: protocol.SideHost, SendKey: up, ReceiveKey: down}},
	} {
		s := end.session
		s.ID, s.Stream, s.Media, s.Role, s.Fill = id, lecture, r.media, role, host.publication != nil
		s.Peer, s.PeerName, s.Share = end.other.id, fmt.Sprint(end.other.id), room
		if err := end.node.Open(&s); err != nil {
			r.Fatal(err)
		}
	}
	return id
}

func (r *rig) punch(id protocol.SessionID, relayer, host *testNode) {
	for _, end := range []struct{ node, other *testNode }{{relayer, host}, {host, relayer}} {
		routes := mesh.Routes{Open: 1, Path: protocol.PathPublic}
		for i := range routes.Channels {
			routes.Channels[i] = mesh.Route{Writer: end.node.socket, Addr: end.other.addr}
		}
		end.node.Route(id, routes)
	}
}

// encoder makes numbered packets: video in 25 bursts a second, and 50 of sound.
type encoder struct {
	rate, size int
	// keyEvery is the pictures from one keyframe to the next.
	keyEvery int
	silent   bool
	// even sends only video, a packet every millisecond.
	even   bool
	ssrc   uint32
	epoch  uint32
	seq    [2]uint16
	number [2]uint64
}

// A packet holds its number and the time of sending at these offsets.
const numberAt, sentAt = 12, 20

func (e *encoder) packet(track, size int, ticks uint32, marker bool) []byte {
	be := binary.BigEndian
	p := make([]byte, size)
	if p[0], p[1] = 0x80, byte(96+track); marker {
		p[1] |= 0x80
	}
	be.PutUint16(p[2:], e.seq[track])
	be.PutUint32(p[4:], e.epoch+ticks)
	be.PutUint32(p[8:], e.ssrc+uint32(track))
	be.PutUint64(p[numberAt:], e.number[track])
	be.PutUint64(p[sentAt:], uint64(time.Now().UnixNano()))
	e.seq[track]++
	e.number[track]++
	return p
}

// broadcast sends to every dish until the test ends.
func (r *rig) broadcast(e encoder) {
	e.rate, e.size, e.seq = cmp.Or(e.rate, 2e6), cmp.Or(e.size, 1328), [2]uint16{65000, 65400}
	r.encoder = e
	spacing := 20 * ms
	if e.even {
		spacing = ms
	}
	r.jobs.Go(func() {
		owed := 0
		for step := 0; r.ctx.Err() == nil; step++ {
			r.locked(func() {
				e := &r.encoder
				if e.silent {
					return
				}
				if e.even {
					r.beam(0, [][]byte{e.packet(0, e.size, uint32(step*90), false)}, false)
					return
				}
				var video [][]byte
				if step%2 == 0 {
					for owed += e.rate / 8 / 25; owed >= e.size; owed -= e.size {
						video = append(video, e.packet(0, e.size, uint32(step*1800), owed < 2*e.size))
					}
				}
				r.beam(0, video, e.keyEvery > 0 && step%(2*e.keyEvery) == 0)
				r.beam(1, [][]byte{e.packet(1, 172, uint32(step*960), false)}, false)
			})
			time.Sleep(spacing)
		}
	})
}

func (r *rig) beam(track int, datagrams [][]byte, key bool) {
	for _, d := range r.dishes {
		heard := d.tracks[track].Expire(nil, time.Now())
		for _, datagram := range datagrams {
			if r.rand.Float64() >= d.fade {
				heard = d.tracks[track].Push(heard, datagram, time.Now())
			}
		}
		if key && len(heard) > 0 {
			heard[len(heard)-1].Key = true
		}
		d.publication.Write(heard)
	}
}

// viewer checks what a player would get.
type viewer struct {
	rig                     *rig
	first, next             [2]uint64
	last                    [2]time.Time
	received, lost, jumbled int
	delays                  [2][]time.Duration
	pause                   time.Duration
	// soonestDue and latestDue span how long after their sending packets were due.
	soonestDue, latestDue time.Duration
}

func (n *testNode) watch(start stream.Start) *viewer {
	r, reader := n.rig, n.Read(lecture, start)
	v := &viewer{rig: r}
	r.jobs.Go(func() {
		defer reader.Close()
		for packets, err := reader.Read(r.ctx); err == nil; packets, err = reader.Read(r.ctx) {
			r.locked(func() {
				for _, p := range packets {
					v.add(p, time.Now())
				}
			})
		}
	})
	return v
}

func (v *viewer) add(packet stream.Packet, now time.Time) {
	track, p := packet.Lane.Track(), packet.Data
	sent := time.Unix(0, int64(binary.BigEndian.Uint64(p[sentAt:])))
	if v.received == 0 {
		v.soonestDue, v.latestDue = packet.Due.Sub(sent), packet.Due.Sub(sent)
	}
	v.soonestDue, v.latestDue = min(v.soonestDue, packet.Due.Sub(sent)), max(v.latestDue, packet.Due.Sub(sent))
	number := binary.BigEndian.Uint64(p[numberAt:])
	switch {
	case v.next[track] == 0:
		v.first[track] = number
	case number < v.next[track]:
		v.jumbled++
		return
	default:
		v.lost += int(number - v.next[track])
		v.pause = max(v.pause, now.Sub(v.last[track]))
	}
	v.received++
	v.next[track], v.last[track] = number+1, now
	v.delays[track] = append(v.delays[track], now.Sub(sent))
}

// reset starts the counts afresh.
func (v *viewer) reset() {
	v.rig.locked(func() { v.received, v.lost, v.jumbled, v.pause, v.delays = 0, 0, 0, 0, [2][]time.Duration{} })
}

func (v *viewer) seen() (seen viewer) {
	v.rig.locked(func() { seen = *v })
	seen.pause = max(seen.pause, time.Since(seen.last[0]), time.Since(seen.last[1]))
	return seen
}

// delay returns a percentile of a track's delays.
func (v *viewer) delay(track, percent int) (d time.Duration) {
	v.rig.locked(func() {
		delays := slices.Sorted(slices.Values(v.delays[track]))
		d = delays[(len(delays)-1)*percent/100]
	})
	return d
}

// whole wants every packet, once, in order, and no longer pause than given.
func (v *viewer) whole(pause time.Duration) {
	v.rig.Helper()
	if s := v.seen(); s.received == 0 || s.lost+s.jumbled > 0 || s.pause > pause {
		v.rig.Errorf("%d received, %d lost, %d repeated or out of order, pause %v (at most %v)", s.received, s.lost, s.jumbled, s.pause, pause)
	}
}

// cost returns what a node sends in the given time, as a multiple of the stream.
func (n *testNode) cost(over time.Duration) float64 {
	before := n.site.Counters().Sent
	time.Sleep(over)
	return float64(n.site.Counters().Sent-before) * 8 / over.Seconds() / (float64(n.rig.encoder.rate) + 172*8*50)
}
