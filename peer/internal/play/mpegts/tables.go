package mpegts

import (
	"bytes"
	"encoding/binary"
	"slices"
	"time"
)

// Element is one elementary stream of a programme.
type Element struct {
	PID uint16
	// Type is the stream_type of ISO 13818-1.
	Type        byte
	descriptors string
}

// Descriptor returns the body of the element's first descriptor with a tag.
func (e Element) Descriptor(tag byte) (string, bool) {
	for d := e.descriptors; len(d) >= 2 && len(d) >= 2+int(d[1]); d = d[2+int(d[1]):] {
		if d[0] == tag {
			return d[2 : 2+int(d[1])], true
		}
	}
	return "", false
}

// section collects one table.
type section struct {
	data    []byte
	packets []byte // the TS packets that data came in
	whole   []byte // the packets of the last sound table
}

// add returns the table's body once a packet completes it. A programme other
// than 0 keeps out the tables of the others, which may share a PID.
func (s *section) add(h header, packet []byte, tableID byte, programme uint16) []byte {
	const head, checksum, maxPackets = 8, 4, 24
	payload := h.payload
	switch {
	case h.start && 1+int(payload[0]) < len(payload):
		s.data, s.packets, payload = s.data[:0], s.packets[:0], payload[1+int(payload[0]):]
	case h.start || len(s.data) == 0 || len(s.packets) >= maxPackets*PacketSize:
		return nil
	}
	s.data, s.packets = append(s.data, payload...), append(s.packets, packet...)
	if len(s.data) < 3 {
		return nil
	}
	size := 3 + int(binary.BigEndian.Uint16(s.data[1:])&0x0fff)
	if len(s.data) < size {
		return nil
	}
	table := s.data[:size]
	s.data = s.data[:0]
	if size < head+checksum || table[0] != tableID || table[5]&1 == 0 || crc(table) != 0 ||
		programme != 0 && binary.BigEndian.Uint16(table[3:]) != programme {
		return nil
	}
	s.whole = append(s.whole[:0], s.packets...)
	return table[head : size-checksum]
}

func crc(data []byte) uint32 {
	sum := ^uint32(0)
	for _, b := range data {
		sum ^= uint32(b) << 24
		for range 8 {
			sum = sum<<1 ^ 0x04c11db7*(sum>>31)
		}
	}
	return sum
}

// tables follows the PAT, and the PMT of its first programme.
type tables struct {
	pat, pmt  section
	pmtPID    uint16
	number    uint16 // of the programme
	programme []byte // the PMT's body
	elements  []Element
}

// add reports whether a packet changed the elements.
func (t *tables) add(h header, packet []byte) bool {
	switch {
	case h.payload == nil:
	case h.pid == 0:
		for body := t.pat.add(h, packet, 0, 0); len(body) >= 4; body = body[4:] {
			if number := binary.BigEndian.Uint16(body); number != 0 { // programme 0 is the network table
				t.number, t.pmtPID = number, binary.BigEndian.Uint16(body[2:])&0x1fff
				break
			}
		}
	case h.pid == t.pmtPID:
		if body := t.pmt.add(h, packet, 2, t.number); len(body) >= 4 && !bytes.Equal(body, t.programme) {
			t.programme, t.elements = bytes.Clone(body), parseElements(body)
			return true
		}
	}
	return false
}

func parseElements(body []byte) []Element {
	var elements []Element
	body = body[min(len(body), 4+int(binary.BigEndian.Uint16(body[2:])&0x0fff)):]
	for len(body) >= 5 {
		end := min(len(body), 5+int(binary.BigEndian.Uint16(body[3:])&0x0fff))
		elements = append(elements, Element{binary.BigEndian.Uint16(body[1:]) & 0x1fff, body[0], string(body[5:end])})
		body = body[end:]
	}
	return elements
}

const (
	// maxHold is twice the longest spacing of tables that DVB allows.
	maxHold = time.Second
	// maxHeld is half a second at 32 Mbit/s.
	maxHeld = 2 << 20
)

// Opener lets a player use the keyframe that a stream is joined at. A player
// discards what comes before the programme's tables, so the opener holds the
// first packets back until it has seen those, and sends a copy ahead.
type Opener struct {
	tables tables
	held   []byte
	since  time.Time
	open   bool
}

// Pass takes whole packets, and returns those to send now.
func (o *Opener) Pass(packets []byte, at time.Time) []byte {
	if o.open {
		return packets
	}
	if len(o.held) == 0 {
		o.since = at
	}
	o.held = append(o.held, packets...)
	for packet := range slices.Chunk(packets, PacketSize) {
		o.tables.add(parseHeader(packet), packet)
	}
	if o.tables.programme == nil && at.Sub(o.since) < maxHold && len(o.held) < maxHeld {
		return nil
	}
	packets = slices.Concat(o.tables.pat.whole, o.tables.pmt.whole, o.held)
	*o = Opener{open: true}
	return packets
}
