package tape

import (
	"errors"
	"io/fs"
	"slices"

	"charms/protocol"
)

// Read returns a slot's packets by time, and how their stream was described.
// A slot that is not held has none. The caller may keep them.
func (s *Store) Read(tape Name, slot Slot) ([]Packet, protocol.Media, error) {
	s.disk.RLock()
	defer s.disk.RUnlock()
	seg, err := s.read(tape, slot, withData)
	if err != nil || len(seg.packets) == 0 {
		return nil, protocol.Media{}, err
	}
	d, err := parseDescription(seg.description)
	if err != nil {
		return nil, protocol.Media{}, err
	}
	return seg.packets, d.Media, nil
}

// read needs the disk's lock. It flags the Gap that a lost slot leaves in the next.
func (s *Store) read(tape Name, slot Slot, depth depth) (segment, error) {
	sum, held := s.get(tape, slot)
	if !held {
		return segment{}, nil
	}
	seg, err := readSegment(s.path(tape, slot), slot, depth)
	if errors.Is(err, fs.ErrNotExist) {
		seg.torn, err = true, nil
	}
	if seg.torn && !sum.damaged {
		s.config.Log.Warn("a recorded file is damaged or gone, and counts as a hole", "file", s.path(tape, slot))
		sum = summary{slot: slot, bytes: sum.bytes, first: sum.first, last: sum.first, kept: sum.kept, damaged: true, broken: true}
		sum.add(seg.packets)
		s.put(tape, sum)
		s.config.Changed(tape, slot, false)
	}
	slices.SortStableFunc(seg.packets, byTime)
	before, held := s.get(tape, slot-1)
	var seen [256]bool
	for i := range seg.packets {
		p := &seg.packets[i]
		if !seen[p.Lane] && (before.damaged || !held && p.Flags&Paused == 0) {
			p.Flags, p.inferred = p.Flags|Gap, p.Flags&Gap == 0
		}
		p.index, seen[p.Lane] = i, true
	}
	return seg, err
}

// Names returns the packets of a range by time, without their bytes.
func (s *Store) Names(r Range) ([]Packet, error) {
	s.disk.RLock()
	defer s.disk.RUnlock()
	return s.names(r)
}

// names needs the disk's lock.
func (s *Store) names(r Range) (packets []Packet, err error) {
	for slot := r.First; slot <= r.Last; slot++ {
		seg, err := s.read(r.Tape, slot, namesOnly)
		if err != nil {
			return nil, err
		}
		packets = append(packets, seg.packets...)
	}
	return packets, nil
}
