package archive

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"charms/peer/internal/stream"
	"charms/peer/internal/tape"
	"charms/peer/internal/timetable"
	"charms/protocol"
)

// The node calls these under its own lock, and the sockets' readers call Receive.
func TestNothingThatTheNodeCallsWaitsForTheDisk(t *testing.T) {
	table, log := timetable.New(), slog.New(slog.DiscardHandler)
	table.SetClock(&protocol.Clock{Now: protocol.InstantOf(time.Now())})
	k := New(Config{Dir: t.TempDir(), Timetable: table, Log: log})
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer cancel()
	stuck, writes := make(chan struct{}), 0
	k.store = tape.New(tape.Config{Dir: k.config.Dir, Limit: 1 << 30, Changed: k.tapeChanged, Log: log, Space: func(string) (_, _ int64, _ error) {
		if writes++; writes == 2 {
			close(stuck)
			<-ctx.Done()
		}
		return 0, 0, errors.ErrUnsupported
	}})
	running.Go(func() { _ = k.Run(ctx) })
	p := peer{Keeper: k}
	p.record(&feed{time.Now(), 0, 100, step})
	<-stuck

	done := make(chan error)
	go func() {
		k.Attach(func(protocol.Body) {}, nil)
		k.Receive(nil)
		p.record(&feed{time.Now(), 0, 100, step})
		err := k.Fetch(k.Recordings()[0].ID)
		table.Set(protocol.Timetable{Forbidden: []protocol.StreamName{"physics"}})
		k.Handle(&protocol.Timetable{})
		k.Handle(&protocol.Recordings{All: true})
		k.Stop("physics")
		done <- err
	}()
	select {
	case err := <-done:
		if err != nil {
			t.Error(err)
		}
	case <-time.After(time.Minute):
		t.Error("a call waits for a write that never ends")
	}
}

func TestWhatComesBeforeAForbiddenEventIsKeptAndSealed(t *testing.T) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		p, epoch := start(t, dir, 0), time.Now()
		begins := protocol.InstantOf(epoch.Add(20 * time.Second))
		p.config.Timetable.Set(protocol.Timetable{Events: []protocol.TimetableEvent{
			{ID: 7, Stream: "physics", Start: begins, End: begins.Add(time.Hour), Forbidden: true},
		}})
		p.record(&feed{epoch, 0, 1000, step})
		time.Sleep(time.Minute)
		list := p.Recordings()
		_, slots, err := p.Locate(list[0].ID)
		if held := p.store.Survey(slots); err != nil || len(list) != 1 || held.Growing || held.Bytes != p.store.Bytes() {
			t.Errorf("%d bytes are kept, as %+v and %+v: %v", p.store.Bytes(), list, held, err)
		}
		wantPictures(t, p.replay(t, 0), 0, 80) // up to the first slot in which any node may have the event
	})
}

// untitled is a stream as ffmpeg describes it.
type untitled struct{ *feed }

func (untitled) Media() protocol.Media {
	return protocol.Media{Title: "No Name", Tracks: testMedia.Tracks}
}

func TestARecordingTakesTheServersNameAndNoPlaceholder(t *testing.T) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		p := start(t, dir, 0)
		p.Record(Taking{Stream: "physics"}, func() stream.Reader { return untitled{&feed{time.Now(), 0, 10, step}} })
		time.Sleep(5 * time.Second)
		own, named := p.Recordings()[0], p.catalog.entries[0].Recording
		named.ID = "first-heard"
		p.Handle(&protocol.Recordings{Listed: []protocol.ListedRecording{{Recording: named, Formerly: own.ID}}})
		if got := p.Recordings(); own.Title != "" || len(got) != 1 || got[0].ID != named.ID || !slices.Contains(got[0].Aliases, own.ID) {
			t.Errorf("%+v became %+v", own, got)
		}
	})
}
