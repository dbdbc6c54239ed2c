package integration

import (
	"context"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"charms/integration/internal/meter"
	"charms/integration/internal/visitor"
	"charms/internal/clip"
	"charms/internal/simnet"
	"charms/peer"
	"charms/protocol"
)

// withClip runs a test in a world whose dishes hear a lecture that browsers can play.
func withClip(t *testing.T, test func(*world)) {
	t.Parallel()
	inWorld(t, 1, meter.Source{}, func(w *world) {
		w.must(os.WriteFile(w.sdp(), []byte(clip.SDP(netip.AddrPortFrom(playerAddr.Addr(), dishPort))), 0o600))
		var err error
		w.invites[protocol.RoleViewer], err = w.info.Invite(protocol.RoleViewer)
		w.must(err)
		w.start(func(ctx context.Context) error {
			return clip.Send(ctx, func(offset int, data []byte) error {
				for _, dish := range w.living((*worldNode).isDish) {
					dish.machine.Dish(dishPort+uint16(offset), data)
				}
				return nil
			})
		})
		test(w)
	})
}

// visit follows the viewer's link from a machine.
func (w *world) visit(from *simnet.Machine, options ...func(*visitor.Visitor)) (v *visitor.Visitor, leave func() error) {
	v = &visitor.Visitor{Network: from, Link: w.invites[protocol.RoleViewer], Stream: lecture}
	for _, option := range options {
		option(v)
	}
	leave, _ = w.start(v.Run)
	return v, leave
}

// playing returns which of the visitors get media in the next second.
func playing(visitors ...*visitor.Visitor) []bool {
	for _, v := range visitors {
		v.Received.Store(0)
	}
	time.Sleep(time.Second)
	var plays []bool
	for _, v := range visitors {
		plays = append(plays, v.Received.Load() > 0)
	}
	return plays
}

func (w *world) browsersAre(limit time.Duration, want ...string) {
	w.Helper()
	const query = "SELECT coalesce(relayer, 'waiting') || ' ' || browsers FROM v_browsers ORDER BY 1"
	for deadline := time.Now().Add(limit); !slices.Equal(w.ask(query), want); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			w.Fatalf("the browsers are at %q, want %q", w.ask(query), want)
		}
	}
}

// idleHost starts a host that asks for no stream.
func (w *world) idleHost(name string, machine *simnet.Machine, options ...func(*peer.Config)) *worldNode {
	return w.add(&worldNode{name: name, machine: machine, config: w.peerConfig(name, protocol.RoleHost, machine)}, options)
}

func TestASchoolsTabletsCrossItsLineOnce(t *testing.T) {
	withClip(t, func(w *world) {
		w.relayer("north", behindNAT)
		w.relayer("south", behindNAT)
		school := w.idleHost("school", w.net.Machine(behindNAT)).machine.Site()
		time.Sleep(3 * time.Second)
		var tablets []*visitor.Visitor
		for range 6 {
			tablet, _ := w.visit(school.Machine())
			tablets = append(tablets, tablet)
		}
		w.browsersAre(4*time.Second, "school 6")
		before := school.Counters().Received
		plays := playing(tablets...)
		if crossed, one := school.Counters().Received-before, tablets[0].Received.Load(); slices.Contains(plays, false) || crossed > 3*one {
			w.Errorf("playing: %v; %d bytes crossed the line, and one tablet got %d", plays, crossed, one)
		}
	})
}

func TestOnlyWillingPeersServeBrowsers(t *testing.T) {
	withClip(t, func(w *world) {
		w.relayer("unwilling", behindNAT, func(c *peer.Config) { c.NoBrowsers = true })
		school := w.host("school", behindNAT, func(c *peer.Config) { c.NoRelay = true }).machine.Site()
		time.Sleep(3 * time.Second)
		w.visit(school.Machine())
		time.Sleep(3 * time.Second)
		w.browsersAre(0, "waiting 1")
		w.relayer("willing", behindNAT)
		w.browsersAre(5*time.Second, "willing 1")
	})
}

func TestHostsComeBeforeBrowsersWhichKeepTheirOrder(t *testing.T) {
	withClip(t, func(w *world) {
		w.relayer("dish", behindNAT, func(c *peer.Config) { c.Uplink = 1e6 })
		time.Sleep(8 * time.Second) // until the stream's rate is known
		var visitors []*visitor.Visitor
		var leaves []func() error
		for range 6 {
			v, leave := w.visit(w.net.Machine(behindNAT))
			visitors, leaves = append(visitors, v), append(leaves, leave)
			time.Sleep(300 * time.Millisecond)
		}
		// served counts those that play, which must be the ones that came first.
		served := func() int {
			time.Sleep(4 * time.Second)
			plays := playing(visitors...)
			count := slices.Index(plays, false)
			if count < 0 || slices.Contains(plays[count:], true) {
				w.Fatalf("playing: %v", plays)
			}
			return count
		}
		room := served()
		host := w.host("room", behindNAT, func(c *peer.Config) { c.NoRelay = true })
		w.feeder(host, protocol.Main)
		if room < 2 || served() != room-1 {
			w.Fatalf("of %d browsers, one should have made way for the host", room)
		}
		w.must(leaves[0]())
		if visitors = visitors[1:]; served() != room-1 {
			w.Error("the next in the queue did not get the place of one that left")
		}
	})
}

func TestRevokingALinkStopsItsMediaAtThePeers(t *testing.T) {
	withClip(t, func(w *world) {
		w.relayer("dish", behindNAT)
		direct, _ := w.visit(w.net.Machine(behindNAT))
		piped, _ := w.visit(w.net.Machine(behindNAT), func(v *visitor.Visitor) { v.NoPeers = true })
		w.browsersAre(6*time.Second, "dish 1", "last-resort 1")
		if plays := playing(direct, piped); slices.Contains(plays, false) {
			w.Fatalf("playing: %v", plays)
		}
		w.admin("invites/"+w.ask("SELECT invite FROM v_browsers")[0]+"/revoke", "")
		time.Sleep(2 * time.Second)
		if plays := playing(direct, piped); slices.Contains(plays, true) {
			w.Errorf("still playing: %v", plays)
		}
		w.browsersAre(0)
	})
}
