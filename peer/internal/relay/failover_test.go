package relay

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"charms/internal/simnet"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// twoDishes gives a host a main and a backup at different dishes.
func twoDishes(r *rig, link simnet.Link) (main, backup, host *testNode, v *viewer) {
	backup = r.dish(Config{})
	main, host, v = hop(r, link, encoder{})
	r.link(backup, host, protocol.Backup)
	time.Sleep(2 * time.Second)
	return main, backup, host, v
}

func wantCauses(r *rig, n *testNode, want ...protocol.Cause) {
	r.Helper()
	if got := n.causes(); !slices.Equal(got, want) {
		r.Errorf("switched for %v, want %v", got, want)
	}
}

// restarts are the ways in which an encoder can begin anew.
var restarts = map[string]func(*encoder){
	"none":            func(*encoder) {},
	"new SSRC":        func(e *encoder) { e.ssrc, e.seq, e.epoch = e.ssrc+99, [2]uint16{7, 9}, 1<<31 },
	"numbers from 0":  func(e *encoder) { e.seq, e.epoch = [2]uint16{}, 1<<30 },
	"numbers repeat":  func(e *encoder) { e.seq[0], e.seq[1] = e.seq[0]-40, e.seq[1]-10 },
	"lower timestamp": func(e *encoder) { e.epoch -= 500_000 },
	"all goes back":   func(e *encoder) { e.seq[0], e.seq[1], e.epoch = e.seq[0]-400, e.seq[1]-100, e.epoch-190_000 },
}

func TestFailoverInTheMiddleOfARestart(t *testing.T) {
	for name, restart := range restarts {
		for _, offset := range []time.Duration{0, 35 * ms, 110 * ms, 190 * ms} {
			t.Run(fmt.Sprint(name, offset), func(t *testing.T) {
				inRig(t, 1, func(r *rig) {
					main, backup, host, v := twoDishes(r, simnet.Link{Delay: 20 * ms})
					r.link(main, backup, protocol.Backup)
					r.link(backup, main, protocol.Backup)
					time.AfterFunc(offset, func() { main.site.Unplug(true) })
					time.Sleep(100 * ms)
					r.locked(func() { restart(&r.encoder) })
					time.Sleep(2 * time.Second)
					v.whole(250 * ms)
					wantCauses(r, host, protocol.CauseSilence)
				})
			})
		}
	}
}

func TestFailoverDuringALongSilence(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		main, backup, host, v := twoDishes(r, simnet.Link{Delay: 20 * ms})
		r.locked(func() { r.encoder.silent = true })
		time.Sleep(20 * time.Second)
		if backup.load() > 0 {
			r.Error("the backup plays though nobody has media")
		}
		main.site.Unplug(true)
		time.Sleep(20 * time.Second)
		v.reset()
		r.locked(func() { r.encoder.silent = false; restarts["new SSRC"](&r.encoder) })
		time.Sleep(2 * time.Second)
		if v.whole(time.Minute); v.delay(0, 100) > 250*ms {
			r.Errorf("the first packets waited %v", v.delay(0, 100))
		}
		wantCauses(r, host, protocol.CauseSilence)
	})
}

func TestAFalseAlarmIsHarmless(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		main, backup, host, v := twoDishes(r, simnet.Link{Delay: 20 * ms})
		main.site.Unplug(true)
		time.Sleep(250 * ms)
		main.site.Unplug(false)
		helped := backup.load()
		time.Sleep(6 * time.Second)
		v.whole(250 * ms)
		if wantCauses(r, host); helped != 1 || backup.load() != 0 {
			r.Errorf("the backup fed %d, and then %d", helped, backup.load())
		}
	})
}

func TestAnOutageIsMadeUpFromTheBuffer(t *testing.T) {
	for _, down := range []int64{0, 3.5e6} {
		for _, outage := range []time.Duration{500 * ms, 2500 * ms, 5 * time.Second} {
			inRig(t, 1, func(r *rig) {
				_, host, v := hop(r, simnet.Link{Delay: 20 * ms, Down: down}, encoder{})
				host.site.Unplug(true)
				time.Sleep(outage)
				host.site.Unplug(false)
				time.Sleep(8 * time.Second)
				v.whole(outage + 400*ms)
			})
		}
	}
}

func TestAMainThatAnswersButNeverPlaysIsLeft(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		main, backup, host := r.dish(Config{}), r.dish(Config{}), r.node(simnet.Link{Delay: 20 * ms}, Config{})
		r.broadcast(encoder{})
		r.net.Tap(func(p *simnet.Packet) bool { return p.To != main.addr || len(p.Data) < 150 }) // Feedback passes, Play does not
		r.link(main, host, protocol.Main)
		r.link(backup, host, protocol.Backup)
		v := host.watch(stream.LiveEdge)
		time.Sleep(4 * time.Second)
		v.whole(40 * ms)
		wantCauses(r, host, protocol.CauseStarved)
	})
}

