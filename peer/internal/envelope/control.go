package envelope

import (
	"iter"
	"math"
	"slices"
	"time"

	"charms/peer/internal/stream"
	"charms/protocol"
)

// AppendMark adds a lane's index to a Beat or Gone frame, which is its kind
// followed by lane(8) index(32) for each lane, in rising order.
func AppendMark(frame []byte, lane stream.Lane, index uint32) []byte {
	return be.AppendUint32(append(frame, byte(lane)), index)
}

// Marks yields the lanes and indexes of a Beat or Gone frame.
func Marks(frame []byte) iter.Seq2[stream.Lane, uint32] {
	return func(yield func(stream.Lane, uint32) bool) {
		for b, last := frame[1:], -1; len(b) >= 5 && int(b[0]) > last; b, last = b[5:], int(b[0]) {
			if !yield(stream.Lane(b[0]), be.Uint32(b[1:])) {
				return
			}
		}
	}
}

// maxLineage bounds a Status, and with that the depth at which loops are seen.
const maxLineage = 64

// Status is a relayer's answer to Feedback.
//
//	kind(8) echo(32) turn(32) playing(8) idle(16) count(8) node(64)… [kbit/s(32) busy(8) thinning(8) sent(16)]
type Status struct {
	// Echo is the Clock of the Feedback, or 0 in a Status that answers none.
	Echo uint32
	// Turn is the last Play or Pause obeyed, and Playing whether media is sent.
	Turn    uint32
	Playing bool
	// Idle is how long the relayer has had no new media; it stops at a minute.
	Idle time.Duration
	// Lineage lists the nodes through which the stream comes, from the dish to the relayer.
	Lineage []protocol.NodeID

	// Rate is the whole stream's. The first format lacks it and the rest.
	Rate protocol.Rate
	// Busy says that the relayer's own uplink or processor is at its limit.
	Busy     bool
	Thinning protocol.Thinning
	// Sent is the clock of media frames, so that also an idle link learns its least delay.
	Sent uint16
}

// thinnings numbers the degrees of thinning.
var thinnings = [...]protocol.Thinning{"", protocol.ThinPictures, protocol.ThinSlides, protocol.ThinSound}

// Append appends the frame.
func (s *Status) Append(b []byte) []byte {
	b = be.AppendUint32(be.AppendUint32(append(b, byte(KindStatus)), s.Echo), s.Turn)
	b = be.AppendUint16(append(b, bit(s.Playing, 1)), millis(s.Idle))
	lineage := s.Lineage[:min(len(s.Lineage), maxLineage)]
	b = append(b, byte(len(lineage)))
	for _, node := range lineage {
		b = be.AppendUint64(b, uint64(node))
	}
	if s.Rate == 0 {
		return b
	}
	b = append(appendRate(b, s.Rate), bit(s.Busy, 1), byte(slices.Index(thinnings[:], s.Thinning)))
	return be.AppendUint16(b, s.Sent)
}

// ParseStatus reads a status frame.
func ParseStatus(b []byte) (Status, bool) {
	const fixed = 13
	if len(b) < fixed || b[12] > maxLineage || len(b) < fixed+8*int(b[12]) {
		return Status{}, false
	}
	s := Status{
		Echo: be.Uint32(b[1:]), Turn: be.Uint32(b[5:]), Playing: b[9]&1 != 0,
		Idle: time.Duration(be.Uint16(b[10:])) * time.Millisecond,
	}
	for i := range int(b[12]) {
		s.Lineage = append(s.Lineage, protocol.NodeID(be.Uint64(b[fixed+8*i:])))
	}
	if b = b[fixed+8*len(s.Lineage):]; len(b) >= 8 && int(b[5]) < len(thinnings) {
		s.Rate, s.Busy, s.Thinning, s.Sent = parseRate(b), b[4]&1 != 0, thinnings[b[5]], be.Uint16(b[6:])
	}
	return s, true
}

