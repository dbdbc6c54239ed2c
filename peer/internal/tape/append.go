package tape

import (
	"bytes"
	"cmp"
	"errors"
	"os"
	"slices"

	"charms/internal/recording"
	"charms/protocol"
)

// maxScratch is the largest buffer that is kept from one write to the next.
const maxScratch = 512 << 10

// noSlot lies before any packet.
const noSlot Slot = -1

// Label is a stream's description, ready to be stored.
type Label struct {
	Tape  Name
	text  []byte
	video trackSet
}

// NewLabel describes a stream.
func NewLabel(name protocol.StreamName, media protocol.Media) (Label, error) {
	text, err := protocol.Marshal(protocol.Message{Body: &protocol.Describe{Stream: name, Media: media}})
	return Label{Name{name, recording.Tracks(media)}, text, videoTracks(media)}, err
}

// openSlot is a slot that has been appended to, and is not yet safe from a power cut.
type openSlot struct {
	slot        Slot
	description []byte
}

// Append adds packets that have just come, each after the last of its lane. It
// sorts them by time. A slot is sealed when the next one begins.
func (s *Store) Append(label Label, packets []Packet) error {
	slices.SortStableFunc(packets, byTime)
	for len(packets) > 0 {
		slot, n := SlotOf(packets[0].At), 1
		for n < len(packets) && SlotOf(packets[n].At) == slot {
			n++
		}
		s.sealUnless(label.Tape, slot)
		if err := s.appendTo(label, slot, packets[:n]); err != nil {
			return err
		}
		packets = packets[n:]
	}
	return nil
}

func byTime(a, b Packet) int { return cmp.Compare(a.At, b.At) }

func (s *Store) appendTo(label Label, slot Slot, packets []Packet) error {
	s.disk.Lock()
	defer s.disk.Unlock()
	tape := label.Tape
	sum, exists := s.get(tape, slot)
	if sum.damaged { // what followed the damage could never be read
		if err := s.delete(tape, slot); err != nil {
			return err
		}
		sum, exists = summary{slot: slot}, false
	}
	b := s.scratch[:0]
	if !exists {
		b, sum.kept, sum.video = append(b, magic...), slot.Start(), label.video
	}
	if open := s.unsealed[tape]; open == nil || !bytes.Equal(open.description, label.text) {
		b = appendDescription(b, label.text)
	}
	if b = appendPackets(b, slot, packets); cap(b) <= maxScratch {
		s.scratch = b
	}
	// What is live outranks all else, even if that was kept by a clock that ran ahead.
	if err := s.makeRoom(int64(len(b))+summarySize, never); err != nil {
		return err
	}
	if _, still := s.get(tape, slot); exists && !still {
		return ErrNoRoom
	}
	if !exists {
		if err := os.MkdirAll(s.folder(tape), 0o700); err != nil {
			return err
		}
	}
	if err := s.extend(tape, &sum, b); err != nil {
		return err
	}
	sum.add(packets)
	sum.open = true
	s.unsealed[tape] = &openSlot{slot, label.text}
	s.put(tape, sum)
	s.config.Changed(tape, slot, false)
	return nil
}

// extend adds bytes to a slot's file, all or none.
func (s *Store) extend(tape Name, sum *summary, b []byte) error {
	path, flags := s.path(tape, sum.slot), os.O_WRONLY
	if sum.bytes == 0 {
		flags |= os.O_CREATE | os.O_EXCL
	}
	file, err := os.OpenFile(path, flags, 0o600)
	if err != nil {
		return err
	}
	_, err = file.WriteAt(b, sum.bytes)
	switch err = errors.Join(err, file.Close()); {
	case err == nil:
		sum.bytes += int64(len(b))
	case sum.bytes == 0:
		_ = os.Remove(path)
	default:
		_ = os.Truncate(path, sum.bytes)
	}
	return err
}

// Seal makes all that was appended to a tape safe from a power cut.
func (s *Store) Seal(tape Name) { s.sealUnless(tape, noSlot) }

// sealUnless leaves a slot open that goes on. It has no error, since a slot
// without a summary is read like any other.
func (s *Store) sealUnless(tape Name, goesOn Slot) {
	slot := s.summarize(tape, goesOn)
	if slot == noSlot {
		return
	}
	s.disk.RLock() // a seek need not wait for a disk that is slow to sync
	defer s.disk.RUnlock()
	if file, err := os.OpenFile(s.path(tape, slot), os.O_WRONLY, 0); err == nil {
		_ = file.Sync()
		_ = file.Close()
	}
}

// summarize ends a tape's open slot, and returns it or noSlot.
func (s *Store) summarize(tape Name, goesOn Slot) Slot {
	s.disk.Lock()
	defer s.disk.Unlock()
	open := s.unsealed[tape]
	if open == nil || open.slot == goesOn {
		return noSlot
	}
	delete(s.unsealed, tape)
	sum, _ := s.get(tape, open.slot)
	sum.open = false
	_ = s.extend(tape, &sum, appendSummary(nil, &sum))
	s.put(tape, sum)
	return open.slot
}
