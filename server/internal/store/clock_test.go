package store

import (
	"context"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"charms/server/internal/live"
)

func TestAJumpOfTheClockIsLoggedReloadsTheScheduleAndPrunesNothing(t *testing.T) {
	t.Parallel()
	o := sqliteOptions(t)
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		o.Log, o.Retention = slog.New(slog.NewTextHandler(&log, nil)), 24*time.Hour
		s := open(t, o)
		joinAll(t, s, "room")
		var skew, reloads atomic.Int64
		s.wall = func() time.Time { return time.Now().Add(time.Duration(skew.Load())) }
		ctx, stop := context.WithCancel(t.Context())
		var workers sync.WaitGroup
		workers.Go(func() { s.keepTidy(ctx) })
		workers.Go(func() {
			s.Watch(ctx, func(_ context.Context, c Change) error {
				if c.Schedule {
					reloads.Add(1)
				}
				return nil
			})
		})
		skew.Store(int64(72 * time.Hour))
		time.Sleep(tidyDelay + time.Second)
		skew.Store(0)
		time.Sleep(time.Second)
		stop()
		workers.Wait()
		expect(t, s, "SELECT count(*) FROM v_events WHERE kind = 'admitted'", "1")
		if reloads.Load() != 2 || strings.Count(log.String(), "clock has jumped") != 2 {
			t.Errorf("%d reloads, and the log says %q", reloads.Load(), log.String())
		}
	})
}

func TestEndingsOutliveAShortStopAlone(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		term := newTerm(s, 1)
		term.show(t, live.Picture{Leader: true, Endings: []live.Ending{{Stream: "lecture", Reason: "over"}}})
		ok(t, term.flush(t.Context(), &live.Picture{}, false))
		if got := must(s.Endings(t.Context())); len(got) != 1 || got[0].Stream != "lecture" {
			t.Errorf("after a restart: %v", got)
		}
		s.wall = func() time.Time { return time.Now().Add(time.Hour) }
		if got := must(s.Endings(t.Context())); len(got) != 0 {
			t.Errorf("an hour later: %v", got)
		}
	})
}
