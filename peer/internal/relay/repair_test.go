package relay

import (
	"slices"
	"testing"
	"time"

	"charms/internal/simnet"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// hop is one relayer and one host that has played for a while.
func hop(r *rig, link simnet.Link, e encoder) (dish, host *testNode, v *viewer) {
	dish, host = r.dish(Config{}), r.node(link, Config{})
	r.broadcast(e)
	time.Sleep(time.Second)
	r.link(dish, host, protocol.Main)
	v = host.watch(stream.LiveEdge)
	time.Sleep(3 * time.Second)
	v.reset()
	return dish, host, v
}

func TestRepairLosesNothing(t *testing.T) {
	for name, c := range map[string]struct {
		link     simnet.Link
		encoder  encoder
		p50, p99 time.Duration
		cost     float64
	}{
		"clean":               {simnet.Link{Delay: 20 * ms}, encoder{}, 20 * ms, 20 * ms, 1.1},
		"5%":                  {simnet.Link{Delay: 20 * ms, Loss: 0.05}, encoder{}, 25 * ms, 100 * ms, 1.42},
		"5% in bursts":        {simnet.Link{Delay: 20 * ms, Loss: 0.05, Burst: 8}, encoder{}, 25 * ms, 200 * ms, 1.42},
		"20%":                 {simnet.Link{Delay: 20 * ms, Loss: 0.2}, encoder{}, 70 * ms, 200 * ms, 1.65},
		"20% at 200 ms":       {simnet.Link{Delay: 100 * ms, Loss: 0.2}, encoder{}, 600 * ms, 900 * ms, 1.7},
		"5% at 700 ms":        {simnet.Link{Delay: 350 * ms, Loss: 0.05}, encoder{}, 900 * ms, 1300 * ms, 1.5},
		"20% of 300 kbit/s":   {simnet.Link{Delay: 20 * ms, Loss: 0.2}, encoder{rate: 300e3}, 65 * ms, 250 * ms, 1.9},
		"5% of 15 Mbit/s":     {simnet.Link{Delay: 20 * ms, Loss: 0.05}, encoder{rate: 15e6}, 50 * ms, 150 * ms, 1.4},
		"reordered and twice": {simnet.Link{Delay: 20 * ms, Jitter: 15 * ms, Duplicate: 0.1}, encoder{}, 36 * ms, 40 * ms, 1.15},
		"split and lossy":     {simnet.Link{Delay: 20 * ms, Loss: 0.2, MTU: 1280}, encoder{size: 8000}, 100 * ms, 250 * ms, 1.65},
	} {
		t.Run(name, func(t *testing.T) {
			inRig(t, 1, func(r *rig) {
				dish, host, v := hop(r, c.link, c.encoder)
				cost := dish.cost(10 * time.Second)
				v.whole(time.Second)
				if p50, p99 := v.delay(0, 50), v.delay(0, 99); p50 > c.p50 || p99 > c.p99 || cost > c.cost {
					r.Errorf("delay p50 %v (%v), p99 %v (%v); sent %.2fx (%.2f)", p50, c.p50, p99, c.p99, cost, c.cost)
				}
				if s := host.standing(); c.link.Loss > 0 && (s.Path.Repaired == 0 || s.Health != protocol.Repairing || s.Dish.Repaired > 0) {
					r.Errorf("reported %+v", s.StreamReport)
				}
			})
		})
	}
}

// dropOnce loses the next datagrams from a node that the test picks.
func dropOnce(r *rig, from *testNode, count int, picks func(size int) bool) {
	r.net.Tap(func(p *simnet.Packet) bool {
		if p.From == from.addr && count > 0 && picks(len(p.Data)) {
			count--
			return false
		}
		return true
	})
}

func TestSoundDoesNotWaitForVideo(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		dish, _, v := hop(r, simnet.Link{Delay: 20 * ms}, encoder{})
		dropOnce(r, dish, 7, func(size int) bool { return size > 1300 })
		time.Sleep(time.Second)
		v.whole(150 * ms)
		if video, sound := v.delay(0, 100), v.delay(1, 100); video <= 20*ms || video > 120*ms || sound != 20*ms {
			r.Errorf("video waited %v and sound %v", video, sound)
		}
	})
}

