package graph

import (
	"cmp"
	"container/heap"
	"iter"
	"slices"
	"time"
)

// Set adds and removes in constant time and, unlike a map, has a repeatable order.
type Set[T comparable] struct {
	items []T
	index map[T]int
}

// Items returns the set's own list. A loop that changes the set needs a copy.
func (s *Set[T]) Items() []T { return s.items }

// Len counts the items.
func (s *Set[T]) Len() int { return len(s.items) }

// Add does nothing for an item that is there.
func (s *Set[T]) Add(item T) {
	if _, has := s.index[item]; has {
		return
	}
	if s.index == nil {
		s.index = map[T]int{}
	}
	s.index[item] = len(s.items)
	s.items = append(s.items, item)
}

// Remove moves the last item into the gap.
func (s *Set[T]) Remove(item T) {
	i, has := s.index[item]
	if !has {
		return
	}
	last := len(s.items) - 1
	s.items[i] = s.items[last]
	s.index[s.items[i]] = i
	s.items = slices.Delete(s.items, last, last+1)
	delete(s.index, item)
}

// Put adds or removes.
func (s *Set[T]) Put(item T, in bool) {
	if in {
		s.Add(item)
	} else {
		s.Remove(item)
	}
}

// Sample yields at most limit items, from a place that depends on seed. A nil set is empty.
func (s *Set[T]) Sample(seed uint64, limit int) iter.Seq[T] {
	return func(yield func(T) bool) {
		if s == nil || len(s.items) == 0 {
			return
		}
		const golden = 0x9e3779b97f4a7c15 // scatters consecutive seeds
		n := len(s.items)
		first := int((seed * golden >> 32) % uint64(n))
		for i := range min(n, limit) {
			if !yield(s.items[(first+i)%n]) {
				return
			}
		}
	}
}

// Queue holds a stream's waiting hosts.
type Queue struct {
	Set[*Seat]
	// ServeAt is the earliest time at which they are next offered room.
	ServeAt time.Time
}

// InOrder lists those first that can feed the most, which keeps the tree
// shallow and open. Browsers come last, in the order of their arrival.
func (q *Queue) InOrder() []*Seat {
	type entry struct {
		*Seat
		capacity int
		since    time.Time
	}
	entries := make([]entry, q.Len())
	for i, h := range q.items {
		if entries[i] = (entry{h, h.Capacity(), h.WaitingSince}); h.Node.IsBrowser() {
			entries[i] = entry{h, -1, h.Node.Since}
		}
	}
	slices.SortFunc(entries, func(a, b entry) int {
		return cmp.Or(cmp.Compare(b.capacity, a.capacity), a.since.Compare(b.since), cmp.Compare(a.Node.ID, b.Node.ID))
	})
	order := make([]*Seat, len(entries))
	for i, e := range entries {
		order[i] = e.Seat
	}
	return order
}

// Agenda holds seats by when they are due, then by when that was set.
type Agenda struct {
	seats byDue
	turns uint64
}

// slot is a seat's place in the Agenda.
type slot struct {
	due  time.Time
	turn uint64
	// place is its index in the heap plus one: 0 outside it, and retired for good.
	place int
}

const retired = -1

// Add makes a seat due no later than at the given time. The zero time is never.
func (a *Agenda) Add(s *Seat, at time.Time) {
	if at.IsZero() || s.slot.place == retired || s.slot.place > 0 && !at.Before(s.slot.due) {
		return
	}
	a.turns++
	s.slot.due, s.slot.turn = at, a.turns
	if s.slot.place == 0 {
		heap.Push(&a.seats, s)
	} else {
		heap.Fix(&a.seats, s.slot.place-1)
	}
}

// Next is when the first seat is due, or zero.
func (a *Agenda) Next() time.Time {
	if len(a.seats) == 0 {
		return time.Time{}
	}
	return a.seats[0].slot.due
}

// Pop takes out the first seat that is due, or returns nil.
func (a *Agenda) Pop(now time.Time) *Seat {
	if len(a.seats) == 0 || a.Next().After(now) {
		return nil
	}
	return heap.Pop(&a.seats).(*Seat)
}

func (a *Agenda) retire(s *Seat) {
	if s.slot.place > 0 {
		heap.Remove(&a.seats, s.slot.place-1)
	}
	s.slot.place = retired
}

type byDue []*Seat

func (a byDue) Len() int { return len(a) }

func (a byDue) Less(i, j int) bool {
	return cmp.Or(a[i].slot.due.Compare(a[j].slot.due), cmp.Compare(a[i].slot.turn, a[j].slot.turn)) < 0
}

func (a byDue) Swap(i, j int) {
	a[i], a[j] = a[j], a[i]
	a[i].slot.place, a[j].slot.place = i+1, j+1
}

func (a *byDue) Push(item any) {
	s := item.(*Seat)
	*a = append(*a, s)
	s.slot.place = len(*a)
}

func (a *byDue) Pop() any {
	last := len(*a) - 1
	s := (*a)[last]
	*a = slices.Delete(*a, last, last+1)
	s.slot.place = 0
	return s
}
