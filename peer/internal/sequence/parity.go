package sequence

import (
	"bytes"
	"crypto/subtle"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"charms/peer/internal/framing"
	"charms/peer/internal/stream"
)

// A parity packet of SMPTE 2022-1 is the XOR of a row or a column of media packets. After its RTP header:
//
//	first sequence number(16) length recovery(16) E(1) payload type recovery(7) mask(24)
//	timestamp recovery(32) N(1) row(1) type(3) index(3) offset(8) count(8) extension(8) payload...
const (
	parityHeader = 16
	// maxMatrix is the most packets that one parity packet may span; the standard allows 100.
	maxMatrix = 256
	// maxParities holds the rows and columns of two matrices.
	maxParities = 128
	// parityLapse is how long parity is counted on after the last of it.
	parityLapse = 5 * time.Second
)

// parity recovers packets of MPEG-TS in RTP.
type parity struct {
	sums    []paritySum
	history *[2 * maxMatrix]datagram // the latest media by sequence number; nil until parity has come
	heardAt time.Time
	lag     time.Duration // the longest from a packet to the parity that covers it
	width   int           // of the matrix: the longest burst that columns repair
}

type paritySum struct {
	first, length uint16
	offset, count int
	payload       []byte
}

func (p paritySum) member(i int) uint16 { return p.first + uint16(i*p.offset) }

func isParity(payload []byte) bool {
	if len(payload) <= parityHeader {
		return false
	}
	extended, mask, kind := payload[4]&0x80 != 0, binary.BigEndian.Uint32(payload[4:])&0xffffff, payload[12]&0xbf
	span := int(payload[13]) * int(payload[14])
	return extended && mask == 0 && kind == 0 && span > 0 && span <= maxMatrix
}

// PushParity takes a datagram that may be parity, from the media's port or one above it.
func (t *Track) PushParity(out []stream.Heard, data []byte, from netip.AddrPort, at time.Time) []stream.Heard {
	// The header's flags are sums too, and say nothing of its own length.
	if t.carriage.form != FormTSInRTP || len(data) < rtpHeaderSize || data[0]>>6 != 2 || !isParity(data[rtpHeaderSize:]) {
		t.stats.Junk++
		return out
	}
	s := t.rtp.find(t.senders.ssrc)
	if s == nil || from.Addr() != t.senders.followed.Addr.Addr() {
		return out
	}
	b := data[rtpHeaderSize:]
	sum := paritySum{first: binary.BigEndian.Uint16(b), length: binary.BigEndian.Uint16(b[2:]), offset: int(b[13]), count: int(b[14])}
	if behind := int(int16(s.last.header.Sequence - sum.first)); behind < -maxMatrix || behind > 2*maxMatrix {
		return out // of another stream
	}
	sum.payload = bytes.Clone(b[parityHeader:])
	t.parity.add(sum, at)
	return t.repair(out, at)
}

// ParityAt returns when parity last came.
func (t *Track) ParityAt() time.Time { return t.parity.heardAt }

func (p *parity) add(sum paritySum, at time.Time) {
	if p.history == nil || at.Sub(p.heardAt) > parityLapse {
		*p = parity{history: new([2 * maxMatrix]datagram)}
	}
	p.sums = append(p.sums[max(len(p.sums)+1-maxParities, 0):], sum)
	p.heardAt, p.width = at, max(p.width, sum.offset)
	p.lag -= p.lag / 256
	if first := p.find(sum.first, at); first != nil {
		p.lag = max(p.lag, at.Sub(first.at))
	}
}

func (p *parity) remember(d datagram) {
	if p.history != nil {
		slot := &p.history[int(d.header.Sequence)%len(p.history)]
		d.data = append(slot.data[:0], d.header.Payload(d.data)...)
		*slot = d
	}
}

// find returns a packet of the history, whose data is its payload, or nil.
func (p *parity) find(sequence uint16, now time.Time) *datagram {
	d := &p.history[int(sequence)%len(p.history)]
	if d.header.Sequence != sequence || now.Sub(d.at) > parityLapse {
		return nil
	}
	return d
}

// waitFor returns how long a hole of some packets may take to be repaired.
func (p *parity) waitFor(hole int, now time.Time) time.Duration {
	if now.Sub(p.heardAt) > parityLapse || hole > p.width+1 {
		return 0
	}
	return p.lag*5/4 + minHold
}

// recover returns a packet that s waits for, if it is the only one missing from some sum.
func (p *parity) recover(s *sender) (datagram, bool) {
	for i := 0; i < len(p.sums); i++ {
		sum, missing, wanted := p.sums[i], 0, uint16(0)
		for j := range sum.count {
			if p.find(sum.member(j), s.last.At) == nil {
				missing, wanted = missing+1, sum.member(j)
			}
		}
		if missing > 1 || missing == 1 && !s.awaits(wanted) {
			continue
		}
		p.sums = slices.Delete(p.sums, i, i+1) // it has no more to give
		i--
		if missing == 1 {
			if d, ok := p.solve(sum, wanted, s); ok {
				return d, true
			}
		}
	}
	return datagram{}, false
}

// solve takes the header from a neighbour: only the payload goes on, and some senders leave the other sums empty.
func (p *parity) solve(sum paritySum, wanted uint16, s *sender) (datagram, bool) {
	for j := range sum.count {
		if d := p.find(sum.member(j), s.last.At); d != nil {
			subtle.XORBytes(sum.payload, sum.payload, d.data)
			sum.length ^= uint16(len(d.data))
		}
	}
	if int(sum.length) > len(sum.payload) || !framing.IsTS(sum.payload[:sum.length]) {
		return datagram{}, false
	}
	header := s.held[0].header
	header.Sequence, header.size = wanted, rtpHeaderSize
	data := binary.BigEndian.AppendUint16([]byte{0x80, header.PayloadType}, wanted)
	data = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(data, header.Timestamp), header.SSRC)
	return datagram{data: append(data, sum.payload[:sum.length]...), header: header}, true
}