func TestLargePacketsCrossAPathThatNarrows(t *testing.T) {
	for _, size := range []int{1328, 1472, 8000, 65000} {
		inRig(t, 1, func(r *rig) {
			_, host, v := hop(r, simnet.Link{Delay: 20 * ms}, encoder{size: size})
			host.site.SetLink(simnet.Link{Delay: 20 * ms, MTU: 1280})
			time.Sleep(3 * time.Second)
			v.whole(600 * ms)
		})
	}
}

func TestAStreamWithoutPausesCrossesAPathThatNarrows(t *testing.T) {
	for _, link := range []simnet.Link{{Delay: 20 * ms, Loss: 0.01}, {Delay: 150 * ms}} {
		inRig(t, 1, func(r *rig) {
			_, host, v := hop(r, link, encoder{even: true})
			link.MTU = 1280
			host.site.SetLink(link)
			time.Sleep(4 * time.Second)
			if s := v.seen(); s.lost > 0 || s.received < 3800 {
				r.Errorf("%+v: %d received, %d lost", link, s.received, s.lost)
			}
		})
	}
}

func TestWhatNoUpstreamHasIsGivenUpAtOnce(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		a, host, v := hop(r, simnet.Link{Delay: 20 * ms}, encoder{})
		b := r.dish(Config{})
		r.link(a, b, protocol.Backup)
		r.link(b, a, protocol.Backup)
		r.link(b, host, protocol.Backup)
		time.Sleep(time.Second)
		r.locked(func() { r.encoder.packet(0, 100, 0, false) })
		time.Sleep(time.Second)
		if s := v.seen(); s.lost != 1 || v.delay(0, 100) > 60*ms || b.load() > 0 {
			r.Errorf("lost %d, waited %v, and the backup feeds %d", s.lost, v.delay(0, 100), b.load())
		}
		if got := a.standing().Dish; got != (protocol.LossCount{Unrepaired: 1}) {
			r.Errorf("the dish counted %+v", got)
		}
	})
}

func TestBurstsAreSpreadOutForAShallowQueue(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		dish, _, v := hop(r, simnet.Link{Delay: 20 * ms, Down: 4e6, Queue: 10 * ms}, encoder{})
		time.Sleep(2 * time.Second)
		v.reset()
		cost := dish.cost(20 * time.Second)
		if v.whole(300 * ms); cost > 1.25 {
			r.Errorf("sent %.2fx", cost)
		}
	})
}

func TestALateJoinerGetsTheLastKeyframe(t *testing.T) {
	for _, down := range []int64{0, 3.2e6} {
		inRig(t, 1, func(r *rig) {
			dish, host := r.dish(Config{}), r.node(simnet.Link{Delay: 20 * ms, Down: down}, Config{})
			r.broadcast(encoder{keyEvery: 50})
			time.Sleep(3500 * ms)
			r.link(dish, host, protocol.Main)
			player, out := host.watch(stream.LastKeyframe), host.watch(stream.LiveEdge)
			time.Sleep(150 * ms)
			const atKeyframe, atJoin = 376, 662 // packet numbers
			if s := player.seen(); s.received == 0 || s.first[0] != atKeyframe {
				r.Errorf("the player began at %d", s.first[0])
			}
			time.Sleep(12 * time.Second)
			player.whole(time.Second)
			if first := out.seen().first[0]; first < atJoin {
				r.Errorf("the live edge began at %d", first)
			}
			player.reset()
			if time.Sleep(time.Second); player.delay(0, 100) > 70*ms {
				r.Errorf("it stays %v behind", player.delay(0, 100))
			}
		})
	}
}

