// Package timetable holds what a peer knows of the server's clock and events.
package timetable

import (
	"context"
	"slices"
	"sync"
	"time"

	"charms/internal/when"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// askEvery follows a clock that was set, and a cheap crystal's drift.
	askEvery = time.Minute
	// driftShare is how fast two clocks may part: one part in this many.
	driftShare = 10_000
)

// Timetable is a stream.Timetable. It is safe for concurrent use.
type Timetable struct {
	// epoch is the start of the monotonic clock, on which nothing jumps.
	epoch time.Time
	// known is closed once the server has told the time.
	known chan struct{}

	mu   sync.Mutex
	send func(protocol.Body)
	// zero is the server's time at epoch. It was within doubt of the truth at measured.
	zero            time.Time
	doubt, measured time.Duration
	told            bool
	table           protocol.Timetable
	hasTable        bool
}

// New returns an empty timetable that goes by this machine's clock.
func New() *Timetable {
	now := time.Now()
	return &Timetable{epoch: now, zero: now.Round(0), known: make(chan struct{})}
}

// Attach gives the way to a server that knows recordings, or nil.
func (t *Timetable) Attach(send func(protocol.Body)) {
	t.mu.Lock()
	t.send = send
	t.mu.Unlock()
	t.ask()
}

// Run keeps the time in step until ctx ends.
func (t *Timetable) Run(ctx context.Context) error {
	for when.Sleep(ctx, askEvery) == nil {
		t.ask()
	}
	return nil
}

func (t *Timetable) ask() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.send != nil {
		t.send(&protocol.Clock{Asked: time.Since(t.epoch)})
	}
}

// SetClock takes the server's answer. It is kept if it is surer than what is
// known, or contradicts it.
func (t *Timetable) SetClock(m *protocol.Clock) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Since(t.epoch)
	doubt := (now-m.Asked)/2 + time.Millisecond
	zero := m.Now.Time().Add(doubt - now)
	standing := t.doubt + (now-t.measured)/driftShare
	if doubt <= 0 || t.told && doubt > standing && zero.Sub(t.zero).Abs() <= doubt+standing {
		return
	}
	if t.zero, t.doubt, t.measured = zero, doubt, now; !t.told {
		t.told = true
		close(t.known)
	}
}

// Known is closed once the time is the server's.
func (t *Timetable) Known() <-chan struct{} { return t.known }

// Instant returns what the server's clock showed at a time of this machine's.
func (t *Timetable) Instant(at time.Time) protocol.Instant {
	t.mu.Lock()
	defer t.mu.Unlock()
	return protocol.InstantOf(t.zero.Add(at.Sub(t.epoch)))
}

// Now implements stream.Timetable.
func (t *Timetable) Now() time.Time { return t.Instant(time.Now()).Time() }

// Set replaces the events.
func (t *Timetable) Set(table protocol.Timetable) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.table, t.hasTable = table, true
}

// Table returns what was last Set, which nobody may change.
func (t *Timetable) Table() protocol.Timetable {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.table
}

// Restore takes the events that an earlier run saved, unless the server has spoken since.
func (t *Timetable) Restore(table protocol.Timetable) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.hasTable {
		t.table = table
	}
}

// Events implements stream.Timetable.
func (t *Timetable) Events() (events []stream.Event) {
	for _, e := range t.Table().Events {
		events = append(events, stream.Event{Stream: e.Stream, Title: e.Title, Start: e.Start.Time(), End: e.End.Time(), Booked: e.Booked})
	}
	slices.SortStableFunc(events, func(a, b stream.Event) int { return a.Start.Compare(b.Start) })
	return events
}
