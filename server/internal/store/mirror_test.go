package store

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

func TestViewsFollowAnyPicture(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		joinAll(t, s, "n1", "n2", "n3", "n4")
		term, random := newTerm(s, 1), rand.New(rand.NewPCG(1, 2))
		for range 40 {
			var p live.Picture
			var sessions, offers []string
			for id := range protocol.SessionID(90) {
				if random.IntN(3) > 0 {
					host, role := protocol.NodeID(1+random.IntN(2)), []protocol.SessionRole{protocol.Main, protocol.Backup}[random.IntN(2)]
					p.Sessions = append(p.Sessions, live.Session{ID: math.MaxInt64 - id, Stream: "x", Host: host, Relayer: 4, Role: role, State: protocol.Active})
					sessions = append(sessions, fmt.Sprintf("%d|n%d|n4|%s|active", math.MaxInt64-id, host, role))
				}
			}
			for i := range 8 {
				if random.IntN(2) > 0 {
					o := live.Offer{Node: protocol.NodeID(1 + i/2), Stream: protocol.StreamName(fmt.Sprint(i % 2)), Room: random.IntN(2)}
					p.Offers = append(p.Offers, o, o)
					offers = append(offers, fmt.Sprintf("n%d|%s|%d", o.Node, o.Stream, o.Room))
				}
			}
			term.show(t, p)
			expect(t, s, "SELECT id, host, relayer, role, state FROM v_sessions ORDER BY id DESC", sessions...)
			expect(t, s, "SELECT node, stream, room FROM v_offers ORDER BY 1, 2", offers...)
		}
	})
}

func TestUnchangedPictureCostsNoWrite(t *testing.T) {
	tables, p := newLiveTables(), samplePicture()
	p.Sessions[1].Quality.Loss = math.NaN()
	tables.compare(&p)
	if edits := tables.compare(&p); len(edits) != 0 {
		t.Errorf("%d tables would be written", len(edits))
	}
}

func TestNewLeaderTakesOver(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, o Options) {
		joinAll(t, s, "a", "b", "c", "d", "e")
		old, p := newTerm(s, 1), samplePicture()
		old.SessionOpened(p.Sessions[0])
		old.SessionOpened(p.Sessions[1])
		old.show(t, p)

		successor := newTerm(open(t, o), 2)
		successor.show(t, live.Picture{})
		expect(t, s, "SELECT count(*) FROM v_sessions", "0")
		expect(t, s, "SELECT online, address FROM v_nodes WHERE id = 1", "0|192.0.2.7")
		adopted := p.Sessions[0]
		adopted.Opened = adopted.Opened.Add(time.Hour)
		successor.SessionOpened(adopted)
		successor.show(t, live.Picture{Sessions: []live.Session{adopted}})
		expect(t, s, "SELECT id, opened_at, reason FROM v_session_history ORDER BY id", "71|2026-03-05 12:00:00|NULL", "72|NULL|the server stopped")

		refused(t, old.flush(t.Context(), &live.Picture{}, false), ErrConflict, "taken over")
		refused(t, old.flush(t.Context(), &p, true), ErrConflict, "taken over")
		expect(t, s, "SELECT id FROM v_sessions", "71")
	})
}

