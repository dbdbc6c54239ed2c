// Package framing cuts an MPEG transport stream into frames that are the same,
// and have the same names, at every dish, however each one's receiver cuts,
// wraps and stuffs the stream. It touches no socket and no clock.
// docs/internals/framing.md has the rules and their reasons.
//
//	bytes ─► sync.go ─► continuity.go, rate.go, turns.go ─► programme.go ─► cutter.go ─► stream.Heard
//	         packets    mark what is missing                keep one        cut and name
package framing

import (
	"time"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/stream"
)

// maxDoubt is how long frames wait for a PCR to settle a doubt. DVB sends one every 40 ms at least.
const maxDoubt = 45 * time.Millisecond

// Break says that packets may be missing at some place. Its fields are those of stream.Heard.
type Break struct {
	Gap, Faint, Overflow bool
	Missing              int
}

// faint is a break that is worth a question to another dish, and no more.
var faint = Break{Gap: true, Faint: true}

func (b Break) sure() bool { return b.Gap && !b.Faint }

func (b Break) and(other Break) Break {
	gap := b.Gap || other.Gap
	return Break{gap, gap && !b.sure() && !other.sure(), b.Overflow || other.Overflow, b.Missing + other.Missing}
}

// Result is what became of some bytes.
type Result int

// The results of Write.
const (
	Taken Result = iota
	Duplicate
	Junk
)

// Chunk is the next bytes of a transport stream, cut anywhere.
type Chunk struct {
	Data []byte
	At   time.Time
	// Before is what is known to be missing before them.
	Before Break
	// Unnumbered marks a bare datagram: nothing but its content and its time can show a loss or a copy.
	Unnumbered bool
}

// Framer frames one transport stream. It is not safe for concurrent use.
// Its methods append to out, and the bytes of a frame are never written to again.
type Framer struct {
	splitter   splitter
	copies     copies
	continuity continuity
	rate       rate
	turns      turns
	pauses     pauses
	tables     mpeg.Tables
	names      mpeg.Names
	filter     *filter // nil where the whole stream is carried
	cutter     cutter
	// doubtedAt is when a datagram came late enough to have followed a lost one. Frames wait while it is set.
	doubtedAt time.Time
}

// New returns a framer for the programme with this number or name, or with "" for the whole stream.
func New(programme string) *Framer {
	f := new(Framer)
	if programme != "" {
		f.filter = &filter{wanted: programme}
	}
	return f
}

// Write takes a chunk.
func (f *Framer) Write(out []stream.Heard, c Chunk) ([]stream.Heard, Result) {
	if c.Unnumbered && f.copies.repeats(c.Data, c.At) {
		return out, Duplicate
	}
	packets, slipped, ok := f.splitter.split(c.Data)
	if !ok {
		f.cutter.mark(c.Before)
		return out, Junk
	}
	if slipped && c.Before.Missing == 0 {
		c.Before = c.Before.and(Break{Gap: true, Missing: 1})
	}
	f.cutter.at = c.At
	f.markStart(c, packets)
	for p := range mpeg.Packets(packets) {
		if c.Unnumbered && f.cutsIn(p) {
			f.cutter.mark(faint)
		}
		f.take(p)
	}
	return f.Expire(out, c.At), Taken
}

// Expects reports whether data has its packets where the chunks so far lead to expect them.
func (f *Framer) Expects(data []byte) bool {
	next := f.splitter.next
	return next.stride > 0 && next.phase < len(data) && next.fits(data)
}

// cutsIn reports whether a packet takes its turn before the last PES packet has ended, which this muxer does not do.
func (f *Framer) cutsIn(p mpeg.Packet) bool {
	return p.Intact() && p.PID() != mpeg.NullPID && f.cutter.media[p.PID()] && f.turns.follow(p, f.continuity.chunk, f.continuity.trusted)
}