func TestABackupThatWasOnceFullHelpsAgain(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		backup, other := r.dish(Config{MaxHosts: 1}), r.node(simnet.Link{}, Config{})
		main, host, v := hop(r, simnet.Link{Delay: 20 * ms}, encoder{})
		r.link(backup, other, protocol.Main)
		r.link(backup, host, protocol.Backup)
		main.site.Unplug(true)
		time.Sleep(250 * ms)
		main.site.Unplug(false)
		time.Sleep(time.Second)
		other.Drop(lecture)
		time.Sleep(5 * time.Second)
		main.fades(0.05)
		time.Sleep(2 * time.Second)
		v.whole(500 * ms)
	})
}

func TestHostsMoveBeforeTheirRelayerLetsGoOfAStream(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		dish, middle, _ := hop(r, simnet.Link{Delay: 5 * ms}, encoder{})
		below := r.node(simnet.Link{Delay: 5 * ms}, Config{})
		r.link(middle, below, protocol.Main)
		r.link(dish, below, protocol.Backup)
		v := below.watch(stream.LiveEdge)
		time.Sleep(time.Second)
		before := middle.Vacate(lecture, true)
		time.Sleep(300 * ms)
		if v.whole(40 * ms); before != 1 || middle.Vacate(lecture, true) != 0 {
			r.Errorf("it fed %d, and still feeds %d", before, middle.load())
		}
	})
}

func TestAMainThatTheServerReplacesCountsAsAFailover(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		other := r.dish(Config{})
		main, host, v := hop(r, simnet.Link{Delay: 20 * ms}, encoder{})
		main.site.Unplug(true)
		time.Sleep(2 * time.Second)
		host.Close(host.Sessions()[0].Session)
		r.link(other, host, protocol.Main)
		time.Sleep(3 * time.Second)
		v.whole(2200 * ms)
		wantCauses(r, host, protocol.CauseSilence)
		r.locked(func() {
			if pause := host.switches[0].Pause; pause < 2*time.Second || pause > 2200*ms {
				r.Errorf("the pause was reported as %v", pause)
			}
		})
	})
}

func TestAPauseThatStillLastsIsReported(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		other := r.dish(Config{})
		main, host, _ := hop(r, simnet.Link{Delay: 20 * ms}, encoder{even: true})
		main.site.Unplug(true)
		time.Sleep(2 * time.Second)
		host.Close(host.Sessions()[0].Session)
		dropOnce(r, other, 1, func(size int) bool { return size > 600 && size < 800 }) // half of the first packet
		r.link(other, host, protocol.Main)
		time.Sleep(time.Second)
		r.locked(func() {
			if len(host.switches) != 1 || host.switches[0].Pause < 2*time.Second {
				r.Errorf("reported %+v", host.switches)
			}
		})
	})
}

func TestABackupSuppliesWhatANewMainIsTooYoungToHave(t *testing.T) {
	for _, deadMainClosed := range []bool{true, false} {
		inRig(t, 1, func(r *rig) {
			old := r.dish(Config{})
			main, host, v := hop(r, simnet.Link{Delay: 20 * ms}, encoder{})
			main.site.Unplug(true)
			time.Sleep(2 * time.Second)
			young := r.dish(Config{})
			time.Sleep(time.Second)
			if deadMainClosed {
				host.Close(host.Sessions()[0].Session)
			}
			r.link(young, host, protocol.Main)
			time.Sleep(480 * ms)
			r.link(old, host, protocol.Backup)
			time.Sleep(4 * time.Second)
			v.whole(3900 * ms)
		})
	}
}

func TestADeadMainIsReportedSoonAfterTheFailover(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		main, _, host, _ := twoDishes(r, simnet.Link{Delay: 20 * ms})
		main.site.Unplug(true)
		time.Sleep(2500 * ms)
		r.locked(func() {
			if host.silences == 0 {
				r.Error("the host still counts on it as its backup")
			}
		})
	})
}

func TestRainFadeIsFilled(t *testing.T) {
	for _, fills := range []bool{true, false} {
		for _, share := range []float64{0.02, 0.3, 1} {
			t.Run(fmt.Sprint(share, " fills ", fills), func(t *testing.T) {
				inRig(t, 1, func(r *rig) {
					main, backup, host, v := twoDishes(r, simnet.Link{Delay: 20 * ms})
					pause := 500 * ms // the host's backup fills
					if fills {
						r.link(backup, main, protocol.Backup)
						pause = 200 * ms
					}
					below := r.node(simnet.Link{Delay: 5 * ms}, Config{})
					r.link(host, below, protocol.Main)
					last := below.watch(stream.LiveEdge)
					time.Sleep(time.Second)
					main.fades(share)
					time.Sleep(5 * time.Second)
					main.fades(0)
					time.Sleep(6 * time.Second)
					v.whole(pause)
					last.whole(pause)
					if got := main.standing().Dish; fills && (got.Repaired == 0 || got.Unrepaired > 0) || main.load()+backup.load() != 1 {
						r.Errorf("the dish counted %+v; %d and %d hosts are fed", got, main.load(), backup.load())
					}
				})
			})
		}
	}
}

