package framing

import (
	"iter"

	"charms/peer/internal/mpeg"
)

const (
	tsSize = mpeg.PacketSize
	// Some receivers put 4 bytes of time before each packet, or 16 of parity after it.
	timedSize, paritySize = tsSize + 4, tsSize + 16
	// Telling is how many bytes are sure to show three sync bytes.
	Telling = 3 * paritySize
)

// layout is where packets lie in some bytes: at phase, and every stride after it.
type layout struct{ phase, stride int }

// IsTS reports whether data is a piece of a transport stream, by its sync bytes.
func IsTS(data []byte) bool {
	_, ok := findLayout(data)
	return ok
}

// IsWholeTS reports whether data is whole packets of a transport stream.
func IsWholeTS(data []byte) bool {
	_, ok := wholeLayout(data)
	return ok
}

// PacketsIn yields the intact packets that lie wholly within a piece of a transport stream.
func PacketsIn(data []byte) iter.Seq[mpeg.Packet] {
	return func(yield func(mpeg.Packet) bool) {
		l, ok := findLayout(data)
		for i := l.phase; ok && i+tsSize <= len(data); i += l.stride {
			if p := mpeg.Packet(data[i : i+tsSize]); p.Intact() && !yield(p) {
				return
			}
		}
	}
}

func wholeLayout(data []byte) (layout, bool) {
	for _, l := range [...]layout{{0, tsSize}, {timedSize - tsSize, timedSize}, {0, paritySize}} {
		if len(data) > 0 && len(data)%l.stride == 0 && l.fits(data) {
			return l, true
		}
	}
	return layout{}, false
}

// findLayout needs three sync bytes, unless data is whole packets.
func findLayout(data []byte) (layout, bool) {
	if l, ok := wholeLayout(data); ok {
		return l, true
	}
	for _, stride := range [...]int{tsSize, timedSize, paritySize} {
		for phase := range min(stride, len(data)-2*stride) {
			if l := (layout{phase, stride}); l.fits(data) {
				return l, true
			}
		}
	}
	return layout{}, false
}

func (l layout) fits(data []byte) bool {
	for i := l.phase; i < len(data); i += l.stride {
		// A packet has a payload or an adaptation field.
		if data[i] != mpeg.SyncByte || i+3 < len(data) && data[i+3]&0x30 == 0 {
			return false
		}
	}
	return true
}

// mostlyFits forgives a few damaged packets. It holds too where no packet begins in data.
func (l layout) mostlyFits(data []byte) bool {
	balance := 0
	for i := l.phase; i < len(data); i += l.stride {
		if data[i] == mpeg.SyncByte {
			balance++
		} else {
			balance--
		}
	}
	return balance > 0 || l.phase >= len(data)
}

// splitter finds the packets in chunks that may cut them anywhere:
//
//	│ rest of a packet │ packet │ packet │ ... │ start of a packet │
//	0                phase
type splitter struct {
	next    layout // expected of the next chunk; its stride is 0 until sync is found
	partial []byte // the start of the packet that the last chunk cut
	scraps  []byte // chunks that did not fit, and are too short to show another layout
	packets []byte
}

// split returns the 188-byte packets that data completes, until the next call.
// Slipped says that they are not where the last chunk led to expect.
func (s *splitter) split(data []byte) (packets []byte, slipped, ok bool) {
	if len(data) == 0 {
		return nil, false, false
	}
	if s.next.stride == 0 || !s.next.mostlyFits(data) {
		l, found := findLayout(data)
		if !found && len(data) < Telling {
			s.scraps = append(s.scraps[max(len(s.scraps)-Telling, 0):], data...)
			data = s.scraps
			l, found = findLayout(data)
		}
		if !found {
			return nil, false, false
		}
		slipped, s.next, s.partial = s.next.stride != 0, l, s.partial[:0]
	}
	s.scraps = s.scraps[:0]
	if s.next == (layout{0, tsSize}) && len(data)%tsSize == 0 {
		return data, slipped, true
	}
	return s.gather(data), slipped, true
}

func (s *splitter) gather(data []byte) []byte {
	s.packets = s.packets[:0]
	if len(s.partial) > 0 {
		s.partial = append(s.partial, data[:min(tsSize-len(s.partial), len(data))]...)
		if len(s.partial) == tsSize {
			s.packets, s.partial = append(s.packets, s.partial...), s.partial[:0]
		}
	}
	at := s.next.phase
	for ; at < len(data); at += s.next.stride {
		if at+tsSize <= len(data) {
			s.packets = append(s.packets, data[at:at+tsSize]...)
		} else {
			s.partial = append(s.partial, data[at:]...)
		}
	}
	s.next.phase = at - len(data)
	return s.packets
}
