package overlay

import (
	"cmp"
	"slices"
	"time"
)

const (
	// smallStream is the most seats for which every change has all reviewed.
	smallStream = 64
	// serveEvery spaces out the rounds through a queue, so that a crowd is sorted seldom.
	serveEvery = 20 * time.Millisecond
	// missesPerRound ends a round in which room is left that nobody can use.
	missesPerRound = 32
)

// queue holds a stream's waiting hosts. Those that can feed the most go
// first, which keeps the tree shallow.
type queue struct {
	slots map[*seat]int
	// order may hold seats that have left, and is sorted unless mixed.
	order []*seat
	mixed bool
}

func (q *queue) add(h *seat, slots int) {
	old, queued := q.slots[h]
	if q.slots == nil {
		q.slots = map[*seat]int{}
	}
	q.slots[h] = slots
	if !queued {
		q.order = append(q.order, h)
	}
	q.mixed = q.mixed || !queued || old != slots
	if len(q.order) > 2*len(q.slots)+smallStream {
		q.sort()
	}
}

func (q *queue) remove(h *seat) { delete(q.slots, h) }

func (q *queue) has(h *seat) bool {
	_, queued := q.slots[h]
	return queued
}

func (q *queue) sort() {
	q.order = slices.DeleteFunc(q.order, func(h *seat) bool { return !q.has(h) })
	if q.mixed {
		slices.SortFunc(q.order, func(a, b *seat) int {
			return cmp.Or(cmp.Compare(q.slots[b], q.slots[a]), a.waitingSince.Compare(b.waitingSince), cmp.Compare(a.node.ID, b.node.ID))
		})
		q.order, q.mixed = slices.Compact(q.order), false
	}
}

// serve hands out the room that a stream has gained.
func (o *Overlay) serve(st *stream) {
	o.version++
	st.serveAt = o.now.Add(serveEvery)
	st.queue.sort()
	misses := 0
	for _, h := range slices.Clone(st.queue.order) {
		if misses == missesPerRound {
			break
		}
		if n := h.node; n.ready && !n.suspect && !n.leaving && st.ended == "" && h.feed() == nil && h.wants() && !o.placeFirst(h) {
			misses++
		}
	}
	if st.seats.len() <= smallStream {
		for _, s := range st.seats.items {
			s.backupRetry.at, s.mainRetry.at = time.Time{}, time.Time{}
			o.touch(s)
		}
	}
}
