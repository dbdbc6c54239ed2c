package tape

import (
	"cmp"
	"errors"
	"slices"

	"charms/internal/recording"
)

// An excerpt is one slot as a holder offers it to another node. Its list also
// names the packets within recording.Skew on either side, by which the other
// finds where the slot joins what it has. It then reads only the bytes it lacks.
//
//	list's end(32) description's size(32) description head… │ bytes of the slot's packets
//
// Heads and bytes are by lane, and times count from the start of the slot before.

// ExcerptHead is how many bytes ListSize needs.
const ExcerptHead = 8

// maxList holds ten seconds of 30,000 packets a second.
const maxList = 4 << 20

var errExcerpt = errors.New("the holder's list of packets is malformed")

// Excerpt returns a slot for another node.
func (s *Store) Excerpt(tape Name, slot Slot) ([]byte, error) {
	s.disk.RLock()
	defer s.disk.RUnlock()
	own, err := s.read(tape, slot, withData)
	if err != nil || len(own.packets) == 0 {
		return be.AppendUint32(be.AppendUint32(nil, ExcerptHead), 0), err
	}
	before, err := s.read(tape, slot-1, namesOnly)
	if err != nil {
		return nil, err
	}
	after, err := s.read(tape, slot+1, namesOnly)
	if err != nil {
		return nil, err
	}
	packets := slices.DeleteFunc(slices.Concat(before.packets, own.packets, after.packets), func(p Packet) bool {
		return p.Flags&StandIn != 0 || p.At < slot.Start().Add(-recording.Skew) || p.At > (slot+1).Start().Add(recording.Skew)
	})
	slices.SortStableFunc(packets, func(a, b Packet) int { return cmp.Compare(a.Lane, b.Lane) })
	listEnd := ExcerptHead + len(own.description) + headSize*len(packets)
	b := make([]byte, 0, listEnd+int(own.sound))
	b = append(be.AppendUint32(be.AppendUint32(b, uint32(listEnd)), uint32(len(own.description))), own.description...)
	for i := range packets {
		b = appendHead(b, &packets[i], (slot - 1).Start())
	}
	for i := range packets {
		b = append(append(b, packets[i].Stuffing...), packets[i].Data...)
	}
	return b, nil
}

// ListSize returns how many of an excerpt's bytes ParseOffer needs, given its first.
func ListSize(head []byte) (int, error) {
	if len(head) < ExcerptHead || be.Uint32(head) < ExcerptHead || be.Uint32(head) > maxList {
		return 0, errExcerpt
	}
	return int(be.Uint32(head)), nil
}

// Offer is another node's slot, as its list describes it.
type Offer struct {
	tape        Name
	slot        Slot
	description []byte
	video       trackSet
	packets     []Packet
	// offsets says where in the excerpt each packet's bytes are, or is 0.
	offsets []int
	wanted  []int
}

// ParseOffer reads the list of an excerpt.
func ParseOffer(tape Name, slot Slot, list []byte) (*Offer, error) {
	o := &Offer{tape: tape, slot: slot}
	if len(list) < ExcerptHead || int64(be.Uint32(list[4:])) > int64(len(list)-ExcerptHead) {
		return nil, errExcerpt
	}
	heads := list[ExcerptHead+be.Uint32(list[4:]):]
	if len(heads) == 0 {
		return o, nil
	}
	o.description = list[ExcerptHead : len(list)-len(heads)]
	d, err := parseDescription(o.description)
	if err != nil || (Name{d.Stream, recording.Tracks(d.Media)}) != tape || len(heads)%headSize != 0 {
		return nil, errExcerpt
	}
	o.video = videoTracks(d.Media)
	offset := len(list)
	for head := range slices.Chunk(heads, headSize) {
		p, at := parseHead(head, (slot-1).Start()), 0
		if p.Lane.Track() >= len(d.Media.Tracks) || p.Flags&StandIn != 0 || SlotOf(p.At) > slot+1 {
			return nil, errExcerpt
		}
		if p.index, p.foreign = len(o.packets), true; SlotOf(p.At) == slot {
			at, offset = offset, offset+p.size
		}
		o.packets, o.offsets = append(o.packets, p), append(o.offsets, at)
	}
	return o, nil
}
