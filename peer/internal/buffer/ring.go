package buffer

// Ring is a queue whose elements have consecutive indexes, which may wrap.
// It grows as needed; its owner bounds it.
type Ring[T any] struct {
	items       []T // the length is a power of two
	first, next uint32
}

// Before reports whether index a precedes b.
func Before(a, b uint32) bool { return int32(a-b) < 0 }

// First returns the index of the oldest element.
func (r *Ring[T]) First() uint32 { return r.first }

// Next returns the index that Push will use.
func (r *Ring[T]) Next() uint32 { return r.next }

// Len returns the number of elements.
func (r *Ring[T]) Len() int { return int(r.next - r.first) }

// At returns an element, valid until the next Push, or nil if there is none.
func (r *Ring[T]) At(index uint32) *T {
	if index-r.first >= r.next-r.first {
		return nil
	}
	return &r.items[index&uint32(len(r.items)-1)]
}

// Push adds an element.
func (r *Ring[T]) Push(item T) {
	if r.Len() == len(r.items) {
		grown := make([]T, max(16, 2*len(r.items)))
		for i := r.first; i != r.next; i++ {
			grown[i&uint32(len(grown)-1)] = *r.At(i)
		}
		r.items = grown
	}
	r.items[r.next&uint32(len(r.items)-1)] = item
	r.next++
}

// Pop removes the oldest element.
func (r *Ring[T]) Pop() {
	var zero T
	*r.At(r.first) = zero
	r.first++
}

// StartAt sets the next index of an empty ring.
func (r *Ring[T]) StartAt(index uint32) { r.first, r.next = index, index }