func TestQualityIsAddedUp(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		joinAll(t, s, "host", "dish")
		term := newTerm(s, 1)
		for i := range 10 {
			health := protocol.Healthy
			if i == 1 {
				health = protocol.Degraded
			}
			term.Sample(live.Sample{At: sampleNow.Add(time.Duration(i) * time.Second), Node: 1, Relayer: 2, StreamReport: protocol.StreamReport{
				Stream: "x", Health: health, Rate: protocol.Rate(1000 * i), RTT: time.Duration(i) * time.Millisecond, Loss: 0.125,
				Packets: 10, Viewers: i, Path: protocol.LossCount{Repaired: 2, Unrepaired: 1},
			}})
			term.Sample(live.Sample{At: sampleNow, Node: 2, StreamReport: protocol.StreamReport{
				Stream: "x\x00", Health: "odd", Rate: -5, Loss: math.NaN(), RelayedBytes: math.MaxInt64, Viewers: -1,
			}})
		}
		term.show(t, live.Picture{})
		expect(t, s, "SELECT at, seconds, relayer, health, rate_bps, rtt_ms, loss, packets, viewers, repaired, unrepaired FROM v_quality WHERE node = 'host' ORDER BY at",
			"2026-03-05 12:00:00|5|dish|degraded|2000|2|0.125|50|4|10|5", "2026-03-05 12:00:05|5|dish|healthy|7000|7|0.125|50|9|10|5")
		expect(t, s, "SELECT health, rate_bps, loss, viewers, relayed_bytes FROM v_quality WHERE node = 'dish'", fmt.Sprint("NULL|0|0|0|", int64(maxFigure)))

		if points := must(s.Quality(t.Context(), 1, sampleNow, sampleNow.Add(10*time.Minute))); len(points) != 2 || points[1].Span != 5*time.Second {
			t.Errorf("ten minutes give %+v", points)
		}
		points := must(s.Quality(t.Context(), 1, sampleNow, sampleNow.Add(3*time.Hour)))
		want := Point{sampleNow, 20 * time.Second, protocol.StreamReport{
			Stream: "x", Health: protocol.Degraded, Rate: 4500, RTT: 4500 * time.Microsecond, Loss: 0.125,
			Packets: 100, Viewers: 9, Path: protocol.LossCount{Repaired: 20, Unrepaired: 10},
		}}
		if !slices.Equal(points, []Point{want}) {
			t.Errorf("three hours give %+v", points)
		}
	})
}

func TestRetention(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		fillSample(t, s)
		const history = `SELECT (SELECT count(*) FROM v_quality), (SELECT count(*) FROM v_events WHERE kind = 'failover'),
			(SELECT count(*) FROM v_session_history)`
		after := func(days int, want string) {
			t.Helper()
			ok(t, s.tidy(t.Context(), sampleNow.AddDate(0, 0, days)))
			expect(t, s, history, want)
		}
		expect(t, s, history, "6|3|1")
		after(0, "5|2|1")
		const traffic = "SELECT * FROM v_traffic ORDER BY at, node"
		_, before := table(t, s.reader, traffic)
		after(3, "4|2|1")
		expect(t, s, traffic, before...)
		expect(t, s, "SELECT at, seconds, health, unrepaired FROM v_quality WHERE node = 'room-2'", "2026-03-04 10:00:00|3600|narrow|36")

		after(9000, "4|2|1") // the clock jumps,
		after(9000, "4|2|1")
		after(4, "4|2|1") // and is put right
		after(40, "4|2|1")
		after(41, "0|0|0")
		expect(t, s, "SELECT count(*) FROM v_nodes", "6")
	})
}

func TestLongHistoryIsTidiedInSteps(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		const nodes = tidyRows/10 + 1
		term := newTerm(s, 1)
		for i := range 11 * nodes {
			term.Sample(live.Sample{
				At: sampleNow.Add(time.Duration(i/nodes) * 5 * time.Minute), Node: protocol.NodeID(i % nodes), StreamReport: protocol.StreamReport{Packets: 1},
			})
		}
		term.show(t, live.Picture{})
		must(s.writer.Exec("INSERT INTO events (at, kind) SELECT 1, 'join' FROM quality"))
		ok(t, s.tidy(t.Context(), sampleNow.AddDate(0, 0, 3)))
		expect(t, s, "SELECT count(*), min(packets), min(seconds), (SELECT count(*) FROM events) FROM quality", fmt.Sprint(nodes, "|11|3600|0"))
	})
}

func TestBacklogIsBounded(t *testing.T) {
	m := new(Store).NewMirror()
	for range 2 {
		taken := m.take(&live.Picture{}, true)
		for i := range maxBacklog + 1 {
			m.Event(live.Event{})
			m.SessionOpened(live.Session{ID: protocol.SessionID(rand.Int64())})
			m.Sample(live.Sample{Node: protocol.NodeID(i)})
		}
		m.putBack(taken)
	}
	b := m.take(&live.Picture{}, true)
	if len(b.events) != maxBacklog || len(b.sessions) != maxBacklog || len(b.tallies) != maxBacklog || m.takeDropped() != 3*maxBacklog+6 {
		t.Errorf("queued: %d events, %d sessions, %d tallies", len(b.events), len(b.sessions), len(b.tallies))
	}
}

