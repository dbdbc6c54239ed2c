package recordings

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"charms/internal/recording"
	"charms/protocol"
)

// This file keeps the nodes' lists in step with the register.

const (
	// growthEvery is how often nodes hear that a recording has grown. With the
	// holders' own delay it stays well within recording.Silence.
	growthEvery = 10 * time.Second
	// maxListed is how many of the newest recordings a node is told of, beside those that it holds.
	maxListed = 200
	// clockSlack is how far ahead of the server a node's clock may be believed.
	clockSlack = time.Minute
)

// holdings takes what a node tells of its disk.
func (b *Broker) holdings(n *node, m *protocol.Holdings, now time.Time) {
	g, stale := b.register, map[*record]bool{}
	if !n.keeps {
		n.keeps = true
		maps.Copy(stale, g.held[n.ID])
		delete(g.away, n.ID)
		b.greet(n)
	}
	for _, id := range m.Gone {
		if r := g.records[id]; g.held[n.ID][r] {
			stale[r] = true
		}
	}
	var answer protocol.Recordings
	for _, h := range m.Held[:min(len(m.Held), recording.MaxHeld)] {
		told := h.Recording
		if recording.Check(told) != nil || !n.allows(told.Stream) || told.Stream.IsRehearsal() || told.End.Time().After(now.Add(clockSlack)) {
			continue
		}
		if b.programme.forbids(told) {
			answer.Listed = append(answer.Listed, protocol.ListedRecording{Recording: told, Forbidden: true})
			continue
		}
		if len(g.held[n.ID]) >= recording.MaxHeld+len(stale) && !g.held[n.ID][g.records[told.ID]] {
			continue
		}
		if e := b.programme.event(told.Event); e != nil {
			told.Title = e.Title
		}
		r := g.resolve(told)
		if r == nil {
			continue
		}
		h.Packets, h.Length = max(h.Packets, 0), min(max(h.Length, 0), r.End.Sub(r.Start))
		first := r.copies[n.ID] == nil
		delete(stale, r)
		if g.hold(r, n.ID, h, now); r.ID != told.ID || first && n.listed {
			l := b.listingFor(n, r)
			if r.ID != told.ID {
				l.Formerly = told.ID
			}
			answer.Listed = append(answer.Listed, l)
		}
	}
	for r := range stale {
		g.drop(r, n.ID)
	}
	if len(answer.Listed) > 0 {
		n.conn.Send(&answer)
	}
}

// listingFor costs the same however many hold the recording, so what it says of
// their copies may be a second old.
func (b *Broker) listingFor(n *node, r *record) protocol.ListedRecording {
	l := r.told
	l.Recording, l.Booked = r.Recording, b.programme.event(r.Event).books(n.ID)
	return l
}

// tellOne brings one node up to date, and reports whether there was one. The
// lock is let go between nodes, so that a crowd does not hold up the hub.
func (b *Broker) tellOne() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	for n := range b.untold {
		delete(b.untold, n)
		if b.programme != nil {
			if table, hash := b.programme.timetable(n, time.Now()); hash != n.table {
				n.table = hash
				n.conn.Send(table)
			}
		}
		if n.keeps && !n.listed {
			n.listed = true
			n.conn.Send(b.wholeList(n))
		}
		return true
	}
	return false
}

func (b *Broker) wholeList(n *node) *protocol.Recordings {
	m := &protocol.Recordings{All: true}
	newestFirst := func(a, b *record) int { return cmp.Or(cmp.Compare(b.Start, a.Start), cmp.Compare(a.ID, b.ID)) }
	for _, r := range slices.SortedFunc(maps.Values(b.register.records), newestFirst) {
		own := r.copies[n.ID] != nil || b.programme.event(r.Event).books(n.ID)
		if n.allows(r.Stream) && (len(m.Listed) < maxListed || own && len(m.Listed) < recording.MaxHeld) {
			m.Listed = append(m.Listed, b.listingFor(n, r))
		}
	}
	return m
}

// news is a record that has changed. One that has only grown is no news to those who are recording it.
type news struct {
	*record
	onlyGrown bool
}

// tellChanges tells all nodes what has changed since the last call.
func (b *Broker) tellChanges(now time.Time) {
	b.mu.Lock()
	changed, gone := b.collect(now)
	var nodes []*node
	if len(changed)+len(gone) > 0 {
		nodes = slices.Collect(maps.Values(b.nodes))
	}
	b.mu.Unlock()
	for _, n := range nodes {
		b.tellNews(n, changed, gone, now)
	}
}

func (b *Broker) collect(now time.Time) (changed []news, gone []*record) {
	g := b.register
	for id, since := range g.away {
		if now.Sub(since) > forgetAfter {
			g.forgetNode(id)
		}
	}
	b.expire(now)
	for r := range g.active {
		var eventEnd protocol.Instant
		if e := b.programme.event(r.Event); e != nil {
			eventEnd = e.End
		}
		if over := recording.Over(r.Recording, eventEnd, protocol.InstantOf(now)); over != r.over {
			r.over, r.changed = over, true
		}
		l := r.listing()
		grown := l != r.told
		if urgent := r.changed || grown && r.over; urgent || grown && now.Sub(r.toldAt) >= growthEvery {
			changed = append(changed, news{r, !urgent})
			r.told, r.toldAt, r.changed, g.unsaved[rowKey{id: r.ID}] = l, now, false, true
		}
		if r.over {
			delete(g.active, r)
		}
	}
	gone, g.gone = g.gone, nil
	return changed, gone
}

func (b *Broker) tellNews(n *node, changed []news, gone []*record, now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.nodes[n.ID] != n || !n.listed {
		return
	}
	if len(changed)+len(gone) > maxListed {
		n.conn.Send(b.wholeList(n))
		return
	}
	var m protocol.Recordings
	for _, r := range changed {
		h := r.copies[n.ID]
		recordingIt := h != nil && now.Sub(h.heard) <= growthEvery+lookEvery
		if n.allows(r.Stream) && b.register.records[r.ID] == r.record && (!r.onlyGrown || !recordingIt) {
			m.Listed = append(m.Listed, b.listingFor(n, r.record))
		}
	}
	for _, r := range gone {
		if n.allows(r.Stream) && b.register.records[r.ID] == nil {
			m.Gone = append(m.Gone, r.ID)
		}
	}
	if len(m.Listed)+len(m.Gone) > 0 {
		n.conn.Send(&m)
	}
}
