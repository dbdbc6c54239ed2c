package sequence

import (
	"bytes"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"charms/peer/internal/stream"
)

const (
	// A silence is suspect when it lasts pauseFactor times the longest usual
	// pause, and at least minSilence: TS carries a clock every 100 ms.
	pauseFactor = 4
	minSilence  = 250 * time.Millisecond
	// One of half that factor, and at least minFaint, is worth a question to another dish.
	minFaint = 25 * time.Millisecond
	// pauseMemory is how long a pause counts as usual; it outlasts any GOP.
	pauseMemory = 15 * time.Second
	// paddingHold is the longest that DVB lets a stream go without a PCR.
	paddingHold = 40 * time.Millisecond
)

// bareTS names datagrams that have no sequence number, and whose content may
// repeat. Each kind of datagram has its rule:
//
//	holds a PCR or the start of a PES packet   content alone
//	holds only null packets                    content, chained to the datagram before
//	any other                                  content, chained to the last that was not null
//
// Two dishes thus agree on every name from the first PCR or PES start that both heard.
type bareTS struct {
	scanner   *tsScanner
	restarted bool // the track had another form before

	previous, lastFilled stream.ID
	// unrepeatable is the hash of the last datagram, if the next cannot rightly equal it.
	unrepeatable uint64
	clocks       recentIDs // datagrams with a PCR

	// padding is the latest datagrams of null packets. They have no counters, so
	// only the next other datagram shows whether something was lost among them.
	// They wait for it, which delays nothing that a player uses.
	padding     []stream.Heard
	paddingData []byte // never written to, so that equal datagrams can share it

	lastAt, pauseAt time.Time
	pause           time.Duration
}

func (t *Track) pushBare(out []stream.Heard, data []byte, at time.Time) []stream.Heard {
	b := &t.bare
	if b.scanner == nil {
		b.scanner = new(tsScanner)
	}
	frame, ok := b.scanner.locate(data)
	if !ok || frame.slipped && Sniff(data) == FormTSInRTP {
		t.stats.Junk++
		return out
	}
	t.heardAt = at
	hash := xxhash.Sum64(data)
	seen := b.scanner.survey(data, frame)
	if hash == b.unrepeatable || seen.clock && b.clocks.repeats(contentID(data), at) {
		t.stats.Duplicates++
		return out
	}
	if b.unrepeatable = 0; seen.advances {
		b.unrepeatable = hash
	}

	heard := stream.Heard{Packet: stream.Packet{Data: data, ID: b.name(hash, seen), Key: seen.key, At: at}}
	if lost := b.scanner.advance(data, frame); lost > 0 || frame.slipped {
		heard.Missing = max((lost*tsSize+len(data)-1)/len(data), 1)
	}
	if t.overflowed(at) {
		heard.Missing = max(heard.Missing, t.overflow)
	}
	long, unusual := b.silent(at, heard.Missing > 0)
	likely := long || b.restarted || heard.Missing > 0
	heard.Gap, heard.Faint = likely || unusual, unusual && !likely
	b.restarted = false
	// In a stream that is cut anywhere, a loss shows at once by its sync.
	if !seen.filled && !heard.Gap && len(data)%tsSize == 0 && len(b.padding) < maxHeld {
		if !bytes.Equal(b.paddingData, data) {
			b.paddingData = bytes.Clone(data)
		}
		heard.Data = b.paddingData
		b.padding = append(b.padding, heard)
		return t.Expire(out, at)
	}
	return t.emit(t.releasePadding(out, heard.Missing > 0), heard)
}

// releasePadding hands on the null datagrams that wait. With a loss among them, any may follow it.
func (t *Track) releasePadding(out []stream.Heard, loss bool) []stream.Heard {
	for _, heard := range t.bare.padding {
		out = t.emit(out, heard)
		out[len(out)-1].Gap = loss && t.stats.Packets > 1
	}
	t.bare.padding = slices.Delete(t.bare.padding, 0, len(t.bare.padding))
	return out
}

func (b *bareTS) name(hash uint64, seen tsSurvey) stream.ID {
	switch {
	case seen.clock || seen.start:
		b.previous = cut(hash)
	case !seen.filled:
		b.previous = chainedID(hash, b.previous)
		return b.previous
	default:
		b.previous = chainedID(hash, b.lastFilled)
	}
	b.lastFilled = b.previous
	return b.previous
}

// silent reports whether the time since the last datagram is far longer than
// usual, or only somewhat: the counters have four bits, and miss one long loss in sixteen.
func (b *bareTS) silent(at time.Time, lost bool) (long, unusual bool) {
	pause, first := at.Sub(b.lastAt), b.lastAt.IsZero()
	b.lastAt = at
	if first || lost {
		return false, false
	}
	unusual = pause > max(pauseFactor/2*b.pause, minFaint)
	limit := max(pauseFactor*b.pause, minSilence)
	// A fade raises the usual pause only by a step; a sender that is always bursty, step by step.
	if usual := min(pause, limit/2); usual >= b.pause {
		b.pause, b.pauseAt = usual, at
	} else if at.Sub(b.pauseAt) > pauseMemory {
		b.pause, b.pauseAt = b.pause/2, at
	}
	return pause > limit, unusual
}