func TestLocksInAShellStallNothing(t *testing.T) {
	t.Parallel()
	o := sqliteOptions(t)
	synctest.Test(t, func(t *testing.T) {
		s := open(t, o)
		secret := invite(t, s, Invite{Role: protocol.RoleHost})
		_, cookie := join(t, s, protocol.Hello{Secret: secret, Name: "a"})
		var picture atomic.Pointer[live.Picture]
		offer := func(version uint64, stream protocol.StreamName) {
			picture.Store(&live.Picture{Version: version, Offers: []live.Offer{{Stream: stream, Node: 1}}})
			time.Sleep(250 * time.Millisecond)
		}
		picture.Store(&live.Picture{})
		m := s.NewMirror()
		ctx, stop := context.WithCancel(t.Context())
		var mirror sync.WaitGroup
		mirror.Go(func() { _ = m.Run(ctx, picture.Load) })

		shell := must(openSQLite(o.Dir, false))
		defer shell.close()
		query := must(shell.reader.Query("SELECT * FROM v_events"))
		query.Next()
		offer(1, "during a query")
		expect(t, s, "SELECT stream FROM v_offers", "during a query")
		ok(t, query.Err())
		ok(t, query.Close())

		lock := must(shell.writer.Begin())
		m.Event(live.Event{Kind: live.EventOnAir})
		offer(2, "during a lock")
		if n, _ := join(t, s, protocol.Hello{Cookie: cookie, Name: "b"}); n.Name != "a" {
			t.Errorf("the known node is named %q", n.Name)
		}
		_, _, err := s.Join(t.Context(), protocol.Hello{Secret: secret}, somewhere)
		refused(t, err, ErrBusy, "locked by another program")
		time.Sleep(time.Minute)
		m.Event(live.Event{Kind: live.EventOffAir})
		ok(t, lock.Rollback())
		time.Sleep(500 * time.Millisecond)
		expect(t, s, "SELECT stream FROM v_offers", "during a lock")
		expect(t, s, "SELECT kind FROM v_events WHERE kind LIKE '%air' ORDER BY id", "on-air", "off-air")

		newTerm(s, 1).show(t, live.Picture{}) // a former leader's last word
		time.Sleep(aliveEvery + leaseTimeout + time.Second)
		expect(t, s, "SELECT stream FROM v_offers", "during a lock")

		m.Sample(live.Sample{At: time.Now(), Node: 1})
		stop()
		mirror.Wait()
		expect(t, s, "SELECT running, (SELECT count(*) FROM v_offers), (SELECT count(*) FROM v_quality) FROM v_server", "0|0|1")
	})
}

// BenchmarkMirror takes one step of 10,000 nodes, of which 400 have reported since the last.
func BenchmarkMirror(b *testing.B) {
	var p live.Picture
	for id := range protocol.NodeID(10000) {
		p.Nodes = append(p.Nodes, live.Node{ID: id, Role: protocol.RoleHost, Online: true, Addr: somewhere})
		p.Offers = append(p.Offers, live.Offer{Stream: "x", Node: id})
		for _, role := range []protocol.SessionRole{protocol.Main, protocol.Backup} {
			p.Sessions = append(p.Sessions, live.Session{ID: protocol.SessionID(rand.Int64()), Stream: "x", Host: id, Role: role, State: protocol.Active})
		}
	}
	for name, options := range engines {
		b.Run(name, func(b *testing.B) {
			term, began := newTerm(open(b, options(b)), 1), time.Now()
			term.show(b, p)
			first := time.Since(began)
			for b.Loop() {
				for range 400 {
					p.Sessions[rand.IntN(len(p.Sessions))].Quality.Rate++
				}
				term.show(b, p)
			}
			b.ReportMetric(float64(first.Milliseconds()), "ms/first")
		})
	}
}

func TestAClaimRewritesNoHistoryOfOthers(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		joinAll(t, s, "a", "b", "c")
		term := newTerm(s, 1)
		lie := func() { term.SessionEnded(live.Session{ID: 7, Host: 3, Relayer: 2}, sampleNow, "invented") }
		term.SessionOpened(live.Session{ID: 7, Host: 1, Relayer: 2})
		lie()
		term.show(t, live.Picture{Nodes: []live.Node{{ID: 1, Online: true, Addr: somewhere}}})
		lie()
		term.show(t, live.Picture{Nodes: []live.Node{{ID: 1}}})
		expect(t, s, "SELECT host_id, reason FROM session_history", "1|NULL")
		expect(t, s, "SELECT address FROM v_nodes WHERE id = 1", somewhere.String())
	})
}
