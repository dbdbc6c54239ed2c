package store

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"time"

	"charms/protocol"
)

func TestServersThatStartTogetherShareOneKey(t *testing.T) {
	t.Parallel()
	o := postgresOptions(t)
	keys := make([]string, 3)
	var servers sync.WaitGroup
	for i, address := range []string{"a:1", "b:1", "c:1"} {
		servers.Go(func() {
			s := must(Open(t.Context(), o))
			defer s.Close()
			keys[i] = string(must(s.ServerKey(t.Context(), func() ([]byte, error) { return []byte(address), nil })))
			if err := s.Register(t.Context(), Contact{Servers: []string{address, "shared:1"}}); err != nil {
				t.Error(err)
			}
		})
	}
	servers.Wait()
	if len(slices.Compact(keys)) != 1 {
		t.Errorf("the keys are %q", keys)
	}
	if got := must(open(t, o).Contact(t.Context())).Servers; !slices.Equal(got, []string{"a:1", "shared:1", "b:1", "c:1"}) {
		t.Errorf("invites would carry %v", got)
	}
	s := open(t, o)
	ok(t, s.Register(t.Context(), Contact{Servers: []string{"b:1", "shared:1"}}))
	if got := must(s.OtherServers(t.Context())); !slices.Equal(got, []string{"a:1", "c:1"}) {
		t.Errorf("the other servers are %v", got)
	}
}

func TestSQLiteServerReplacesItsAddresses(t *testing.T) {
	t.Parallel()
	s := open(t, sqliteOptions(t))
	_, err := s.Contact(t.Context())
	refused(t, err, ErrNotFound, "serve")
	ok(t, s.Register(t.Context(), Contact{Servers: []string{"old:1"}}))
	ok(t, s.Register(t.Context(), Contact{Servers: []string{"new:1"}}))
	if got := must(s.Contact(t.Context())).Servers; !slices.Equal(got, []string{"new:1"}) {
		t.Errorf("invites would carry %v", got)
	}
}

func TestTokenThatCannotBeKeptIsNotSet(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		var first, second protocol.Secret
		if must(s.IsAdminToken(t.Context(), "")) {
			t.Error("the empty token is accepted")
		}
		ok(t, s.InitAdminToken(t.Context(), func(token protocol.Secret) error { first = token; return nil }))
		ok(t, s.InitAdminToken(t.Context(), nil))
		err := s.RenewAdminToken(t.Context(), tester, func(token protocol.Secret) error { second = token; return errors.ErrUnsupported })
		if !errors.Is(err, errors.ErrUnsupported) || !must(s.IsAdminToken(t.Context(), first)) || must(s.IsAdminToken(t.Context(), second)) {
			t.Errorf("a failed renewal (%v) changed the token", err)
		}
		expect(t, s, "SELECT kind FROM v_events")
	})
}

func TestSchedule(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		joinAll(t, s, "b", "a")
		add := func(title string, stream protocol.StreamName, from, to time.Duration, hosts ...BookedHost) error {
			_, err := s.ScheduleEvent(t.Context(), tester, Scheduled{Title: title, Stream: stream, Start: sampleNow.Add(from), End: sampleNow.Add(to), Hosts: hosts})
			return err
		}
		ok(t, add("second", "x", time.Hour, 2*time.Hour, BookedHost{ID: 1}, BookedHost{ID: 2}, BookedHost{ID: 1}))
		ok(t, add("first", "x", 0, time.Hour))
		ok(t, add("past", "y", -time.Hour, 0))
		refused(t, add("clash", "x", time.Minute, 2*time.Minute), ErrConflict, `"first"`)
		got := must(s.Schedule(t.Context(), sampleNow))
		if len(got) != 2 || got[0].Title != "first" || !got[1].Start.Equal(sampleNow.Add(time.Hour)) || !slices.Equal(got[1].Hosts, []BookedHost{{2, "a"}, {1, "b"}}) {
			t.Fatalf("the schedule is %+v", got)
		}
		ok(t, s.CancelEvent(t.Context(), tester, got[0].ID))
		refused(t, s.CancelEvent(t.Context(), tester, got[0].ID), ErrNotFound, "no event 2")
		ok(t, add("instead", "x", time.Minute, 2*time.Minute))
		expect(t, s, "SELECT title, starts_at, cancelled, booked_hosts FROM v_schedule WHERE stream = 'x' ORDER BY id",
			"second|2026-03-05 13:00:00|0|2", "first|2026-03-05 12:00:00|1|0", "instead|2026-03-05 12:01:00|0|0")
	})
}

func TestWatchHearsAnotherProcess(t *testing.T) {
	onBoth(t, func(t *testing.T, command *Store, o Options) {
		joinAll(t, command, "a")
		ok(t, command.EndStream(t.Context(), tester, "before the server started"))
		server := open(t, o)
		ok(t, command.RevokeNode(t.Context(), tester, 1))
		refused(t, command.RevokeNode(t.Context(), tester, 2), ErrNotFound, "no node")
		ok(t, command.EndStream(t.Context(), tester, "x"))

		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		var heard []Change
		server.Watch(ctx, func(_ context.Context, c Change) error {
			c.id = 0
			if heard = append(heard, c); len(heard) == 1 {
				return errors.New("not now")
			}
			if c.Ended != "" {
				stop()
			}
			return nil
		})
		if want := []Change{{Node: 1}, {Node: 1}, {Ended: "x"}}; !slices.Equal(heard, want) {
			t.Errorf("heard %v, want %v", heard, want)
		}
	})
}

func TestStatusAndEventLists(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		if status := must(s.Status(t.Context())); status.Running || s.Ping(t.Context()) != nil {
			t.Errorf("a new database has the status %+v", status)
		}
		fillSample(t, s)
		must(s.writer.Exec("UPDATE leader SET alive_at = $1", at(time.Now().Add(time.Hour))))
		status := must(s.Status(t.Context()))
		if !status.Running || status.Nodes != 5 || status.Online != 5 || len(status.Streams) != 1 || status.Streams[0].Waiting != 1 {
			t.Errorf("the status is %+v", status)
		}
		if present := must(s.Presences(t.Context())); present[room1] != (Presence{Online: true, Address: "192.0.2.7"}) || present[stranger].Online {
			t.Errorf("the presences are %v", present)
		}
		must(s.writer.Exec("UPDATE leader SET alive_at = $1", at(time.Now().Add(-time.Minute))))
		if status := must(s.Status(t.Context())); status.Running || status.Online != 0 || len(must(s.Presences(t.Context()))) != 0 {
			t.Errorf("a killed server has the status %+v", status)
		}

		newest := must(s.Events(t.Context(), EventFilter{Node: room1, Stream: "physics", Limit: 1}))
		if len(newest) != 1 || newest[0].Pause != 160*time.Millisecond || newest[0].Name != "room-1" || newest[0].From != "dish-b" {
			t.Fatalf("the newest failover is %+v", newest)
		}
	})
}

func BenchmarkOpenNew(b *testing.B) {
	for b.Loop() {
		ok(b, must(Open(b.Context(), sqliteOptions(b))).Close())
	}
}
