package recordings

import (
	"context"
	"hash/maphash"
	"slices"
	"time"

	"charms/protocol"
	"charms/server/internal/store"
)

const (
	day = 24 * time.Hour
	// A node is shown the events from shownBack ago to shownAhead, at most
	// maxShown, which is 30 kB on a narrow line. It fetches those that it was
	// booked for as far as bookedBack, which outlasts a holiday.
	shownBack, shownAhead, bookedBack = day, 21 * day, 31 * day
	maxShown                          = 200
)

var tableSeed = maphash.MakeSeed()

// programme is the events and the prohibitions at one moment. It is never changed.
type programme struct {
	// events are by start, and byID holds the same.
	events []*event
	byID   map[int64]*event
	// The prohibitions, of whatever date.
	forbiddenStreams []protocol.StreamName
	forbiddenEvents  map[int64]bool
}

type event struct {
	protocol.TimetableEvent
	booked []protocol.NodeID // sorted
}

func readProgramme(ctx context.Context, st Store, now time.Time) (*programme, error) {
	p := &programme{byID: map[int64]*event{}, forbiddenEvents: map[int64]bool{}}
	prohibitions, err := st.Prohibitions(ctx)
	if err != nil {
		return nil, err
	}
	for _, rule := range prohibitions {
		if rule.Event == 0 {
			p.forbiddenStreams = append(p.forbiddenStreams, rule.Stream)
		} else {
			p.forbiddenEvents[int64(rule.Event)] = true
		}
	}
	events, err := st.Upcoming(ctx, now.Add(-bookedBack), now.Add(shownAhead))
	if err != nil || len(events) == 0 {
		return p, err
	}
	nodes, err := st.Nodes(ctx)
	for _, e := range events {
		p.add(e, nodes)
	}
	return p, err
}

func (p *programme) add(s store.Scheduled, nodes []store.Node) {
	e := &event{TimetableEvent: protocol.TimetableEvent{
		ID: int64(s.ID), Stream: s.Stream, Title: s.Title, Start: protocol.InstantOf(s.Start), End: protocol.InstantOf(s.End),
		Forbidden: p.forbiddenEvents[int64(s.ID)],
	}}
	for _, n := range s.Booked(nodes) {
		if n.Joined.Before(s.End) { // "everyone" did not mean those who came later
			e.booked = append(e.booked, n.ID)
		}
	}
	slices.Sort(e.booked)
	p.events, p.byID[e.ID] = append(p.events, e), e
}

// event returns nil for one that is cancelled or long past. So does a nil programme.
func (p *programme) event(id int64) *event {
	if p == nil {
		return nil
	}
	return p.byID[id]
}

func (e *event) books(id protocol.NodeID) bool {
	if e == nil {
		return false
	}
	_, found := slices.BinarySearch(e.booked, id)
	return found
}

func (p *programme) forbids(r protocol.Recording) bool {
	return p != nil && (p.forbiddenEvents[r.Event] || slices.Contains(p.forbiddenStreams, r.Stream))
}

// timetable returns a node's Timetable, and a hash of it that is never 0. Where
// there are too many events, those under way or near come first, then its own.
func (p *programme) timetable(n *node, now time.Time) (*protocol.Timetable, uint64) {
	var near, own, others []protocol.TimetableEvent
	for _, e := range p.events {
		if !n.allows(e.Stream) || now.Sub(e.End.Time()) > shownBack {
			continue
		}
		shown := e.TimetableEvent
		switch shown.Booked = e.books(n.ID); {
		case e.End.Time().After(now.Add(-reloadEvery)) && e.Start.Time().Before(now.Add(time.Hour)):
			near = append(near, shown)
		case shown.Booked:
			own = append(own, shown)
		default:
			others = append(others, shown)
		}
	}
	table := &protocol.Timetable{Events: slices.Concat(near, own, others)}
	table.Events = table.Events[:min(len(table.Events), maxShown)]
	var hash maphash.Hash
	hash.SetSeed(tableSeed)
	for _, e := range table.Events {
		maphash.WriteComparable(&hash, e)
	}
	for _, stream := range p.forbiddenStreams {
		if n.allows(stream) {
			table.Forbidden = append(table.Forbidden, stream)
			maphash.WriteComparable(&hash, stream)
		}
	}
	return table, hash.Sum64() | 1
}

// reload reads the programme if that is due. What fails is tried again at the next call.
func (b *Broker) reload(ctx context.Context) {
	now := time.Now()
	b.mu.Lock()
	due := !now.Before(b.reloadAt)
	if due {
		b.reloadAt = now.Add(reloadEvery)
	}
	b.mu.Unlock()
	if !due {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, storeWithin)
	defer cancel()
	p, err := readProgramme(ctx, b.store, now)
	b.mu.Lock()
	defer b.mu.Unlock()
	if err != nil {
		b.reloadAt = time.Time{}
		return
	}
	for _, r := range b.register.records {
		was, is := b.programme.event(r.Event), p.event(r.Event)
		switch {
		case p.forbids(r.Recording):
			b.forbid(r)
		case is != nil && (was == nil || r.Title != is.Title || !slices.Equal(was.booked, is.booked)):
			r.Title = is.Title
			b.register.touch(r)
		}
	}
	b.programme = p
	for _, n := range b.nodes {
		b.greet(n)
	}
}

// forbid has a recording deleted. A holder that is away is told when it speaks of it again.
func (b *Broker) forbid(r *record) {
	for _, s := range b.sessions {
		if s.record == r {
			b.close(s, nil, "the recording may not be kept")
		}
	}
	for id := range r.copies {
		if n := b.nodes[id]; n != nil {
			n.conn.Send(&protocol.Recordings{Listed: []protocol.ListedRecording{{Recording: r.Recording, Forbidden: true}}})
		}
		b.register.drop(r, id)
	}
}
