package framing

import (
	"encoding/binary"
	"time"

	"github.com/cespare/xxhash/v2"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/stream"
)

const (
	// FramePackets is the most TS packets in a frame: what fits an Ethernet frame, and set-top boxes expect.
	FramePackets = 7
	// maxGroup ends a group in which other packets far outnumber the content.
	maxGroup = 8 * FramePackets
	// slabSize makes one allocation for some fifty frames.
	slabSize = 64 << 10
)

// cutter cuts and names. Its rules are part of the protocol: dishes of any version must agree on them.
//
// Content is the packets of sound and video, and any with a PCR. The others
// ride along, and count neither toward a cut nor toward a name. A group ends
//
//	before  the start of a video PES packet with a new time
//	after   its seventh packet of content, a packet that is not filled with
//	        payload (the end of a PES packet), or any other with a new PCR
//
// and is one frame, or several where its riders make it more than seven packets.
type cutter struct {
	at        time.Time
	frames    []stream.Heard // finished, and not yet drained
	shaky     bool           // any packet that is added may follow a loss
	programme uint16         // the number of the one that players show

	media   [mpeg.NullPID]bool // the PIDs of sound and video
	anchors [mpeg.NullPID]uint32
	keys    keyFinder

	// chain is a hash of the content since the last anchor, a packet with a new time in it.
	chain uint64
	group group
	nulls int   // since the last packet
	next  Break // before the next packet of content
	slab  []byte
}

// group is the packets since the last cut.
type group struct {
	packets [maxGroup * tsSize]byte
	places  [maxGroup]place
	size    int
	content int
	hash    uint64
	before  Break
}

// place is what is known of one packet of a group.
type place struct {
	nulls   int // before it
	content int // packets of content up to and with it
}

func (c *cutter) learn(all []mpeg.Programme, played *mpeg.Programme) {
	for _, p := range all {
		for _, e := range p.Elements {
			if e.Kind != mpeg.KindOther && e.PID != mpeg.NullPID {
				c.media[e.PID] = true
			}
		}
	}
	video, _ := played.First(mpeg.KindVideo)
	c.programme = played.Number
	c.keys.follow(video)
}

// mark says that packets may be missing here. It makes no cut: the alarm may be
// false, and then this dish must go on cutting as the others do.
func (c *cutter) mark(b Break) {
	if !b.Gap {
		return
	}
	if c.group.size > 0 { // it may lack its end
		c.group.before = c.group.before.and(faint)
	}
	if b.sure() {
		c.keys.video.Lose()
	}
	c.next = c.next.and(b)
}

func (c *cutter) addNull() { c.nulls++ }

// add takes a packet that is intact and not null.
func (c *cutter) add(p mpeg.Packet) {
	const firstSound, firstVideo, lastVideo = 0xc0, 0xe0, 0xef
	pid, id := p.PID(), p.StreamID()
	if pid >= mpeg.FirstFreePID && (id >= firstSound && id <= lastVideo || p.Scrambled()) {
		c.media[pid] = true
	}
	_, clock := p.PCR()
	if !c.media[pid] && !clock {
		c.store(p)
		if c.group.size == maxGroup {
			c.cut()
		}
		return
	}
	anchor := c.isAnchor(p)
	picture := anchor && id >= firstVideo && id <= lastVideo
	if picture && c.group.content > 0 {
		c.cut()
	}
	g, hash := &c.group, xxhash.Sum64(p)
	if anchor {
		c.chain = 0
	}
	c.chain = join(c.chain, hash)
	g.hash, g.content = join(g.hash, c.chain), g.content+1
	g.before, c.next = g.before.and(c.next), Break{}
	c.keys.add(p)
	c.store(p)
	if g.content == FramePackets || g.size == maxGroup || p.Padded() || anchor && clock && !picture {
		c.cut()
	}
}

// isAnchor reports whether a packet has a PCR or a PTS that the PID's last such packet had not.
func (c *cutter) isAnchor(p mpeg.Packet) bool {
	stamp, timed := p.PCR()
	if p.StreamID() != 0 {
		if h, ok := mpeg.ParsePES(p.Payload()); ok && h.Timed {
			stamp, timed = h.PTS, true
		}
	}
	if !timed {
		return false
	}
	last := c.anchors[p.PID()]
	c.anchors[p.PID()] = uint32(stamp)<<1 | 1
	return c.anchors[p.PID()] != last
}

func (c *cutter) store(p mpeg.Packet) {
	g := &c.group
	if c.shaky {
		g.before = g.before.and(faint)
	}
	copy(g.packets[g.size*tsSize:], p)
	g.places[g.size], c.nulls = place{c.nulls, g.content}, 0
	g.size++
}

func (c *cutter) holds() bool { return c.group.size > 0 }

// abandon ends a group whose rest has not come. Another dish may have all of it.
func (c *cutter) abandon() {
	if c.holds() {
		c.group.before = c.group.before.and(faint)
		c.cut()
		c.next = c.next.and(faint)
	}
}

// cut turns the group into frames.
func (c *cutter) cut() {
	g := &c.group
	if g.content == 0 { // riders alone have nothing else to be known by
		c.chain = join(c.chain, xxhash.Sum64(g.packets[:g.size*tsSize]))
		g.hash, g.before, c.next = c.chain, g.before.and(c.next), Break{}
	}
	key := c.keys.found()
	for from := 0; from < g.size; from += FramePackets {
		to := min(from+FramePackets, g.size)
		frame := stream.Heard{Packet: stream.Packet{ID: name(g.hash), At: c.at}}
		if to < g.size {
			// The low bits choose the relayer that sends it, and a group must come from one.
			const shareBits = 0x0f
			frame.ID = name(join(g.hash, uint64(to<<8|g.places[to-1].content))&^shareBits | g.hash&shareBits)
		}
		if from == 0 {
			frame.Key = key
			frame.Gap, frame.Faint, frame.Overflow, frame.Missing = g.before.Gap, g.before.Faint, g.before.Overflow, g.before.Missing
		}
		frame.Data, frame.Stuffing = c.keep(from, to)
		c.frames = append(c.frames, frame)
	}
	g.size, g.content, g.hash, g.before = 0, 0, 0, Break{}
}

// keep copies some of the group's packets, and says where null packets were.
func (c *cutter) keep(from, to int) (data, stuffing []byte) {
	if cap(c.slab)-len(c.slab) < FramePackets*tsSize+stream.MaxStuffing {
		c.slab = make([]byte, 0, slabSize)
	}
	start := len(c.slab)
	c.slab = append(c.slab, c.group.packets[from*tsSize:to*tsSize]...)
	middle := len(c.slab)
	c.slab = appendStuffing(c.slab, c.group.places[from:to])
	return c.slab[start:middle:middle], c.slab[middle:len(c.slab):len(c.slab)]
}

func (c *cutter) drain(out []stream.Heard) []stream.Heard {
	out = append(out, c.frames...)
	clear(c.frames)
	c.frames = c.frames[:0]
	return out
}

// join is XXH64 of two numbers, each as 8 bytes, big-endian.
func join(a, b uint64) uint64 {
	var both [16]byte
	binary.BigEndian.PutUint64(both[:], a)
	binary.BigEndian.PutUint64(both[8:], b)
	return xxhash.Sum64(both[:])
}

func name(hash uint64) stream.ID { return max(stream.ID(hash)&stream.IDMask, 1) }
