package overlay

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"charms/internal/testenv/property"
	"charms/protocol"
	"charms/server/internal/overlay/plan"
)

// The world checks the invariants after every event: no loop, no main beyond a
// limit, and every count and list true.
func TestRandomHistoriesEndInOrder(t *testing.T) {
	property.Check(t, func(t *rapid.T) {
		w := newWorld(t)
		w.lastResort()
		w.dish(drawOptions(t)...)
		for range rapid.IntRange(5, 60).Draw(t, "steps") {
			mishap(t, w)
			w.run(rapid.SampledFrom([]time.Duration{0, latency, 100 * time.Millisecond, time.Second, 5 * time.Second}).Draw(t, "pause"))
		}

		// With room for all at a dish that all can reach, every host must come to play, and stay put.
		clear(w.broken)
		w.dish(fullCone, uplink(1000*mega))
		for _, p := range w.peers {
			if !p.online {
				p.connect()
			}
			p.report(protocol.Healthy)
		}
		w.run(6 * time.Minute)
		for _, p := range w.peers {
			if p.wants && !p.dead && !p.playing() {
				t.Fatalf("%v does not play, and was told %q", p, p.waiting)
			}
		}
		w.expectTruth()
		w.expectQuiet(3 * time.Minute)

		for _, p := range w.peers {
			p.kill()
		}
		w.unchecked = true
		if w.run(time.Hour); len(w.o.g.Nodes())+len(w.o.g.Streams())+len(w.tunnels) > 0 || !w.o.g.Due.Next().IsZero() {
			t.Fatalf("%d nodes, %d streams and %d sessions are left over", len(w.o.g.Nodes()), len(w.o.g.Streams()), len(w.sessions()))
		}
	})
}

// Whatever one node says, the others keep their stream and the invariants hold.
func TestALiarHarmsNobodyElse(t *testing.T) {
	property.Check(t, func(t *rapid.T) {
		w := newWorld(t)
		w.lastResort()
		w.dish()
		w.dish()
		room := w.joined(noRelay)
		liar := w.add(rapid.SampledFrom([]protocol.NodeRole{protocol.RoleHost, protocol.RoleRelayer}).Draw(t, "role"), rtt(time.Second), shares)
		if w.run(time.Second); rapid.Bool().Draw(t, "restart") {
			w.restart(3 * time.Second)
		}
		main := room.main
		for range 30 {
			liar.say(drawLie(t, w, liar))
			w.run(200 * time.Millisecond)
		}
		if w.run(10 * time.Second); room.main != main || !room.playing() {
			t.Fatalf("the host's main was changed")
		}
	})
}

// drawLie may name any session that the server knows. One that it has yet to
// learn of after a restart is protected by its random ID alone.
func drawLie(t *rapid.T, w *world, liar *peer) protocol.Body {
	ids := []protocol.SessionID{-1, 0, 1, 2}
	for _, p := range w.peers {
		for _, l := range p.links {
			if p == liar || w.session(l.ID) != nil {
				ids = append(ids, l.ID)
			}
		}
	}
	id := rapid.SampledFrom(ids)
	state := rapid.Custom(func(t *rapid.T) protocol.SessionState {
		return protocol.SessionState{
			Session: id.Draw(t, "id"), Stream: lecture, Peer: protocol.NodeID(rapid.IntRange(0, 6).Draw(t, "peer")), Fill: rapid.Bool().Draw(t, "fill"),
			Side:  rapid.SampledFrom([]protocol.Side{protocol.SideHost, protocol.SideRelayer, ""}).Draw(t, "side"),
			Role:  rapid.SampledFrom([]protocol.SessionRole{protocol.Main, protocol.Backup, ""}).Draw(t, "role"),
			State: rapid.SampledFrom([]protocol.LinkState{protocol.Active, protocol.Active, protocol.Lost, protocol.Punching}).Draw(t, "state"),
		}
	})
	switch rapid.IntRange(0, 8).Draw(t, "lie") {
	case 0:
		return new(state.Draw(t, "claim"))
	case 1:
		return &protocol.Switched{From: id.Draw(t, "from"), To: id.Draw(t, "to"), Cause: protocol.CauseSilence}
	case 2:
		return &protocol.PathProbed{Session: id.Draw(t, "id"), Available: protocol.Rate(rapid.Int64().Draw(t, "rate"))}
	case 3:
		return &protocol.Profile{Relay: true, MaxHosts: rapid.Int().Draw(t, "limit"), Uplink: protocol.Rate(rapid.Int64().Draw(t, "uplink")), RTT: time.Second}
	case 4:
		return &protocol.Release{Stream: lecture}
	case 6:
		main := rapid.Custom(func(t *rapid.T) protocol.MainShare {
			return protocol.MainShare{Session: id.Draw(t, "id"), Share: protocol.Share(rapid.SampledFrom([]int{0, 1, 8, 16, 255}).Draw(t, "share"))}
		})
		return &protocol.Shares{Stream: lecture, Mains: rapid.SliceOfN(main, 0, 4).Draw(t, "mains"), Cause: protocol.CauseSilence}
	case 5:
		offers := []protocol.Offer{{Stream: lecture, Source: true, Media: video}}
		return &protocol.Resume{Offers: offers, Sessions: rapid.SliceOfN(state, 0, 6).Draw(t, "claims")}
	}
	return &protocol.Resume{Requests: []protocol.Request{{Stream: lecture}}, Sessions: rapid.SliceOfN(state, 0, 6).Draw(t, "claims")}
}

