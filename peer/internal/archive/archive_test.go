package archive

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/netio"
	"charms/peer/internal/mesh"
	"charms/peer/internal/stream"
	"charms/peer/internal/tape"
	"charms/peer/internal/timetable"
	"charms/peer/internal/uplink"
	"charms/protocol"
)

// The test stream has a picture of two packets every step, and a keyframe every 25th.
const step = 200 * time.Millisecond

var testMedia = protocol.Media{Title: "Waves", Tracks: []protocol.Track{{Kind: "video", Formats: []protocol.Format{{PayloadType: 26}}}}}

// feed is a stream.Reader of the test stream's pictures, from one number up to another.
type feed struct {
	epoch     time.Time
	next, end int
	step      time.Duration
}

func (f *feed) Media() protocol.Media { return testMedia }
func (f *feed) Close()                {}

func (f *feed) Read(ctx context.Context) (packets []stream.Packet, err error) {
	due := func() time.Time { return f.epoch.Add(time.Duration(f.next) * f.step) }
	if f.next == f.end {
		return nil, stream.ErrEnded
	}
	select {
	case <-time.After(time.Until(due())):
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	for ; f.next < f.end && !due().After(time.Now()); f.next++ {
		for half := range 2 {
			data := binary.BigEndian.AppendUint64([]byte{0x80, 26, 0, byte(half)}, uint64(f.next))
			packets = append(packets, stream.Packet{ID: stream.ID(1 + 2*f.next + half), Data: data, At: due(), Key: f.next%25 == 0 && half == 1})
		}
	}
	return packets, nil
}

// peer is a running Keeper, whose links lead straight to one other's.
type peer struct {
	*Keeper
	stop func()
}

func start(t *testing.T, dir string, serverAhead time.Duration) peer {
	table := timetable.New()
	table.SetClock(&protocol.Clock{Now: protocol.InstantOf(time.Now().Add(serverAhead))})
	k := New(Config{Dir: dir, Limit: 1 << 30, Timetable: table, Uplink: uplink.New(time.Now()), Log: slog.New(slog.NewTextHandler(t.Output(), nil))})
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { _ = k.Run(ctx) })
	stop := func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(stop)
	synctest.Wait()
	return peer{k, stop}
}

func (p peer) record(f *feed) {
	p.Record(Taking{Stream: "physics", Since: time.Now(), Source: true}, func() stream.Reader { return f })
}

func (p peer) replay(t *testing.T, at time.Duration) stream.Reader {
	t.Helper()
	reader, err := p.Replay(t.Context(), p.Recordings()[0].ID, at)
	if err != nil {
		t.Fatal(err)
	}
	return reader
}

// wantPictures reads to the end, and wants every packet from one picture up to another.
func wantPictures(t *testing.T, reader stream.Reader, from, to int) {
	t.Helper()
	defer reader.Close()
	next := stream.ID(1 + 2*from)
	for {
		packets, err := reader.Read(t.Context())
		if err != nil {
			if !errors.Is(err, io.EOF) || next != stream.ID(1+2*to) {
				t.Fatalf("got %v before packet %d", err, next)
			}
			return
		}
		for _, p := range packets {
			if p.ID != next || p.Gap && next != stream.ID(1+2*from) {
				t.Fatalf("got packet %d with gap %t, want %d", p.ID, p.Gap, next)
			}
			next++
		}
	}
}

func TestAReplayBeginsAtAKeyframeAndFollowsTheRecording(t *testing.T) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		p := start(t, dir, 0)
		p.record(&feed{time.Now(), 0, 200, step})
		time.Sleep(25 * time.Second)
		began := time.Now()
		reader := p.replay(t, 14*time.Second)
		if r := p.Recordings()[0]; time.Since(began) > 0 || !r.Live || r.Title != "Waves" || r.Progress() != 1 {
			t.Errorf("after %v the recording is %+v", time.Since(began), r)
		}
		wantPictures(t, reader, 50, 200)
		wantPictures(t, p.replay(t, 0), 0, 200)
		wantPictures(t, p.replay(t, time.Hour), 175, 200)
		if _, err := p.Replay(t.Context(), "../x", 0); !errors.Is(err, stream.ErrNoRecording) {
			t.Errorf("got %v", err)
		}
	})
}

func TestAStreamTakenUpAgainRepeatsNothing(t *testing.T) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		p, epoch := start(t, dir, 0), time.Now()
		p.record(&feed{epoch, 0, 100, step})
		time.Sleep(9 * time.Second)
		p.stop()
		p = start(t, dir, 0)
		p.record(&feed{epoch, 25, 100, step})
		wantPictures(t, p.replay(t, 0), 0, 100)
	})
}