func TestAnOpeningBurstDoesNotCountAsTheStreamsRate(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		dish, host := r.dish(Config{}), r.node(simnet.Link{Delay: 20 * ms}, Config{})
		r.broadcast(encoder{rate: 400e3, keyEvery: 50})
		time.Sleep(3900 * ms)
		r.link(dish, host, protocol.Main)
		time.Sleep(2 * time.Second)
		if got, want := host.standing().Rate, dish.standing().Rate; got < want*3/4 || got > want*3/2 {
			r.Errorf("the host reports %v of a stream of %v", got, want)
		}
	})
}

func TestASlowPlayerSkipsToAKeyframe(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		_, host, v := hop(r, simnet.Link{Delay: 20 * ms}, encoder{keyEvery: 25})
		slow := host.Read(lecture, stream.LiveEdge)
		time.Sleep(15 * time.Second)
		packets, err := slow.Read(r.ctx)
		if err != nil || !packets[0].Gap || time.Since(packets[0].At) > time.Second {
			r.Errorf("it goes on with %+v, %v", packets[0].At, err)
		}
		v.whole(40 * ms)
	})
}

func TestAlteredAndReplayedDatagramsNeverReachAPlayer(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		_, host, v := hop(r, simnet.Link{Delay: 20 * ms}, encoder{})
		r.net.Tap(func(p *simnet.Packet) bool {
			replay, altered := *p, *p
			replay.Data, altered.Data = slices.Clone(p.Data), slices.Clone(p.Data)
			altered.Data[len(p.Data)/2]++
			r.net.Inject(altered)
			time.AfterFunc(500*ms, func() { r.net.Inject(replay) })
			return true
		})
		time.Sleep(2 * time.Second)
		r.net.Tap(nil)
		time.Sleep(time.Second)
		if v.whole(40 * ms); host.standing().Total != (protocol.LossCount{}) {
			r.Errorf("counted %+v", host.standing().Total)
		}
	})
}

func TestParityKeepsAChainOfLossyHopsAtItsPathsDelay(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		lossy := simnet.Link{Delay: 10 * ms, Loss: 0.01}
		above, last := r.dish(Config{}), (*testNode)(nil)
		above.site.SetLink(lossy)
		r.broadcast(encoder{})
		for range 6 {
			host := r.node(lossy, Config{})
			r.link(above, host, protocol.Main)
			last, above = above, host
		}
		v := above.watch(stream.LiveEdge)
		time.Sleep(5 * time.Second)
		v.reset()
		cost := last.cost(15 * time.Second)
		v.whole(200 * ms)
		if p50, p99 := v.delay(0, 50), v.delay(0, 99); p50 > 125*ms || p99 > 200*ms || cost > 1.4 {
			r.Errorf("over a path of 120 ms: p50 %v, p99 %v, for %.2fx", p50, p99, cost)
		}
	})
}

func TestPacketsAreDueAtTheSourcesPace(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		far := r.dish(Config{})
		far.site.SetLink(simnet.Link{Delay: 60 * ms})
		main, host, v := hop(r, simnet.Link{Delay: 20 * ms, Loss: 0.05}, encoder{})
		r.link(far, host, protocol.Backup)
		time.Sleep(5 * time.Second)
		main.site.Unplug(true)
		time.Sleep(5 * time.Second)
		v.whole(time.Second)
		if s := v.seen(); s.soonestDue < 17*ms || s.latestDue > 24*ms {
			r.Errorf("through repair and a failover, packets were due %v to %v after they were sent", s.soonestDue, s.latestDue)
		}
	})
}

func TestALinkWithARoundTripOfFourSecondsPlays(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		_, host, v := hop(r, simnet.Link{Delay: 2 * time.Second}, encoder{rate: 300e3})
		time.Sleep(5 * time.Second)
		v.reset()
		time.Sleep(20 * time.Second)
		v.whole(60 * ms)
		r.locked(func() {
			if host.silences > 0 {
				r.Error("the link was taken for dead")
			}
		})
	})
}
