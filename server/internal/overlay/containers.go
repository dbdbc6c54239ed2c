package overlay

import "iter"

// set adds and removes in constant time and, unlike a map, has a repeatable order.
type set[T comparable] struct {
	items []T
	index map[T]int
}

func (s *set[T]) len() int { return len(s.items) }

func (s *set[T]) has(item T) bool {
	_, ok := s.index[item]
	return ok
}

func (s *set[T]) add(item T) {
	if s.has(item) {
		return
	}
	if s.index == nil {
		s.index = map[T]int{}
	}
	s.index[item] = len(s.items)
	s.items = append(s.items, item)
}

// remove moves the last item into the gap.
func (s *set[T]) remove(item T) {
	i, ok := s.index[item]
	if !ok {
		return
	}
	last := len(s.items) - 1
	s.items[i] = s.items[last]
	s.index[s.items[i]] = i
	clear(s.items[last:])
	s.items = s.items[:last]
	delete(s.index, item)
}

func (s *set[T]) put(item T, in bool) {
	if in {
		s.add(item)
	} else {
		s.remove(item)
	}
}

// copied returns the items for a loop that changes the set.
func (s *set[T]) copied() []T { return append([]T(nil), s.items...) }

// sample yields at most limit items, from a place that depends on seed. A nil set is empty.
func (s *set[T]) sample(seed uint64, limit int) iter.Seq[T] {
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

// agenda is a heap of seats by when they are due, then by when that was set.
type agenda []*seat

func (a agenda) Len() int { return len(a) }

func (a agenda) Less(i, j int) bool {
	if order := a[i].due.Compare(a[j].due); order != 0 {
		return order < 0
	}
	return a[i].turn < a[j].turn
}

func (a agenda) Swap(i, j int) {
	a[i], a[j] = a[j], a[i]
	a[i].slot, a[j].slot = i+1, j+1
}

func (a *agenda) Push(item any) {
	s := item.(*seat)
	*a = append(*a, s)
	s.slot = len(*a)
}

func (a *agenda) Pop() any {
	last := len(*a) - 1
	s := (*a)[last]
	(*a)[last] = nil
	*a = (*a)[:last]
	s.slot = 0
	return s
}
