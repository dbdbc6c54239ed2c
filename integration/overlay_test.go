package integration

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"charms/integration/internal/meter"
	"charms/internal/simnet"
	"charms/peer"
	"charms/protocol"
)

// thin is a stream that keeps the simulations quick.
var thin = meter.Source{Rate: 300e3, Audio: true}

// twoDishes sets up two dishes and one host, which plays and has its backup.
func twoDishes(w *world) (main, backup, room *worldNode) {
	w.broadcast()
	w.relayer("dish1", behindNAT)
	w.relayer("dish2", behindNAT)
	time.Sleep(2 * time.Second)
	room = w.host("room", behindNAT)
	w.plays(room, 2*time.Second)
	main, backup = w.feeder(room, protocol.Main), w.feeder(room, protocol.Backup)
	time.Sleep(6 * time.Second)
	return main, backup, room
}

func TestAHostFailsOverWithoutTheServerAndReportsIt(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		main, backup, room := twoDishes(w)
		w.crashServer()
		w.kill(main)
		time.Sleep(time.Minute)
		w.startServer()
		time.Sleep(5 * time.Second)
		if got := w.feeder(room, protocol.Main); got != backup {
			w.Errorf("the views have %s as the main", got.name)
		}
		if causes := w.ask("SELECT cause FROM v_events WHERE kind = 'failover' AND node = 'room'"); !slices.Equal(causes, []string{"silence"}) {
			w.Errorf("failovers on record: %v", causes)
		}
		w.whole(room, 250*time.Millisecond)
	})
}

func TestANewBackupFollowsAFailover(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		main, _, room := twoDishes(w)
		w.relayer("dish3", behindNAT)
		time.Sleep(2 * time.Second)
		w.kill(main)
		time.Sleep(3 * time.Second)
		main, backup := w.feeder(room, protocol.Main), w.feeder(room, protocol.Backup)
		w.kill(main)
		time.Sleep(2 * time.Second)
		if w.whole(room, 250*time.Millisecond); w.feeder(room, protocol.Main) != backup {
			w.Error("the second failover did not go to the new backup")
		}
	})
}

func TestAHostThatLostBothRelayersIsGivenOneThatHoldsWhatItMissed(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		main, backup, room := twoDishes(w)
		far := behindNAT
		far.Link.Delay *= 6
		w.host("old", far)
		time.Sleep(8 * time.Second)
		for _, other := range []*worldNode{main, backup} {
			w.net.Partition(room.machine.Site(), other.machine.Site(), true)
		}
		time.Sleep(500 * time.Millisecond)
		w.host("young", behindNAT)
		time.Sleep(15 * time.Second)
		w.whole(room, 10*time.Second)
	})
}

func TestAStoppedRelayerHandsItsHostsOverFirst(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		main, _, room := twoDishes(w)
		began := time.Now()
		if w.must(main.stop()); time.Since(began) > time.Second {
			w.Errorf("stopping took %v", time.Since(began))
		}
		time.Sleep(time.Second)
		w.whole(room, 60*time.Millisecond)
	})
}

func TestAWaitingHostIsMatchedWhenARelayerAppears(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		room := w.host("room", behindNAT)
		time.Sleep(time.Minute)
		w.broadcast()
		w.relayer("dish", behindNAT, func(c *peer.Config) { c.Uplink = 0 })
		w.plays(room, 4*time.Second)
	})
}

func TestAHostPlaysAgainSoonAfterItsNetworkChanges(t *testing.T) {
	for name, change := range map[string]func(*simnet.Site){
		"new address":    (*simnet.Site).Renumber,
		"router reboots": func(s *simnet.Site) { s.SetNAT(simnet.Symmetric) },
		"laptop wakes": func(s *simnet.Site) {
			s.Unplug(true)
			time.Sleep(3 * time.Minute)
			s.Unplug(false)
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, 1, thin, func(w *world) {
				_, _, room := twoDishes(w)
				change(room.machine.Site())
				time.Sleep(200 * time.Millisecond)
				room.sink.Reset()
				w.within(5*time.Second, "playing again", func() bool { return room.sink.Result().Received > 0 })
			})
		})
	}
}

func TestHostsOutlastARelayersNewAddress(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		w.broadcast()
		dish, room := w.relayer("dish", behindNAT), w.host("room", behindNAT)
		time.Sleep(5 * time.Second)
		dish.machine.Site().Renumber()
		time.Sleep(15 * time.Second)
		w.whole(room, 8*time.Second)
	})
}

func TestEverythingWorksAtA700msRoundTrip(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		w.broadcast()
		w.relayer("dish1", behindNAT)
		w.relayer("dish2", behindNAT)
		far := simnet.SiteConfig{NAT: simnet.LinuxRouter, Timeout: 15 * time.Second, Link: simnet.Link{Delay: 340 * time.Millisecond}}
		room := w.host("room", far, func(c *peer.Config) { c.Uplink = 0 })
		w.plays(room, 12*time.Second)
		time.Sleep(time.Minute)
		if lastResort := w.ask("SELECT relayer FROM v_sessions WHERE relayer = 'last-resort'"); len(lastResort) > 0 {
			w.Error("the host is fed by the last resort")
		}
		w.kill(w.feeder(room, protocol.Main))
		time.Sleep(5 * time.Second)
		w.whole(room, time.Second)
	})
}

