package sequence

import (
	"github.com/cespare/xxhash/v2"

	"charms/peer/internal/mpeg"
)

// tsScanner follows a transport stream through datagrams that may cut it anywhere:
//
//	│ rest of a packet │ packet │ packet │ ... │ start of a packet │
//	0                phase
//
// Each datagram goes through locate, survey and advance; only the last changes the state.
type tsScanner struct {
	synced  bool
	partial []byte // the start of the packet that the last datagram cut
	buffer  [tsSize]byte
	tables  mpeg.Tables

	// datagram counts from 1. Counters from before datagram trusted are not
	// compared, so that one loss makes one gap and not one for every PID.
	datagram, trusted uint64
	counters          [nullPID]counter
}

// counter is the last packet of a PID.
type counter struct {
	datagram uint64
	hash     uint32 // of the payload
	value    uint8
	// A packet without payload should echo the value, but some muxers write
	// anything there. Echoes rises with each that does, once for every value.
	echoes int8
	echoed bool
}

// echo checks a packet without payload, such as one that only carries the
// PCR through a run of null packets. It returns how many are missing before it.
func (c *counter) echo(value uint8) (lost int) {
	const believed, most = 3, 9
	switch {
	case value != c.value && c.echoes >= believed:
		lost = int((value - c.value) & 0x0f)
		c.value, c.echoes = value, c.echoes-2
	case value != c.value:
		c.echoes = 0
	case !c.echoed:
		c.echoes = min(c.echoes+1, most)
	}
	c.echoed = true
	return lost
}

// framing is where the packets of a datagram begin.
type framing struct {
	phase   int
	found   bool
	slipped bool // not where the last datagram leads to expect
}

// locate reports false for a datagram that is no TS.
func (s *tsScanner) locate(data []byte) (framing, bool) {
	if len(data) == 0 {
		return framing{}, false
	}
	if phase := (tsSize - len(s.partial)) % tsSize; s.synced && mostlyInPhase(data, phase) {
		return framing{phase: phase, found: true}, true
	}
	if phase, ok := findPhase(data); ok {
		return framing{phase: phase, found: true, slipped: s.synced}, true
	}
	// A scrap shorter than a packet need hold no sync byte, but fits only a stream that is cut anywhere.
	scrap := len(data) < tsSize && (len(s.partial) > 0 || !s.synced && s.datagram > 0)
	return framing{phase: len(data), slipped: s.synced}, scrap
}

// tsSurvey is what a datagram holds. Clock and start depend on its own bytes
// alone, since another dish may have missed the datagram before it.
type tsSurvey struct {
	clock    bool // a PCR
	start    bool // the start of a PES packet
	filled   bool // anything but null packets
	key      bool
	advances bool // a counter moves on within it, so the next datagram cannot be the same
}

func (s *tsScanner) survey(data []byte, f framing) tsSurvey {
	var seen tsSurvey
	if f.phase > 0 {
		rest := mpeg.Packet(s.partial)
		seen.filled = !f.found || f.slipped || rest.Intact() && rest.PID() != nullPID
	}
	var before mpeg.Packet
	for i := f.phase; i < len(data); i += tsSize {
		p := mpeg.Packet(data[i:min(i+tsSize, len(data))])
		if !p.Intact() || p.PID() == nullPID {
			continue
		}
		seen.filled = true
		_, clock := p.PCR()
		seen.clock = seen.clock || clock
		if before != nil && before.PID() == p.PID() && before.Counter() != p.Counter() {
			seen.advances = len(data) < 16*tsSize
		}
		before = p
		seen.start = seen.start || p.StreamID() != 0
		seen.key = seen.key || p.UnitStart() && s.startsKeyframe(p, data[i:])
	}
	return seen
}

// startsKeyframe looks at the payload unit that starts in p, the first packet of data.
func (s *tsScanner) startsKeyframe(p mpeg.Packet, data []byte) bool {
	const videoStreams = 0xe0
	video, _ := s.tables.Programme().First(mpeg.KindVideo)
	if video.PID != p.PID() && (video.PID != 0 || p.StreamID()&0xf0 != videoStreams) {
		return false
	}
	if p.RandomAccess() {
		return true
	}
	reader := mpeg.Video{Codec: video.Codec}
	for i := 0; i < len(data); i += tsSize {
		next := mpeg.Packet(data[i:min(i+tsSize, len(data))])
		if !next.Intact() || next.PID() != p.PID() {
			continue
		}
		if seen := reader.TS(next); seen.Known {
			return seen.Key
		}
	}
	return reader.Promising()
}

// advance moves past a datagram, and returns how many TS packets are missing at least.
func (s *tsScanner) advance(data []byte, f framing) (lost int) {
	s.datagram++
	if f.slipped || !f.found {
		s.partial = nil
	}
	s.synced = f.found
	if len(s.partial) > 0 {
		if s.partial = append(s.partial, data[:min(f.phase, len(data))]...); len(s.partial) == tsSize {
			lost += s.follow(s.partial)
			s.partial = nil
		}
	}
	for i := f.phase; i < len(data); i += tsSize {
		if i+tsSize > len(data) {
			s.partial = append(s.buffer[:0], data[i:]...)
			break
		}
		lost += s.follow(data[i : i+tsSize])
	}
	if lost > 0 || f.slipped {
		s.trusted = s.datagram
	}
	return lost
}

// follow checks the continuity counter of a whole packet, and reads its tables.
func (s *tsScanner) follow(p mpeg.Packet) (lost int) {
	if !p.Intact() || p.PID() == nullPID {
		return 0
	}
	last := &s.counters[p.PID()]
	if p.Discontinuity() {
		*last = counter{}
	}
	known := last.datagram >= max(s.trusted, 1)
	if !p.HasPayload() {
		if known {
			lost = last.echo(p.Counter())
		}
		return lost
	}
	s.tables.Add(p)
	now := counter{datagram: s.datagram, hash: uint32(xxhash.Sum64(p.Payload())), value: p.Counter(), echoes: last.echoes}
	// A packet may be sent again under the same counter, and some muxers never count their tables.
	repeated := now.value == last.value && now.hash == last.hash
	if known && !repeated {
		lost = int((now.value - last.value - 1) & 0x0f)
	}
	*last = now
	return lost
}