func TestWhereRecordingsEnd(t *testing.T) {
	var c catalog
	table := protocol.Timetable{Events: []protocol.TimetableEvent{{ID: 7, Stream: "physics", Title: "Optics", Start: 5000e3, End: 5500e3}}}
	for _, run := range [][2]protocol.Instant{{0, 100}, {129, 200}, {231, 4000}, {4990, 5100}, {5400, 5510}} {
		for at := run[0]; at <= run[1]; at++ {
			c.note(tape.Name{Stream: "physics"}, "own", at*1000, table)
		}
	}
	type span struct {
		title      string
		start, end protocol.Instant
	}
	var got []span
	for _, e := range c.entries {
		got = append(got, span{e.Title, e.Start / 1000, e.End / 1000})
	}
	want := []span{{"own", 0, 200}, {"own", 231, 3830}, {"own", 3831, 4000}, {"own", 4990, 4999}, {"Optics", 5000, 5499}, {"own", 5500, 5510}}
	if !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}

func TestRecordingsOutliveTheirCatalog(t *testing.T) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		p := start(t, dir, 0)
		p.record(&feed{time.Now(), 0, 100, step})
		time.Sleep(time.Minute)
		want := p.Recordings()[0]
		p.stop()
		if err := os.WriteFile(filepath.Join(dir, catalogFile), []byte(`{"Format": 1, "Recor`), 0o600); err != nil {
			t.Fatal(err)
		}
		p = start(t, dir, 0)
		if got := p.Recordings(); len(got) != 1 || got[0].ID != want.ID || want.Length-got[0].Length > 8*time.Second {
			t.Errorf("got %+v, want %+v", got, want)
		}
		wantPictures(t, p.replay(t, 0), 0, 100)
	})
}

// Format 1 wrote testdata/format-1. Never change it.
func TestFormatOneOpens(t *testing.T) {
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS("testdata/format-1")); err != nil {
		t.Fatal(err)
	}
	synctest.Test(t, func(t *testing.T) {
		p := start(t, dir, time.Hour)
		r, table := p.Recordings()[0], p.config.Timetable.Table()
		if r.ID != "event-7-14ac2bb0" || r.Title != "Optics" || r.Length != 5800*time.Millisecond || !r.Complete ||
			!p.catalog.entries[0].Wanted || !table.Events[0].Booked || table.Forbidden[0] != "exams" {
			t.Errorf("got %+v and %+v", r, table)
		}
		wantPictures(t, p.replay(t, 0), 0, 30)
	})
}

// wire takes one end's datagrams to the other after 20 ms, and plays the mesh.
type wire struct{ from, to *Keeper }

func (w *wire) WriteBatch(batch []netio.Datagram) error {
	for _, d := range batch {
		d.Data = slices.Clone(d.Data)
		time.AfterFunc(20*time.Millisecond, func() { w.to.Receive([]netio.Datagram{d}) })
	}
	return nil
}

func (w *wire) Open(s *protocol.Session) {
	time.AfterFunc(100*time.Millisecond, func() { w.from.Routed(s.ID, mesh.Routes{Channels: [protocol.Channels]mesh.Route{{Writer: w}}}) })
}

func (w *wire) Close(protocol.SessionID) {}

// introduce plays a server that knows one recording and one holder.
func introduce(host, holder peer) {
	holder.mu.Lock()
	r := holder.catalog.entries[0].Recording
	holder.mu.Unlock()
	key := make(protocol.Key, 16)
	var mu sync.Mutex
	var open, last protocol.SessionID
	answer := func(body protocol.Body) {
		mu.Lock()
		defer mu.Unlock()
		switch m := body.(type) {
		case *protocol.Close:
			open = 0
			holder.Handle(m)
		case *protocol.Fetch:
			if len(m.Tried) == 0 && open == 0 {
				last++
				open = last
				s := protocol.Session{ID: open, Stream: r.Stream, Peer: 1, SendKey: key, ReceiveKey: key}
				host.Handle(&protocol.FetchSession{Recording: r.ID, Session: s})
				s.Side = protocol.SideRelayer
				holder.Handle(&protocol.FetchSession{Recording: r.ID, Session: s})
			}
			host.Handle(&protocol.Fetching{Recording: r.ID, Left: int(min(open, 1))})
		}
	}
	sent := time.Duration(0)
	holder.Attach(func(protocol.Body) {}, &wire{holder.Keeper, host.Keeper})
	host.Attach(func(body protocol.Body) {
		sent = (sent + time.Microsecond) % time.Millisecond // keeps them in order
		time.AfterFunc(10*time.Millisecond+sent, func() { answer(body) })
	}, &wire{host.Keeper, holder.Keeper})
	listed := protocol.ListedRecording{Recording: r}
	if own := host.Recordings(); len(own) > 0 {
		listed.Formerly = own[0].ID
	}
	host.Handle(&protocol.Recordings{All: true, Listed: []protocol.ListedRecording{listed}})
}

