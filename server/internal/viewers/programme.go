package viewers

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"charms/protocol"
	"charms/server/internal/store"
)

const (
	// maxListed is more than anyone scrolls through on the way to a lecture.
	maxListed = 40
	// eventsEvery spares the database, since the schedule seldom changes.
	eventsEvery = 5 * time.Second
)

// item is a stream that is on air, or an event that is to come.
type item struct {
	Stream protocol.StreamName `json:"stream"`
	Title  string              `json:"title"`
	OnAir  bool                `json:"onAir"`
	// Start is set for an event, in milliseconds since 1970.
	Start int64 `json:"start,omitempty"`
}

// programme is made once for all visits.
type programme struct {
	store *store.Store

	mu                  sync.Mutex
	scheduled           []store.Scheduled
	items               []item
	scheduledAt, madeAt time.Time
}

// shownTo returns what a grant allows, what is on air first.
func (p *programme) shownTo(t *term, g *grant) []item {
	shown := []item{}
	for _, it := range p.current(t) {
		if g.allows(it.Stream) && (it.OnAir || len(shown) < maxListed) {
			shown = append(shown, it)
		}
	}
	return shown
}

func (p *programme) current(t *term) []item {
	p.mu.Lock()
	defer p.mu.Unlock()
	now := time.Now()
	if now.Sub(p.scheduledAt) >= eventsEvery {
		ctx, cancel := context.WithTimeout(t.ctx, reviewEvery)
		defer cancel()
		if events, err := p.store.Programme(ctx, now); err == nil { // otherwise the old ones serve
			p.scheduled = events
		}
		p.scheduledAt = now
	}
	if now.Sub(p.madeAt) < reviewEvery/2 {
		return p.items
	}
	var items []item
	for _, s := range t.overlay.Snapshot().Streams {
		if s.OnAir {
			items = append(items, item{Stream: s.Name, Title: cmp.Or(s.Media.Title, string(s.Name)), OnAir: true})
		}
	}
	onAir := len(items)
	for _, e := range p.scheduled {
		i := slices.IndexFunc(items[:onAir], func(it item) bool { return it.Stream == e.Stream })
		if i >= 0 && !e.Start.After(now) {
			items[i].Title = e.Title
		} else {
			items = append(items, item{Stream: e.Stream, Title: e.Title, Start: e.Start.UnixMilli()})
		}
	}
	p.items, p.madeAt = items, now
	return items
}