func drawOptions(t *rapid.T) []option {
	plain := func(*peer) {}
	return []option{
		maxHosts(rapid.IntRange(0, 3).Draw(t, "max hosts")),
		rtt(time.Duration(rapid.IntRange(0, 300).Draw(t, "rtt")) * time.Millisecond),
		rapid.SampledFrom([]option{plain, plain, plain, fullCone, symmetric, udpBlocked}).Draw(t, "network"),
		rapid.SampledFrom([]option{plain, plain, noRelay, uplink(6 * mega), uplink(mega), uplink(2 * mega), at(netip.MustParseAddr("198.51.100.7"), 1)}).Draw(t, "kind"),
		rapid.SampledFrom([]option{plain, shares, shares, shares}).Draw(t, "release"),
	}
}

func mishap(t *rapid.T, w *world) {
	pick := func() *peer { return w.peers[rapid.IntRange(1, len(w.peers)-1).Draw(t, "peer")] }
	switch p := pick(); rapid.IntRange(0, 19).Draw(t, "mishap") {
	case 0:
		w.dish(drawOptions(t)...)
	case 1:
		p.kill()
	case 2:
		p.unplug()
	case 3:
		p.say(&protocol.Leave{})
		w.after(5*time.Second, p.kill)
	case 4:
		p.hangUp()
	case 5:
		p.connect()
	case 6:
		w.restart(3 * time.Second)
	case 7:
		w.broken[[2]*peer{p, pick()}] = true
	case 8:
		p.Drained = !p.Drained
		w.o.NodeChanged(w.now, p.Member)
	case 9:
		p.Revoked = true
		w.o.NodeChanged(w.now, p.Member)
		p.unplug()
	case 10:
		p.report(rapid.SampledFrom([]protocol.Health{protocol.Degraded, protocol.Narrow, protocol.Silent}).Draw(t, "health"))
	case 11:
		if !p.isDish() {
			p.failOver(p.main, protocol.CauseStarved)
		}
	default:
		w.host(drawOptions(t)...)
	}
}

// idealDepth is that of the shallowest tree for hosts with these limits, of which 0 is none.
func idealDepth(top int, limits []int) (depth int) {
	limits = slices.Sorted(slices.Values(limits))
	for room := top; len(limits) > 0; depth++ {
		rest := max(len(limits)-room, 0)
		room = 0
		for _, limit := range limits[rest:] {
			room += limit
		}
		limits = limits[:rest]
	}
	return depth
}

func crowd(t tester, size int, kinds []int) (*world, []int) {
	w := newWorld(t)
	w.unchecked = true
	w.dish(maxHosts(4))
	w.dish(maxHosts(4))
	w.run(time.Second)
	var limits []int
	for i := range size {
		limit := kinds[i%len(kinds)]
		options := []option{maxHosts(limit), rtt(time.Duration(i*37%200) * time.Millisecond)}
		if limit == 0 {
			options = append(options, noRelay)
		}
		limits = append(limits, limit)
		w.after(time.Second*time.Duration(i)/time.Duration(size), func() { w.host(options...) })
	}
	return w, limits
}

func TestACrowdIsPlacedInAShallowTree(t *testing.T) {
	for _, kinds := range [][]int{{2}, {4}, {0, 0, 2, 10}} {
		w, limits := crowd(t, 1000, kinds)
		ideal := idealDepth(8, limits)
		expect := func(when string) (backed int) {
			w.check()
			deepest := 0
			for _, p := range w.peers[2:] {
				if deepest = max(deepest, p.depth()); !p.playing() {
					t.Fatalf("%v, %s: %v does not play: %s", kinds, when, p, p.waiting)
				}
				if p.backup() != nil {
					backed++
				}
			}
			if deepest > ideal+plan.DepthSlack {
				t.Errorf("%v, %s: the tree is %d deep, and could be %d", kinds, when, deepest, ideal)
			}
			t.Logf("%v, %s: depth %d of %d, %d backups, %d sessions opened", kinds, when, deepest, ideal, backed, w.opened)
			return backed
		}
		w.run(10 * time.Second)
		expect("after 10 s")
		w.run(2 * time.Minute)
		if backed := expect("after 2 min"); backed < len(limits) {
			t.Errorf("%v: only %d hosts have a backup", kinds, backed)
		}
		before := w.opened
		if w.run(time.Minute); w.opened-before > len(limits)/100 {
			t.Errorf("%v: %d sessions were opened in the third minute", kinds, w.opened-before)
		}
	}
}

// BenchmarkCrowd measures the decisions alone: a crowd's arrival, and its first minute.
func BenchmarkCrowd(b *testing.B) {
	for _, size := range []int{1000, 3000, 10000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			for b.Loop() {
				w, _ := crowd(b, size, []int{4})
				w.run(time.Minute)
			}
		})
	}
}