// markStart notes what may be missing before a chunk, and has its packets' counters checked.
func (f *Framer) markStart(c Chunk, packets []byte) {
	size := max(len(c.Data)/mpeg.PacketSize, 1)
	f.continuity.begin(c.Before.Gap)
	lost, inMedia := 0, false
	for p := range mpeg.Packets(packets) {
		if n := f.continuity.follow(p); n > 0 {
			lost, inMedia = lost+n, inMedia || !p.Intact() || f.cutter.media[p.PID()]
		}
	}
	if lost > 0 && !c.Before.Gap {
		// The counter of a table shows a loss long after it, when players have nothing to gain.
		c.Before = Break{Gap: true, Faint: !inMedia, Missing: (lost + size - 1) / size}
	}
	pause := f.pauses.note(c.At, c.Before.Gap)
	if c.Unnumbered {
		c.Before = c.Before.and(pause.suggests)
		if f.rate.surprised(pause.length, size) && !c.Before.Gap && f.doubtedAt.IsZero() {
			f.doubtedAt = c.At
		}
	}
	if c.Before.Missing > 0 || c.Before.sure() {
		f.rate.excuse()
		f.settle(true)
	}
	f.cutter.mark(c.Before)
	// A receiver that lost packets before it made the datagram leaves the hole anywhere in it.
	f.cutter.shaky = f.continuity.brokeInside
}

func (f *Framer) take(p mpeg.Packet) {
	switch verdict := f.rate.follow(p); verdict {
	case clockAgrees:
		f.settle(false)
	case clockAhead:
		f.settle(true)
		f.cutter.mark(Break{Gap: true, Faint: true, Missing: 1})
	case clockRestarted:
		f.cutter.mark(Break{Gap: true})
	case clockSilent:
	}
	if !p.Intact() {
		return
	}
	if p.PID() == mpeg.NullPID {
		if f.filter == nil { // a multiplex's stuffing means nothing to one programme
			f.cutter.addNull()
		}
		return
	}
	f.tables.Add(p)
	f.names.Add(p)
	if f.tables.IsMap(p.PID()) {
		f.learn()
	}
	if f.filter == nil {
		f.cutter.add(p)
	} else {
		f.filter.pass(p, &f.cutter)
	}
}

// learn tells the later stages what the tables now say.
func (f *Framer) learn() {
	if f.filter == nil {
		f.cutter.learn(f.tables.Programmes(), f.tables.Programme())
	} else if i := f.filter.choose(&f.tables, &f.names, &f.cutter); i >= 0 {
		f.cutter.learn(f.tables.Programmes()[i:i+1], &f.tables.Programmes()[i])
	}
}

// settle ends a doubt. If something was lost, any frame since may be the one that follows it.
func (f *Framer) settle(lost bool) {
	if lost && !f.doubtedAt.IsZero() {
		for i := range f.cutter.frames {
			frame := &f.cutter.frames[i]
			frame.Gap, frame.Faint = true, frame.Faint || !frame.Gap
		}
	}
	f.doubtedAt = time.Time{}
}

// Deadline returns when Expire is next due, if anything is held.
func (f *Framer) Deadline() (time.Time, bool) {
	if !f.doubtedAt.IsZero() {
		return f.doubtedAt.Add(maxDoubt), true
	}
	return f.pauses.silentAt(), f.cutter.holds()
}

// Expire hands on what has been held long enough.
func (f *Framer) Expire(out []stream.Heard, now time.Time) []stream.Heard {
	if !f.doubtedAt.IsZero() && now.Sub(f.doubtedAt) < maxDoubt {
		return out
	}
	f.settle(false)
	if !now.Before(f.pauses.silentAt()) {
		return f.Flush(out)
	}
	return f.cutter.drain(out)
}

// Flush hands on everything, as when the stream has stopped.
func (f *Framer) Flush(out []stream.Heard) []stream.Heard {
	f.settle(false)
	f.cutter.abandon()
	return f.cutter.drain(out)
}

// Programme is one programme of the stream.
type Programme struct {
	Number uint16
	Name   string
	Codecs []string
	// Present says that its sound or video comes, and Played that it is the one that players show.
	Present, Played bool
}

// Programmes lists what the stream's tables have named so far.
func (f *Framer) Programmes() []Programme {
	var all []Programme
	for _, p := range f.tables.Programmes() {
		listed := Programme{Number: p.Number, Name: f.names.Of(p.Number), Present: f.tables.Present(&p)}
		listed.Played = p.Map != nil && p.Number == f.cutter.programme
		for _, e := range p.Elements {
			listed.Codecs = append(listed.Codecs, string(e.Codec))
		}
		all = append(all, listed)
	}
	return all
}
