package tape

import (
	"iter"
	"os"
	"slices"

	"charms/internal/statedir"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// This file puts another node's packets on a tape, in two steps with the
// download between them: Lacking, and then Splice.

// reach is how many slots on either side of an offer are searched for its
// names. It allows for a keyframe's worth of packets that came in one burst.
const reach = 3

func (o *Offer) surroundings() Range { return Range{o.tape, o.slot - reach, o.slot + reach} }

// Lacking yields the offset and size in the excerpt of each packet that the
// tape lacks and has a place for.
func (s *Store) Lacking(o *Offer) (iter.Seq2[int, int], error) {
	o.wanted = nil
	if len(o.packets) > 0 {
		own, err := s.Names(o.surroundings())
		if err != nil {
			return nil, err
		}
		for _, p := range weaveLanes(own, o.packets, func(p *Packet) bool { return o.offsets[p.index] != 0 }) {
			if p.foreign {
				o.wanted = append(o.wanted, p.index)
			}
		}
		slices.Sort(o.wanted)
	}
	return func(yield func(int, int) bool) {
		for _, i := range o.wanted {
			if !yield(o.offsets[i], o.packets[i].size) {
				return
			}
		}
	}, nil
}

// Splice takes the bytes that Lacking asked for, in that order. The slots that
// change count as kept at the given time, and push out only older ones.
func (s *Store) Splice(o *Offer, data []byte, kept protocol.Instant) error {
	if len(o.packets) == 0 {
		return nil
	}
	for _, i := range o.wanted {
		p := &o.packets[i]
		if p.size > len(data) {
			return errExcerpt
		}
		p.fill(data)
		data = data[p.size:]
	}
	s.disk.Lock()
	defer s.disk.Unlock()
	if len(o.wanted) > 0 {
		size := int64(len(o.description) + headSize*len(o.wanted))
		for _, i := range o.wanted {
			size += int64(o.packets[i].size)
		}
		if err := s.makeRoom(size+overhead(size), kept); err != nil {
			return err
		}
	}
	own, err := s.names(o.surroundings())
	if err != nil {
		return err
	}
	woven := weaveLanes(own, o.packets, func(p *Packet) bool { return p.Data != nil })
	slices.SortStableFunc(woven, byTime)
	// Rising order never clears a Gap before what fills it is on the disk.
	for slot := o.slot - reach; slot <= o.slot+reach; slot++ {
		was, is := inSlot(own, slot), inSlot(woven, slot)
		hidden := len(inSlot(woven, slot-1)) > 0 && slices.ContainsFunc(is, func(p Packet) bool { return p.inferred })
		if hidden || differ(was, is) { // a Gap that could no longer be inferred is written down
			if err := s.rewrite(o, slot, is, kept); err != nil {
				return err
			}
		}
	}
	return nil
}

// overhead is above what records add to that many bytes, in two files.
func overhead(size int64) int64 { return 256 + size/1024 }

func inSlot(sorted []Packet, slot Slot) []Packet {
	from, _ := slices.BinarySearchFunc(sorted, Packet{At: slot.Start()}, byTime)
	to, _ := slices.BinarySearchFunc(sorted, Packet{At: (slot + 1).Start()}, byTime)
	return sorted[from:to]
}

// differ reports whether weaving has changed a slot's packets.
func differ(was, is []Packet) bool {
	return len(was) != len(is) || slices.ContainsFunc(is, func(p Packet) bool { return p.foreign || p.Flags != was[p.index].Flags })
}

// rewrite replaces a slot's file, so that a crash leaves the old or the new.
func (s *Store) rewrite(o *Offer, slot Slot, packets []Packet, kept protocol.Instant) error {
	if len(packets) == 0 {
		return s.delete(o.tape, slot)
	}
	old, err := s.read(o.tape, slot, withData)
	if err != nil {
		return err
	}
	size := 0
	for i := range packets {
		p := &packets[i]
		if size += headSize + p.size; p.foreign {
			continue
		}
		if p.index >= len(old.packets) || old.packets[p.index].ID != p.ID {
			return os.ErrNotExist // the file was damaged between two readings
		}
		p.Stuffing, p.Data = old.packets[p.index].Stuffing, old.packets[p.index].Data
	}
	if old.description == nil {
		old.description = o.description
	}
	was, _ := s.get(o.tape, slot)
	sum := summary{slot: slot, kept: max(was.kept, kept), video: o.video}
	sum.add(packets)
	b := append(make([]byte, 0, int64(size+len(old.description))+overhead(int64(size))), magic...)
	b = appendSummary(appendPackets(appendDescription(b, old.description), slot, packets), &sum)
	if err := os.MkdirAll(s.folder(o.tape), 0o700); err != nil {
		return err
	}
	if err := statedir.WriteFile(s.path(o.tape, slot), b); err != nil {
		return err
	}
	sum.bytes = int64(len(b))
	s.put(o.tape, sum)
	s.config.Changed(o.tape, slot, false)
	return nil
}

// weaveLanes weaves each lane by itself, and returns one after the other.
func weaveLanes(own, offered []Packet, usable func(*Packet) bool) (woven []Packet) {
	type lane struct{ own, offered []Packet }
	lanes := map[stream.Lane]*lane{}
	of := func(id stream.Lane) *lane {
		if lanes[id] == nil {
			lanes[id] = &lane{}
		}
		return lanes[id]
	}
	for _, p := range own {
		of(p.Lane).own = append(of(p.Lane).own, p)
	}
	for _, p := range offered {
		of(p.Lane).offered = append(of(p.Lane).offered, p)
	}
	// RTCP goes first, so that a sender report stays ahead of media of the same time.
	for _, control := range []bool{true, false} {
		for id := range 256 {
			if l := lanes[stream.Lane(id)]; l != nil && stream.Lane(id).IsControl() == control {
				woven = append(woven, weave(l.own, l.offered, usable)...)
			}
		}
	}
	return woven
}
