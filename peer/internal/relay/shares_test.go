package relay

import (
	"slices"
	"testing"
	"time"

	"charms/internal/simnet"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// withUplink gives a node a line of that rate, and tells it so.
func (n *testNode) withUplink(rate protocol.Rate, delay time.Duration) *testNode {
	n.site.SetLink(simnet.Link{Up: int64(rate), Delay: delay, Queue: 50 * ms})
	n.node.Uplink.SetRate(rate)
	return n
}

// share has a host take the stream from those relayers, in those shares.
func (r *rig) share(host *testNode, relayers []*testNode, shares ...protocol.Share) {
	order := protocol.Shares{Stream: lecture}
	for i, share := range shares {
		order.Mains = append(order.Mains, protocol.MainShare{Session: r.open(relayers[i], host, protocol.Candidate, share), Share: share})
	}
	if !host.Order(&order) {
		r.Fatal("the order was refused")
	}
	for i, main := range order.Mains {
		r.punch(main.Session, relayers[i], host)
	}
}

func (n *testNode) shares() (shares []protocol.Share) {
	for _, main := range n.standing().Mains {
		shares = append(shares, main.Share)
	}
	return shares
}

func thinDishes(r *rig, count int) (dishes []*testNode) {
	for i := range count {
		dishes = append(dishes, r.dish(Config{}).withUplink(1.3e6, time.Duration(i)*15*ms))
	}
	return dishes
}

func TestThinUplinksAddUpFromTheFirstPacket(t *testing.T) {
	for _, keyEvery := range []int{0, 25} {
		inRig(t, 1, func(r *rig) {
			dishes, host := thinDishes(r, 3), r.node(simnet.Link{Delay: 10 * ms, Loss: 0.01}, Config{})
			r.broadcast(encoder{keyEvery: keyEvery})
			time.Sleep(1500 * ms)
			r.share(host, dishes, 6, 5, 5)
			player, out := host.watch(stream.LastKeyframe), host.watch(stream.LiveEdge)
			time.Sleep(5 * time.Second)
			cost := dishes[1].cost(5 * time.Second)
			player.whole(400 * ms)
			out.whole(400 * ms)
			if got := host.shares(); !slices.Equal(got, []protocol.Share{6, 5, 5}) || cost > 0.5 {
				r.Errorf("the shares are %v, and five sixteenths cost %.2f of the stream", got, cost)
			}
			r.locked(func() {
				if told, ok := host.switches[0].Message.(*protocol.Shares); !ok || len(told.Mains) != 3 || len(host.switches) != 1 {
					r.Errorf("the server was told %+v", host.switches)
				}
			})
		})
	}
}

func TestADeadRelayersShareComesFromTheOthers(t *testing.T) {
	for name, c := range map[string]struct {
		backups []protocol.Share
		want    []protocol.Share
	}{
		"the other mains":    {nil, []protocol.Share{8, 8}},
		"a backup":           {[]protocol.Share{8}, []protocol.Share{5, 5, 6}},
		"backups and a main": {[]protocol.Share{2, 2}, []protocol.Share{6, 6, 2, 2}},
	} {
		t.Run(name, func(t *testing.T) {
			inRig(t, 1, func(r *rig) {
				dishes, host := thinDishes(r, 3+len(c.backups)), r.node(simnet.Link{Delay: 10 * ms}, Config{})
				r.broadcast(encoder{})
				r.share(host, dishes, 6, 5, 5)
				for i, room := range c.backups {
					r.punch(r.open(dishes[3+i], host, protocol.Backup, room), dishes[3+i], host)
				}
				v := host.watch(stream.LiveEdge)
				time.Sleep(3 * time.Second)
				dishes[0].site.Unplug(true)
				time.Sleep(8 * time.Second)
				v.whole(500 * ms)
				if got := host.shares(); !slices.Equal(got, c.want) {
					r.Errorf("the shares are %v, want %v", got, c.want)
				}
				wantCauses(r, host, protocol.CauseMoved, protocol.CauseSilence)
			})
		})
	}
}

func TestAShareThatRainTakesComesFromTheOthers(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		dishes, host := thinDishes(r, 3), r.node(simnet.Link{Delay: 10 * ms}, Config{})
		r.broadcast(encoder{})
		r.share(host, dishes, 6, 5, 5)
		v := host.watch(stream.LiveEdge)
		time.Sleep(3 * time.Second)
		dishes[1].fades(1)
		time.Sleep(6 * time.Second)
		v.whole(700 * ms)
		wantCauses(r, host, protocol.CauseMoved, protocol.CauseStarved)
	})
}

func TestAHostMovesBetweenOneMainAndSeveral(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		dishes := thinDishes(r, 3)
		first, host, v := hop(r, simnet.Link{Delay: 10 * ms}, encoder{})
		r.share(host, dishes, 4, 6, 6)
		time.Sleep(2 * time.Second)
		if first.load() != 0 || len(host.shares()) != 3 {
			r.Errorf("the old main feeds %d, and the shares are %v", first.load(), host.shares())
		}
		r.link(r.dish(Config{}), host, protocol.Main)
		time.Sleep(2 * time.Second)
		v.whole(150 * ms)
		if got := host.shares(); !slices.Equal(got, []protocol.Share{16}) || dishes[0].load() != 0 {
			r.Errorf("the shares are %v, and an old main feeds %d", got, dishes[0].load())
		}
	})
}

func TestNewcomersCostAPlayingHostNothing(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		dish, host, v := hop(r, simnet.Link{Delay: 10 * ms}, encoder{rate: 500e3, keyEvery: 100})
		dish.withUplink(4e6, 0)
		time.Sleep(3800 * ms)
		var newcomers []*viewer
		for range 4 {
			n := r.node(simnet.Link{Delay: 10 * ms}, Config{})
			r.link(dish, n, protocol.Main)
			newcomers = append(newcomers, n.watch(stream.LastKeyframe))
		}
		time.Sleep(15 * time.Second)
		if v.whole(100 * ms); host.standing().Total != (protocol.LossCount{}) || v.delay(0, 100) > 80*ms {
			r.Errorf("the host missed %+v, and waited up to %v", host.standing().Total, v.delay(0, 100))
		}
		for _, newcomer := range newcomers {
			newcomer.whole(time.Second)
			newcomer.reset()
		}
		time.Sleep(time.Second)
		if late := newcomers[0].delay(0, 100); late > 100*ms {
			r.Errorf("a newcomer stays %v behind", late)
		}
	})
}

func TestAnUplinkThatWasMeasuredTooLowLosesNothing(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		dish, _, v := hop(r, simnet.Link{Delay: 10 * ms}, encoder{})
		dish.node.Uplink.SetRate(1e6)
		time.Sleep(30 * time.Second)
		v.whole(time.Second)
	})
}
