package tape

import (
	"slices"

	"charms/internal/recording"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// This file tells how much of a range is held. Only Shape touches the disk.

// State is how much of a slot is held.
type State uint8

// The states of a slot.
const (
	Missing State = iota
	Broken        // something is missing before one of its packets, or it has no picture
	Whole
)

func (s *summary) state() State {
	if s.whole() {
		return Whole
	}
	return Broken
}

func (s *Store) summaries(r Range) []summary {
	s.index.Lock()
	defer s.index.Unlock()
	return slices.Clone(s.within(r))
}

// State returns the state of a slot, and a number that changes with its contents.
func (s *Store) State(tape Name, slot Slot) (State, uint64) {
	if sum, held := s.get(tape, slot); held {
		return sum.state(), sum.edition
	}
	return Missing, 0
}

// Doubtful reports whether another node may have, in this slot, packets that
// are lacking here. A hole shows only at the packet after it, and that node
// may count a packet to the next slot or the last.
func (s *Store) Doubtful(tape Name, slot Slot) bool {
	s.index.Lock()
	defer s.index.Unlock()
	around := s.within(Range{tape, slot - 1, slot + 1})
	return len(around) < 3 || !around[0].whole() || !around[1].whole() || !around[2].whole()
}

// Survey sums up what is held of a range.
type Survey struct {
	Bytes, Packets int64
	// Extent runs from the first packet to the last, and Whole lists its parts without holes.
	Extent Extent
	Whole  []Extent
	// Holes is set if anything is missing other than at the ends.
	Holes bool
	// Growing is set while live packets are being added to the last slot.
	Growing bool
	// Edition changes with the contents.
	Edition uint64
}

// Survey looks over a range.
func (s *Store) Survey(r Range) (v Survey) {
	s.index.Lock()
	defer s.index.Unlock()
	slots := s.within(r)
	runs := false
	for i := range slots {
		sum := &slots[i]
		if i == 0 {
			v.Extent.First = sum.first
		}
		v.Extent.Last, v.Bytes, v.Packets = sum.last, v.Bytes+sum.bytes, v.Packets+sum.packets
		v.Edition, v.Growing = mix(v.Edition, sum.edition), sum.open
		adjoins := i > 0 && slots[i-1].slot == sum.slot-1
		// Each lane's first packet follows a gap, and they do not all come at once.
		opening := sum.first < v.Extent.First.Add(recording.Skew) && (i+1 == len(slots) || slots[i+1].whole() || i == 0)
		closing := i+1 == len(slots) && !sum.broken // the sound may outlast the picture
		switch {
		case !sum.whole() && !opening && !closing:
			v.Holes, runs = true, false
		case runs && adjoins:
			v.Whole[len(v.Whole)-1].Last = sum.last
		default:
			v.Holes = v.Holes || i > 0 && !adjoins
			v.Whole, runs = append(v.Whole, Extent{sum.first, sum.last}), true
		}
	}
	return v
}

// Seamless is the Shape of a range that lacks nothing and goes on at both ends.
const Seamless = 1

// Shape returns a hash of the names on either side of each hole in a range's
// media, and of those at its ends. Copies that lack the same packets agree on
// it, whatever their clocks. It is never 0.
func (s *Store) Shape(r Range) (uint64, error) {
	var shape uint64
	var last [256]stream.ID
	for _, sum := range s.summaries(r) {
		if !s.Doubtful(r.Tape, sum.slot) {
			clear(last[:])
			continue
		}
		s.disk.RLock()
		seg, err := s.read(r.Tape, sum.slot, namesOnly)
		s.disk.RUnlock()
		if err != nil {
			return 0, err
		}
		for i := range seg.packets {
			if p := &seg.packets[i]; !p.Lane.IsControl() {
				if !p.linked() {
					shape += mix(uint64(last[p.Lane]), uint64(p.ID))
				}
				last[p.Lane] = p.ID
			}
		}
	}
	if after, _ := s.State(r.Tape, r.Last+1); after == Missing || s.Doubtful(r.Tape, r.Last) {
		shape += mix(0, 0)
		for _, id := range last[:2*protocol.MaxTracks] {
			shape += mix(uint64(id), 0)
		}
	}
	return max(shape, Seamless), nil
}

// mix hashes two numbers, in their order. Shapes are compared between releases, so it must never change.
func mix(a, b uint64) uint64 {
	const odd = 0x9e3779b97f4a7c15
	x := ((a+1)*odd ^ b) * odd
	return (x ^ x>>32) * odd
}