func TestTwoFadingDishesLoseOnlyWhatBothMiss(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		a, b, _, v := twoDishes(r, simnet.Link{Delay: 20 * ms})
		r.link(a, b, protocol.Backup)
		r.link(b, a, protocol.Backup)
		v.reset()
		a.fades(0.3)
		b.fades(0.3)
		time.Sleep(20 * time.Second)
		s := v.seen()
		if share := float64(s.lost) / float64(s.lost+s.received); share > 0.105 || s.jumbled > 0 || v.delay(0, 99) > 200*ms {
			r.Errorf("lost %.3f (both miss 0.09), %d out of order, p99 %v", share, s.jumbled, v.delay(0, 99))
		}
	})
}

func TestBothPathsWhileRepairIsNotEnough(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		main, backup, host, v := twoDishes(r, simnet.Link{Delay: 20 * ms})
		main.site.SetLink(simnet.Link{Loss: 0.6})
		time.Sleep(2 * time.Second)
		if main.load() != 1 || backup.load() != 1 {
			r.Errorf("the relayers feed %d and %d", main.load(), backup.load())
		}
		time.Sleep(8 * time.Second)
		v.whole(400 * ms)
		if wantCauses(r, host, protocol.CauseDegraded); main.load() != 0 {
			r.Error("the host did not return to one path")
		}
	})
}

func TestMovesAreMadeBeforeTheBreak(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		main, backup, host, v := twoDishes(r, simnet.Link{Delay: 20 * ms})
		main.Leave()
		time.Sleep(200 * ms)
		if main.load() != 0 {
			r.Error("the leaving relayer still feeds")
		}
		r.link(r.dish(Config{}), host, protocol.Main)
		time.Sleep(time.Second)
		v.whole(40 * ms)
		if wantCauses(r, host, protocol.CauseLeaving, protocol.CauseMoved); backup.load() != 0 {
			r.Error("the old main still feeds")
		}
	})
}

func TestOnlyTheChildrenOfADeadNodeMove(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		main, backup, host, _ := twoDishes(r, simnet.Link{Delay: 20 * ms})
		below := r.node(simnet.Link{Delay: 5 * ms}, Config{})
		r.link(host, below, protocol.Main)
		r.link(backup, below, protocol.Backup)
		v := below.watch(stream.LiveEdge)
		time.Sleep(time.Second)
		main.site.Unplug(true)
		time.Sleep(time.Second)
		v.whole(250 * ms)
		if wantCauses(r, below); backup.load() != 1 {
			r.Errorf("the backup feeds %d", backup.load())
		}
	})
}

func TestAFullRelayerRefuses(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		dish := r.dish(Config{MaxHosts: 1})
		r.broadcast(encoder{})
		first, second := r.node(simnet.Link{Delay: 5 * ms}, Config{}), r.node(simnet.Link{Delay: 9 * ms}, Config{})
		r.link(dish, first, protocol.Main)
		r.link(dish, second, protocol.Main)
		v := second.watch(stream.LiveEdge)
		time.Sleep(time.Second)
		if dish.load() != 1 || v.seen().received > 0 {
			r.Errorf("it feeds %d", dish.load())
		}
		first.Drop(lecture)
		if time.Sleep(time.Second); v.seen().received == 0 {
			r.Error("the free place was not taken")
		}
	})
}

func TestAHostNeverTakesItsOwnDescendantAsMain(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		dish, host, _ := hop(r, simnet.Link{Delay: 5 * ms}, encoder{})
		below := r.node(simnet.Link{Delay: 5 * ms}, Config{})
		r.link(host, below, protocol.Main)
		r.link(below, host, protocol.Backup)
		time.Sleep(2 * time.Second)
		dish.site.Unplug(true)
		time.Sleep(3 * time.Second)
		if wantCauses(r, host); below.load() != 0 {
			r.Error("the host draws on its own child")
		}
	})
}

func TestAStreamOfManyTracksFailsOver(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		for len(r.media.Tracks) < protocol.MaxTracks {
			r.media.Tracks = append(slices.Clip(r.media.Tracks), testMedia.Tracks[1])
		}
		main, _, _, v := twoDishes(r, simnet.Link{Delay: 20 * ms, MTU: 1280})
		main.site.Unplug(true)
		time.Sleep(time.Second)
		v.whole(250 * ms)
	})
}
