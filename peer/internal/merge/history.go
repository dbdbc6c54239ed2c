package merge

import (
	"slices"
	"time"

	"charms/peer/internal/buffer"
	"charms/peer/internal/stream"
)

const (
	// Names are kept for two generations. One lasts three times as long as a
	// relayer's buffer, in time during which packets flowed: standing still forgets nothing.
	generationFlow  = 3 * buffer.Span
	generationNames = 1 << 16
	flowStep        = 100 * time.Millisecond
	// maxGaps and maxRuns bound what is remembered of gaps and of restarts.
	maxGaps, maxRuns = 256, 8
	// clockLost is how many packets may go without a PCR before another PID's is followed.
	clockLost = 2048
)

// history is what a lane has delivered. It outlasts the buffer, and decides
// whether a packet would take the lane back.
//
//	       floor      gap            last
//	─ past ──┤ names ├ past ┤ names ──┤ ahead ─►
type history struct {
	// names and older give the log's index of each name delivered.
	names, older map[stream.ID]uint32
	flow         time.Duration
	repeat       repetition

	// last is the newest stamp, and floor the oldest from which names and gaps are all known.
	last, floor stamp
	// mark is the stamp at which this generation began.
	mark      stamp
	unstamped int
	gaps      []gap
	// runs holds the last stamps of earlier runs.
	runs []stamp
	// began is the log's index at which this run did.
	began uint32
}

type gap struct{ from, to stamp }

// repetition follows a source that sends again, byte for byte, what it has sent.
// The packets that were delivered after at and before end are still to come.
type repetition struct{ at, end uint32 }

func (r repetition) awaits(index uint32) bool {
	return buffer.Before(r.at, index) && buffer.Before(index, r.end)
}

// find returns the log's index at which a name was last delivered.
func (h *history) find(id stream.ID) (uint32, bool) {
	if index, ok := h.names[id]; ok {
		return index, true
	}
	index, ok := h.older[id]
	return index, ok
}

// holds reports whether a packet has been delivered. A source's own repetition
// has not, if it comes next or goes on with one that has begun.
func (h *history) holds(id stream.ID, again, next bool) bool {
	index, known := h.find(id)
	return known && (!again || !next && !h.repeat.awaits(index))
}

// skipped reports whether a stamp lies where the lane has been without it. An
// RTP packet whose numbers were delivered with other content is from a restart.
func (h *history) skipped(s stamp) bool {
	switch {
	case !h.last.sameRun(s):
		return slices.ContainsFunc(h.runs, s.sameRun)
	case h.last.before(s):
		return false
	}
	return s.kind == pcrStamp || h.lacked(s)
}

// lacked reports whether an RTP packet of this run lies in a gap, or before all that is known.
func (h *history) lacked(s stamp) bool {
	return s.kind == rtpStamp && s.before(h.floor) || slices.ContainsFunc(h.gaps, func(g gap) bool { return g.from.before(s) && s.before(g.to) })
}

// add notes a delivery, which came that long after the one before. It reports
// whether the name had been delivered already.
func (h *history) add(id stream.ID, s stamp, index uint32, after time.Duration) (again bool) {
	earlier, again := h.find(id)
	if again && !h.repeat.awaits(earlier) {
		h.repeat.end = index
	}
	if again {
		h.repeat.at = earlier
	}
	h.flow += min(after, flowStep)
	if h.names == nil || h.flow > generationFlow || len(h.names) >= generationNames {
		h.nextGeneration()
	}
	h.names[id] = index
	h.addStamp(s, index)
	return again
}

func (h *history) nextGeneration() {
	h.names, h.older, h.flow = h.older, h.names, 0
	if h.names == nil {
		h.names = map[stream.ID]uint32{}
	}
	clear(h.names)
	if h.floor.before(h.mark) {
		h.floor = h.mark
	}
	h.mark = h.last
}

// ticking reports whether the lane has a clock to go by.
func (h *history) ticking() bool { return h.last.kind != unstamped && h.unstamped <= clockLost }

// follows reports whether a stamp is of the clock that the lane goes by.
func (h *history) follows(s stamp) bool {
	otherPID := s.kind == pcrStamp && h.last.kind == pcrStamp && s.source != h.last.source
	return s.kind != unstamped && (!otherPID || h.unstamped > clockLost)
}

func (h *history) addStamp(s stamp, index uint32) {
	if !h.follows(s) {
		h.unstamped++
		return
	}
	switch {
	case !h.last.before(s):
		h.runs = append(slices.Delete(h.runs, 0, len(h.runs)/maxRuns), h.last)
		h.floor, h.mark, h.gaps, h.began = s, s, h.gaps[:0], index
	case h.last.packetsTo(s) > 1:
		if len(h.gaps) == maxGaps {
			h.floor = h.gaps[0].to
			h.gaps = slices.Delete(h.gaps, 0, 1)
		}
		h.gaps = append(h.gaps, gap{h.last, s})
	}
	h.last, h.unstamped = s, 0
}