func TestASeekFetchesOnlyWhatIsWatched(t *testing.T) {
	dirs := []string{t.TempDir(), t.TempDir()}
	synctest.Test(t, func(t *testing.T) {
		holder, host, epoch := start(t, dirs[0], 0), start(t, dirs[1], 900*time.Millisecond), time.Now()
		holder.record(&feed{epoch, 0, 900, step})
		time.Sleep(150 * time.Second)
		host.record(&feed{epoch, 750, 820, step})
		time.Sleep(time.Minute + time.Second)
		introduce(host, holder)

		began := time.Now()
		host.replay(t, 158*time.Second).Close()
		held := time.Since(began)
		reader := host.replay(t, 61*time.Second)
		lacking := time.Since(began) - held
		time.Sleep(time.Minute)
		r := host.Recordings()[0]
		if held > time.Second || lacking > 2*time.Second || r.Held[0].From < 40*time.Second || r.Progress() < 0.25 || r.Progress() > 0.6 {
			t.Errorf("seeks took %v and %v, and left %+v", held, lacking, r)
		}
		wantPictures(t, reader, 300, 900)
		if err := host.Fetch(r.ID); err != nil {
			t.Fatal(err)
		}
		time.Sleep(20 * time.Second)
		if wantPictures(t, host.replay(t, 0), 0, 900); !host.Recordings()[0].Complete {
			t.Errorf("the recording is %+v", host.Recordings()[0])
		}
	})
}

func TestAHostThatHoldsNothingPlaysTheStartOnceThatHasCome(t *testing.T) {
	dirs := []string{t.TempDir(), t.TempDir()}
	synctest.Test(t, func(t *testing.T) {
		holder, host := start(t, dirs[0], 0), start(t, dirs[1], 0)
		holder.record(&feed{time.Now(), 0, 300, step})
		time.Sleep(2 * time.Minute)
		introduce(host, holder)
		began := time.Now()
		reader := host.replay(t, 0)
		if took, r := time.Since(began), host.Recordings()[0]; took > time.Second/2 || r.Progress() > 0.25 {
			t.Errorf("it began after %v, with %.2f of the recording", took, r.Progress())
		}
		wantPictures(t, reader, 0, 300)
	})
}

func TestASeekToWhatIsHeldWaitsForNoPeer(t *testing.T) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		p := start(t, dir, 0)
		p.record(&feed{time.Now(), 0, 200, step})
		time.Sleep(25 * time.Second)
		p.Attach(func(protocol.Body) {}, nil) // a server that never answers
		p.Handle(&protocol.Recordings{Listed: []protocol.ListedRecording{{Recording: p.catalog.entries[0].Recording}}})
		for at := time.Duration(0); at < 25*time.Second; at += 1500 * time.Millisecond {
			began := time.Now()
			if p.replay(t, at).Close(); time.Since(began) > time.Second/2 {
				t.Errorf("the seek to %v took %v", at, time.Since(began))
			}
		}
	})
}

func TestWhatNobodyHasIsSkipped(t *testing.T) {
	dirs := []string{t.TempDir(), t.TempDir()}
	synctest.Test(t, func(t *testing.T) {
		holder, host, epoch := start(t, dirs[0], 0), start(t, dirs[1], 0), time.Now()
		holder.record(&feed{epoch, 0, 50, step})
		time.Sleep(30 * time.Second)
		holder.record(&feed{epoch, 150, 200, step})
		time.Sleep(time.Minute)
		introduce(host, holder)
		reader, began := host.replay(t, 0), time.Now()
		defer reader.Close()
		var gaps []stream.ID
		count := 0
		for packets, err := reader.Read(t.Context()); err == nil; packets, err = reader.Read(t.Context()) {
			for _, p := range packets {
				if count++; p.Gap {
					gaps = append(gaps, p.ID)
				}
			}
		}
		if count != 200 || !slices.Equal(gaps, []stream.ID{1, 301}) || time.Since(began) > 10*time.Second {
			t.Errorf("got %d packets with gaps at %v, in %v", count, gaps, time.Since(began))
		}
	})
}