// Wish is what a host wants of a turn that plays. It comes before each Feedback
// that asks for a Status, and when it changes.
//
//	kind(8) turn(32) limit in kbit/s(32) fill in kbit/s(32) group(8)
type Wish struct {
	Turn uint32
	// Limit and Fill are those of a stream.Selection.
	Limit, Fill protocol.Rate
	// Group is the most frames that one parity frame is to cover; 0 wants none.
	Group uint8
}

// Append appends the frame.
func (w *Wish) Append(b []byte) []byte {
	b = be.AppendUint32(append(b, byte(KindWish)), w.Turn)
	return append(appendRate(appendRate(b, w.Limit), w.Fill), w.Group)
}

// ParseWish reads a wish frame.
func ParseWish(b []byte) (Wish, bool) {
	if len(b) < 14 {
		return Wish{}, false
	}
	return Wish{Turn: be.Uint32(b[1:]), Limit: parseRate(b[5:]), Fill: parseRate(b[9:]), Group: b[13]}, true
}

// AppendFiller appends a filler frame of at least 3 bytes: kind(8) sent(16) zeros.
func AppendFiller(b []byte, sent uint16, size int) []byte {
	return append(be.AppendUint16(append(b, byte(KindFiller)), sent), make([]byte, size-3)...)
}

// ParseFiller returns the sender's clock in milliseconds.
func ParseFiller(b []byte) (sent uint16, ok bool) {
	if len(b) < 3 {
		return 0, false
	}
	return be.Uint16(b[1:]), true
}

func appendRate(b []byte, rate protocol.Rate) []byte {
	return be.AppendUint32(b, uint32(min((rate+999)/1000, math.MaxUint32)))
}

func parseRate(b []byte) protocol.Rate { return 1000 * protocol.Rate(be.Uint32(b)) }

// Feedback is what a host tells its relayer.
//
//	kind(8) clock(32) flags(8) rtt(16) large(32) padding(16) RTCP…
type Feedback struct {
	// Clock is the host's, in microseconds. It differs in every Feedback, so
	// that copies sent against loss can be told.
	Clock uint32
	// Ask wants a Status.
	Ask bool
	// Queueing says that a queue on the path is growing, Overrun that a burst
	// has overflowed it, and Congested that it stays full.
	Queueing, Overrun, Congested bool
	RTT                          time.Duration
	// Large counts the datagrams received that exceed the smallest MTU.
	Large uint32
	// Padding is the size of the largest padding datagram since the last Feedback.
	Padding uint16
	// RTCP is a receiver report, then NACKs.
	RTCP []byte
}

// Append appends the frame.
func (f *Feedback) Append(b []byte) []byte {
	b = be.AppendUint32(append(b, byte(KindFeedback)), f.Clock)
	b = be.AppendUint16(append(b, bit(f.Ask, 1)|bit(f.Overrun, 2)|bit(f.Congested, 4)|bit(f.Queueing, 8)), millis(f.RTT))
	b = be.AppendUint16(be.AppendUint32(b, f.Large), f.Padding)
	return append(b, f.RTCP...)
}

// ParseFeedback reads a feedback frame. RTCP points into b.
func ParseFeedback(b []byte) (Feedback, bool) {
	if len(b) < 14 {
		return Feedback{}, false
	}
	return Feedback{
		Clock: be.Uint32(b[1:]), Ask: b[5]&1 != 0, Overrun: b[5]&2 != 0, Congested: b[5]&4 != 0, Queueing: b[5]&8 != 0,
		RTT:   time.Duration(be.Uint16(b[6:])) * time.Millisecond,
		Large: be.Uint32(b[8:]), Padding: be.Uint16(b[12:]), RTCP: b[14:],
	}, true
}

func bit(on bool, value byte) byte {
	if on {
		return value
	}
	return 0
}

func millis(d time.Duration) uint16 {
	return uint16(min(max(d.Milliseconds(), 0), math.MaxUint16))
}
