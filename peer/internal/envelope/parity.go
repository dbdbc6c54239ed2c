package envelope

import (
	"crypto/subtle"
	"iter"
	"math/bits"
)

const (
	// ParityHeaderSize is by how much a parity frame exceeds the longest that it covers.
	ParityHeaderSize = 13
	// ParitySpan is how many envelopes in a row one parity frame can reach over.
	ParitySpan = 32
)

// Parity is the exclusive or of some frames of a link, which are known by the
// counts of their envelopes. Given all but one, it is that one.
//
//	kind(8) first count(48) covered(32) length(16) sum
type Parity struct {
	first uint64
	// covered has bit i set for the count first+i.
	covered uint32
	length  uint16
	sum     []byte
}

// Frames returns how many frames are covered.
func (p *Parity) Frames() int { return bits.OnesCount32(p.covered) }

// Reaches reports whether a frame with that count can be added.
func (p *Parity) Reaches(count uint64) bool { return p.covered == 0 || count-p.first < ParitySpan }

// Toggle adds a frame to the sum, or takes one out that is in it.
func (p *Parity) Toggle(count uint64, frame []byte) {
	if p.covered == 0 {
		p.first, p.length, p.sum = count, 0, p.sum[:0]
	}
	if more := len(frame) - len(p.sum); more > 0 {
		p.sum = append(p.sum, make([]byte, more)...)
	}
	subtle.XORBytes(p.sum, p.sum[:len(frame)], frame)
	p.covered ^= 1 << (count - p.first)
	p.length ^= uint16(len(frame))
}

// Counts yields the counts of the frames that are covered.
func (p *Parity) Counts() iter.Seq[uint64] {
	return func(yield func(uint64) bool) {
		for left := p.covered; left != 0 && yield(p.first+uint64(bits.TrailingZeros32(left))); {
			left &= left - 1
		}
	}
}

// Only returns the frame of a Parity that covers just one.
func (p *Parity) Only() (frame []byte, ok bool) {
	if p.Frames() != 1 || p.length == 0 || int(p.length) > len(p.sum) {
		return nil, false
	}
	return p.sum[:p.length], true
}

// Reset leaves no frame covered.
func (p *Parity) Reset() { p.covered = 0 }

// Size returns the length of the parity frame.
func (p *Parity) Size() int { return ParityHeaderSize + len(p.sum) }

// Append appends the frame.
func (p *Parity) Append(b []byte) []byte {
	var header [ParityHeaderSize]byte
	header[0] = byte(KindParity)
	put48(header[1:], p.first)
	be.PutUint32(header[7:], p.covered)
	be.PutUint16(header[11:], p.length)
	return append(append(b, header[:]...), p.sum...)
}

// ParseParity reads a parity frame. Toggle then overwrites b.
func ParseParity(b []byte) (Parity, bool) {
	if len(b) < ParityHeaderSize {
		return Parity{}, false
	}
	return Parity{first: get48(b[1:]), covered: be.Uint32(b[7:]), length: be.Uint16(b[11:]), sum: b[ParityHeaderSize:len(b):len(b)]}, true
}
