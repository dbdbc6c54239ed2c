package playtest

import (
	"context"
	"io"
	"slices"
	"time"

	"charms/internal/when"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// Archive is a stream.Archive of one recording that it holds whole, and of others that it only lists.
type Archive struct {
	// Entry describes the one. While it is Live, it grows from its Start on.
	Entry   stream.Recording
	Content Recording
	Others  []stream.Recording
}

// Recordings implements stream.Archive.
func (a *Archive) Recordings() []stream.Recording {
	entry := a.Entry
	if entry.Length = a.Content.Packets[len(a.Content.Packets)-1].At.Sub(Epoch); entry.Live {
		entry.Length = time.Since(entry.Start)
	}
	entry.Held, entry.Complete = []stream.Span{{To: entry.Length}}, !entry.Live
	return append([]stream.Recording{entry}, a.Others...)
}

// Fetch implements stream.Archive.
func (*Archive) Fetch(protocol.RecordingID) error { return nil }

// Replay implements stream.Archive.
func (a *Archive) Replay(_ context.Context, id protocol.RecordingID, at time.Duration) (stream.Reader, error) {
	if id != a.Entry.ID {
		return nil, stream.ErrNoRecording
	}
	r := &replay{Archive: a, rest: a.Content.Packets}
	for i, p := range a.Content.Packets {
		if p.Key && p.At.Sub(Epoch) <= at {
			r.rest = a.Content.Packets[i:]
		}
	}
	return r, nil
}

type replay struct {
	*Archive
	rest []stream.Packet
}

func (r *replay) Media() protocol.Media { return r.Content.Media }
func (*replay) Close()                  {}

func (r *replay) Read(ctx context.Context) ([]stream.Packet, error) {
	if len(r.rest) == 0 {
		return nil, io.EOF
	}
	packets := slices.Clone(r.rest[:min(len(r.rest), 32)])
	r.rest = r.rest[len(packets):]
	for i, p := range packets {
		packets[i].At = r.Entry.Start.Add(p.At.Sub(Epoch))
	}
	if r.Entry.Live {
		return packets, when.Sleep(ctx, time.Until(packets[len(packets)-1].At))
	}
	return packets, nil
}

// Timetable is a stream.Timetable by this machine's clock.
type Timetable []stream.Event

// Events implements stream.Timetable.
func (t Timetable) Events() []stream.Event { return t }

// Now implements stream.Timetable.
func (Timetable) Now() time.Time { return time.Now() }
