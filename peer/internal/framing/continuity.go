package framing

import (
	"github.com/cespare/xxhash/v2"

	"charms/peer/internal/mpeg"
)

// continuity finds losses by the packets' continuity counters.
type continuity struct {
	// chunk counts from 1. Counters from before chunk trusted are not compared,
	// so that one loss makes one gap and not one for every PID.
	chunk, trusted uint64
	counters       [mpeg.NullPID]counter
	// brokeInside says that a packet of this chunk is damaged, or missing between two others.
	brokeInside bool
}

// counter is the last packet of a PID.
type counter struct {
	chunk uint64
	hash  uint32 // of the payload
	value uint8
	// Some muxers write anything into the counter of a table, or of a packet without
	// payload, which should echo the last value. Steps and echoes say how well each has kept the rules.
	steps, echoes credit
	echoed        bool
}

// credit rises with each observation that keeps a rule, and falls faster with each that breaks it.
type credit int8

func (c credit) believed() bool { return c >= 3 }
func (c *credit) earn()         { *c = min(*c+1, 15) }
func (c *credit) spend()        { *c = max(*c-3, 0) }

// begin starts a chunk. With gap, a loss before it is known already.
func (c *continuity) begin(gap bool) {
	c.chunk++
	c.brokeInside = false
	if gap {
		c.trusted = c.chunk
	}
}

// follow returns how many packets are missing before p at least, counting p if it is damaged.
func (c *continuity) follow(p mpeg.Packet) (lost int) {
	if !p.Intact() {
		c.brokeInside = true
		return 1
	}
	if p.PID() == mpeg.NullPID {
		return 0
	}
	last := &c.counters[p.PID()]
	if p.Discontinuity() {
		last.chunk = 0
	}
	known, inside := last.chunk >= max(c.trusted, 1), last.chunk == c.chunk
	if p.HasPayload() {
		lost = last.step(p, known)
		last.chunk = c.chunk
	} else if known {
		lost = last.echo(p.Counter())
	}
	if lost > 0 {
		c.trusted, c.brokeInside = c.chunk, c.brokeInside || inside
	}
	return lost
}

func (c *counter) step(p mpeg.Packet, known bool) (lost int) {
	hash := uint32(xxhash.Sum64(p.Payload()))
	skipped := int((p.Counter() - c.value - 1) & 0x0f)
	// A packet may be sent again under the same counter, and some muxers never count their tables.
	repeated := p.Counter() == c.value && hash == c.hash
	c.value, c.hash, c.echoed = p.Counter(), hash, false
	switch {
	case !known || repeated:
	case skipped == 0:
		c.steps.earn()
	default:
		if c.steps.believed() {
			lost = skipped
		}
		c.steps.spend()
	}
	return lost
}

// echo checks a packet without payload, such as one that only carries the PCR through a run of null packets.
func (c *counter) echo(value uint8) (lost int) {
	if value != c.value {
		if c.echoes.believed() {
			lost, c.value = int((value-c.value)&0x0f), value
		}
		c.echoes.spend()
	} else if !c.echoed { // once for every value, or a constant would earn it
		c.echoes.earn()
	}
	c.echoed = true
	return lost
}
