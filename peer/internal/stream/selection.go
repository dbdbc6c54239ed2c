package stream

import (
	"math/bits"

	"charms/protocol"
)

// Selection says which packets a link plays. The zero value is none.
type Selection struct {
	Mask Mask
	// Limit, unless 0, has pictures left out until the rest fits that rate on the wire.
	Limit protocol.Rate
	// Fill has the link filled up to that rate, to try whether it would carry more.
	Fill protocol.Rate
}

// Mask is a set of sixteenths of a stream. A packet's name says in which it
// lies, so all relayers agree without talking.
type Mask uint16

// All is the whole stream.
const All Mask = 1<<16 - 1

// Has reports whether a packet belongs to the set. One in 256 belongs to every
// set, so that a host can compare the delays of its links.
func (m Mask) Has(id ID) bool { return m>>(id&15)&1 != 0 || id&0xff0 == 0 }

// Share returns the size of the set.
func (m Mask) Share() protocol.Share { return protocol.Share(bits.OnesCount16(uint16(m))) }

// First returns the lowest sixteenths of the set, at most that many.
func (m Mask) First(share protocol.Share) Mask {
	rest := m
	for ; share > 0 && rest != 0; share-- {
		rest &= rest - 1
	}
	return m &^ rest
}
