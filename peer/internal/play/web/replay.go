package web

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/coder/websocket"

	"charms/internal/contain"
	"charms/internal/when"
	"charms/peer/internal/play/feed"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// replayAhead is how much a page gets beyond the place that it plays.
	replayAhead = 30 * time.Second
	// littleLacking is more than the newest part of a recording, which no peer gives yet.
	littleLacking = time.Minute
	// maxPlace is beyond the end of any recording, in seconds.
	maxPlace = 1e6
)

// withRecording answers for a recording that there is not.
func (s *Site) withRecording(serve func(http.ResponseWriter, *http.Request, *recording)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if found := s.recordingByID(protocol.RecordingID(r.PathValue("id"))); found != nil {
			serve(w, r, found)
			return
		}
		p := s.page(r)
		p.Title, p.status = p.Words.Say("recording.gone"), http.StatusNotFound
		s.render(w, "missing.html", p)
	}
}

func (s *Site) replayPage(w http.ResponseWriter, r *http.Request, found *recording) {
	if found.Live && hasStream(s.entries(r.Context()), found.Stream) {
		http.Redirect(w, r, newEntry(protocol.Listing{Name: found.Stream}).Page+"#start", http.StatusFound)
		return
	}
	p := s.page(r)
	p.Title, p.Recording = found.Title, found
	s.render(w, "replay.html", p)
}

func (s *Site) replayStatus(w http.ResponseWriter, r *http.Request, found *recording) {
	writeJSON(w, struct {
		*recording
		Progress  string     `json:"progress"`
		Fetchable bool       `json:"fetchable"`
		Sequel    *recording `json:"sequel"`
	}{found, found.Progress(wordsFor(r)), found.Fetchable(), s.sequel(found)})
}

// replayFeed sends a recording's feed over a WebSocket, on which the page says
// where it is playing. A response would not do: Firefox reads one to its end however slowly the page takes it.
func (s *Site) replayFeed(w http.ResponseWriter, r *http.Request, found *recording) {
	from, ok := parsePlace(r.URL.Query().Get("from"))
	if !ok {
		http.Error(w, "Give the place in the recording as ?from=SECONDS.", http.StatusBadRequest)
		return
	}
	conn, err := websocket.Accept(w, r, nil)
	if err != nil {
		return // it has answered
	}
	ctx, cancel := context.WithCancel(r.Context())
	places := make(chan time.Duration, 1)
	var helpers sync.WaitGroup
	defer helpers.Wait()
	defer cancel()
	defer func() { _ = conn.CloseNow() }()
	helpers.Go(func() {
		defer close(places)
		defer cancel()
		contain.Do(s.config.Log, "a recording's player", func() { readPlaces(ctx, conn, places) })
	})
	helpers.Go(func() {
		contain.Do(s.config.Log, "a recording's player", func() { s.holdStream(ctx, found.ID, from) })
	})

	reader, err := s.config.Archive.Replay(ctx, found.ID, from)
	if err != nil {
		return
	}
	defer reader.Close()
	writer := feed.NewWriter(websocket.NetConn(ctx, conn, websocket.MessageBinary), reader.Media, feed.ParseWishes(r.URL.RawQuery))
	writer.CountFrom(found.Start)
	if err := replay(ctx, reader, writer, found.Start, from, places); errors.Is(err, io.EOF) && writer.End() == nil {
		<-ctx.Done() // the page closes, once it has all
	}
}

// holdStream keeps the host subscribed, and so recording, while a page plays the
// past of a lecture that goes on. While much is yet to be fetched it leaves the
// line to that, since a line with room for one stream cannot bring two.
func (s *Site) holdStream(ctx context.Context, id protocol.RecordingID, from time.Duration) {
	for {
		r := s.recordingByID(id)
		if r == nil || !r.Live {
			return
		}
		if r.lacking(from.Seconds()) <= littleLacking.Seconds() {
			if reader, err := s.config.Library.Open(ctx, r.Stream, stream.LiveEdge); err == nil {
				defer reader.Close()
				<-ctx.Done()
			}
			return
		}
		if when.Sleep(ctx, time.Second) != nil {
			return
		}
	}
}

func parsePlace(seconds string) (time.Duration, bool) {
	place, err := strconv.ParseFloat(seconds, 64)
	return time.Duration(place * float64(time.Second)), err == nil && place >= 0 && place < maxPlace
}

// readPlaces keeps the newest place that the page has sent in a channel with room for one.
func readPlaces(ctx context.Context, conn *websocket.Conn, places chan time.Duration) {
	for {
		_, text, err := conn.Read(ctx)
		place, ok := parsePlace(string(text))
		if err != nil || !ok {
			return
		}
		select {
		case <-places:
		default:
		}
		places <- place
	}
}

// replay stays replayAhead of the page's place. A hole in the recording does
// not count, as the page cannot play its way through that.
func replay(ctx context.Context, reader stream.Reader, writer *feed.Writer, start time.Time, place time.Duration, places <-chan time.Duration) error {
	sent, afterHole := place, time.Duration(0)
	for {
		packets, err := reader.Read(ctx)
		if err == nil {
			err = writer.Write(packets)
		}
		if err != nil {
			return err
		}
		for _, p := range packets {
			at := p.At.Sub(start)
			if at-sent > replayAhead/2 {
				afterHole = at
			}
			sent = at
		}
		for sent > max(place, afterHole)+replayAhead {
			var open bool
			if place, open = <-places; !open {
				return ctx.Err()
			}
		}
	}
}
