package tape

import (
	"errors"
	"io/fs"
	"math"
	"os"
	"slices"

	"charms/protocol"
)

// This file decides what goes when there is no more room.

const (
	// The floor of free space is a tenth of a small disk, and maxFloor of a large one.
	maxFloor = 1 << 30
	// never is later than any slot was kept.
	never = protocol.Instant(math.MaxInt64)
)

// ErrNoRoom says that deleting all that is older would not make room.
var ErrNoRoom = errors.New("there is no room for it within --keep, or the disk is nearly full")

// makeRoom deletes slots that were kept before a time, the oldest first, until
// more bytes fit. It needs the disk's lock.
func (s *Store) makeRoom(more int64, before protocol.Instant) error {
	limit := s.config.Limit
	if free, total, err := s.config.Space(s.config.Dir); err == nil {
		limit = min(limit, s.Bytes()+free-min(total/10, maxFloor))
	}
	if more > limit {
		return ErrNoRoom
	}
	for s.Bytes()+more > limit {
		if !s.deleteOldest(before) {
			return ErrNoRoom
		}
	}
	return nil
}

func (s *Store) deleteOldest(before protocol.Instant) bool {
	var tape Name
	oldest := summary{kept: before, slot: math.MinInt64}
	s.index.Lock()
	for name, slots := range s.index.tapes {
		for i := range slots {
			if slots[i].kept < oldest.kept {
				tape, oldest = name, slots[i]
			}
		}
	}
	s.index.Unlock()
	if tape.Stream == "" || s.delete(tape, oldest.slot) != nil {
		return false
	}
	s.config.Changed(tape, oldest.slot, true)
	return true
}

// delete needs the disk's lock.
func (s *Store) delete(tape Name, slot Slot) error {
	if open := s.unsealed[tape]; open != nil && open.slot == slot {
		delete(s.unsealed, tape)
	}
	if err := os.Remove(s.path(tape, slot)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	s.index.Lock()
	slots := s.index.tapes[tape]
	if i, found := slices.BinarySearchFunc(slots, slot, bySlot); found {
		s.index.bytes -= slots[i].bytes
		slots = slices.Delete(slots, i, i+1)
	}
	if s.index.tapes[tape] = slots; len(slots) == 0 {
		delete(s.index.tapes, tape)
	}
	s.index.Unlock()
	if len(slots) == 0 {
		_ = os.Remove(s.folder(tape)) // it stays if it holds files of others
	}
	s.config.Changed(tape, slot, false)
	return nil
}

// Erase deletes a range. Others get their turn at the disk between its slots.
func (s *Store) Erase(r Range) error {
	for _, sum := range s.summaries(r) {
		s.disk.Lock()
		err := s.delete(r.Tape, sum.slot)
		s.disk.Unlock()
		if err != nil {
			return err
		}
	}
	return nil
}

// Renew has a range count as kept at a time, for as long as the peer runs.
func (s *Store) Renew(r Range, at protocol.Instant) {
	s.index.Lock()
	defer s.index.Unlock()
	slots := s.within(r)
	for i := range slots {
		slots[i].kept = max(slots[i].kept, at)
	}
}
