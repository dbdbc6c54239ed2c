package stream

import (
	"context"
	"errors"
	"time"

	"charms/protocol"
)

// ErrNoRecording is the answer for a recording that this peer neither holds nor may fetch.
var ErrNoRecording = errors.New("there is no such recording")

// Archive is what players see of the past. It is safe for concurrent use.
type Archive interface {
	// Recordings lists what the peer holds and what it may fetch, the newest
	// first. It does not wait, and is cheap enough to call once a second.
	Recordings() []Recording
	// Replay opens a recording at the last keyframe at or before a time, which
	// counts from the recording's Start. Parts that the peer lacks are fetched
	// as the Reader comes to them, ahead of all else, and Read waits for them;
	// a part that nobody can give is skipped, with Gap set.
	//
	// The Reader is not paced: it gives packets as fast as it is read. Their At
	// and Due are both the recording's Start plus their place in it. It follows
	// a Live recording as that grows, about a second behind the stream, and
	// returns io.EOF after the last packet of one that has ended.
	Replay(ctx context.Context, id protocol.RecordingID, at time.Duration) (Reader, error)
	// Fetch asks for all that the peer lacks of a recording, and returns at once.
	Fetch(id protocol.RecordingID) error
}

// Recording is a lecture, or a stretch of a stream, as this peer knows it.
type Recording struct {
	ID protocol.RecordingID
	// Aliases are IDs that it had before the server named it.
	Aliases []protocol.RecordingID
	Stream  protocol.StreamName
	// Title is the event's, or else the stream's own. It may be empty.
	Title string
	// Start is by the server's clock.
	Start  time.Time
	Length time.Duration
	// Live says that the recording is still being made. A stream has at most one such.
	Live bool
	// Held lists the parts that are on this peer's disk with every picture, in order.
	Held []Span
	// Bytes is the room that it takes on this peer's disk.
	Bytes int64
	// Complete says that it has ended, and that the peer holds all of it that any peer has.
	Complete bool
	// Fetching says that the rest has been asked for and is not all here, and
	// Sources how many peers are giving it just now.
	Fetching bool
	Sources  int
}

// Span is a part of a recording, counted from its Start.
type Span struct{ From, To time.Duration }

// Progress returns the share of the recording that is held, from 0 to 1.
func (r Recording) Progress() float64 {
	if r.Complete {
		return 1
	}
	var held time.Duration
	for _, span := range r.Held {
		held += span.To - span.From
	}
	return min(1, float64(held)/float64(max(r.Length, 1)))
}

// Timetable is the server's list of events, as far as this peer may see it.
type Timetable interface {
	// Events returns those of the last day and the next weeks, the earliest
	// first. It does not wait. The list is empty with a server that sends none.
	Events() []Event
	// Now returns the time by the server's clock, to which events are held
	// even where this machine's own clock is wrong.
	Now() time.Time
}

// Event is one lecture of the timetable.
type Event struct {
	Stream     protocol.StreamName
	Title      string
	Start, End time.Time
	// Booked says that this peer is booked for it.
	Booked bool
}