func TestAHostLeavesARelayerWhosePathIsNarrow(t *testing.T) {
	inWorld(t, 1, meter.Source{Rate: 1e6}, func(w *world) {
		main, backup, room := twoDishes(w)
		link := behindNAT.Link
		link.Up = 600e3
		main.machine.Site().SetLink(link)
		time.Sleep(15 * time.Second)
		if w.whole(room, time.Second); w.feeder(room, protocol.Main) != backup {
			w.Error("the host stayed")
		}
	})
}

func TestANodeKeepsItsIdentityAndMeasurement(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		site := behindNAT
		site.Link.Up = 8e6
		room := w.host("room", site, func(c *peer.Config) { c.Uplink = 0 })
		time.Sleep(10 * time.Second)
		const who = "SELECT id || ' ' || (uplink_bps BETWEEN 6400000 AND 9600000) FROM v_nodes WHERE name LIKE 'room%'"
		before := w.ask(who)
		w.must(room.stop())
		room.machine.Site().Renumber()
		room.config.Join, room.config.Name, room.config.NoRelay = "", "", true
		w.run(room)
		time.Sleep(2 * time.Second)
		if after := w.ask(who + " AND online"); len(before) != 1 || !strings.HasSuffix(before[0], " 1") || !slices.Equal(after, before) {
			w.Errorf("the node was %v, and is %v", before, after)
		}
	})
}

func TestJoiningIsRefusedWithTheReason(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		invite, err := protocol.ParseInvite(w.invites[protocol.RoleHost])
		w.must(err)
		wrongKey, wrongSecret := invite, invite
		wrongKey.Fingerprint[0]++
		wrongSecret.Secret = protocol.Secret(strings.Repeat("A", len(invite.Secret)))
		for i, c := range []struct {
			role       protocol.NodeRole
			join, says string
		}{
			{protocol.RoleHost, wrongKey.URL(), "fingerprint"},
			{protocol.RoleHost, wrongSecret.URL(), "invite"},
			{protocol.RoleRelayer, invite.URL(), "host"},
			{protocol.RoleHost, "", "--join"},
		} {
			config := w.peerConfig(fmt.Sprint("node", i), c.role, w.net.Machine(behindNAT))
			config.Join = c.join
			if err := peer.Run(w.ctx, config); err == nil || !strings.Contains(err.Error(), c.says) || strings.Contains(err.Error(), string(invite.Secret)) {
				w.Errorf("got %v, want a word on %q", err, c.says)
			}
		}
	})
}

func TestTwoPeersCannotShareAStateFolder(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		room := w.host("room", behindNAT)
		time.Sleep(time.Second)
		if err := peer.Run(w.ctx, room.config); err == nil || !strings.Contains(err.Error(), room.config.StateDir) {
			w.Errorf("the second got %v", err)
		}
	})
}

func TestAPeerThatCannotSaveItsStatePlaysOn(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		w.broadcast()
		w.relayer("dish", behindNAT)
		var warned atomic.Bool
		room := w.host("room", behindNAT, func(c *peer.Config) {
			c.Log = slog.New(slog.NewTextHandler(logFunc(func(line string) {
				warned.CompareAndSwap(false, strings.Contains(line, "state was not saved"))
			}), nil))
		})
		time.Sleep(time.Millisecond) // it has read its state, and has yet to join
		w.must(os.MkdirAll(filepath.Join(room.config.StateDir, "state.json", "in the way"), 0o700))
		time.Sleep(5 * time.Second)
		if w.whole(room, 60*time.Millisecond); !warned.Load() {
			w.Error("it did not say so")
		}
	})
}

type logFunc func(line string)

func (f logFunc) Write(line []byte) (int, error) {
	f(string(line))
	return len(line), nil
}

func TestLossIsRecordedByCause(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		main, _, room := twoDishes(w)
		link := behindNAT.Link
		link.Loss = 0.05
		room.machine.Site().SetLink(link)
		w.mu.Lock()
		heard := 0
		main.hears = func() bool { heard++; return heard%10 != 0 }
		w.mu.Unlock()
		time.Sleep(90 * time.Second)
		w.whole(room, 400*time.Millisecond)
		for column, want := range map[string]string{"dish_repaired": main.name, "path_repaired": "room"} {
			if got := w.ask("SELECT DISTINCT node FROM v_quality WHERE " + column + " > 0"); !slices.Equal(got, []string{want}) {
				w.Errorf("%s is counted at %v, want %s", column, got, want)
			}
		}
	})
}
