package buffer

import (
	"bytes"
	"slices"
	"time"

	"charms/peer/internal/stream"
)

// Find returns the index of the newest entry that has one of the names.
func (l *Log) Find(id stream.Lane, names ...stream.ID) (uint32, bool) {
	entries := &l.lanes[id].entries
	for i := entries.Next(); i != entries.First(); {
		i--
		if slices.Contains(names, entries.At(i).ID) {
			return i, true
		}
	}
	return 0, false
}

// Anchors names entries by which another node can find this lane's end: the
// newest few, then ever sparser ones, for a node that lags or lacks some.
func (l *Log) Anchors(id stream.Lane, most int) []stream.ID {
	var names []stream.ID
	for back := uint32(1); len(names) < most; back += max(1, back/2) {
		e := l.At(id, l.Next(id)-back)
		if e == nil {
			break
		}
		names = append(names, e.ID)
	}
	return names
}

// Since returns the index of a lane's first entry that is not older than t.
func (l *Log) Since(id stream.Lane, t time.Time) uint32 {
	return l.lanes[id].rewind(func(e *Entry) bool { return !e.At.Before(t) })
}

// LiveEdge returns the next index of every lane.
func (l *Log) LiveEdge() []uint32 {
	edge := make([]uint32, len(l.lanes))
	for id := range l.Lanes() {
		edge[id] = l.Next(id)
	}
	return edge
}

// Opening returns where each lane begins for a newcomer: video at its last
// keyframe, sound from the same moment, and RTCP at its latest packet.
func (l *Log) Opening(now time.Time) []uint32 {
	key := func(ln *lane) *Entry {
		if e := ln.entries.At(ln.key); ln.hasKey && e != nil && now.Sub(e.At) < Span {
			return e
		}
		return nil
	}
	from := l.order + 1
	for i := range l.lanes {
		if e := key(&l.lanes[i]); e != nil {
			from = min(from, e.Order)
		}
	}
	starts := l.LiveEdge()
	for id := range l.Lanes() {
		switch ln := &l.lanes[id]; {
		case id.IsControl():
			if e := l.Last(id); e != nil && now.Sub(e.At) < Span {
				starts[id]--
			}
		case key(ln) != nil:
			starts[id] = ln.key
		default:
			starts[id] = ln.rewind(func(e *Entry) bool { return e.Order >= from })
		}
	}
	return starts
}

// rewind returns the first index of the run at the lane's end that holds.
func (ln *lane) rewind(holds func(*Entry) bool) uint32 {
	i := ln.entries.Next()
	for i != ln.entries.First() && holds(ln.entries.At(i-1)) {
		i--
	}
	return i
}

// pictureStart returns the index of the first packet of the newest picture,
// whose packets share an RTP timestamp. It looks back a bounded way, since a
// sender may never change its timestamp.
func (ln *lane) pictureStart() uint32 {
	last := ln.entries.Next() - 1
	newest := ln.entries.At(last).Data
	if !ln.rtp || len(newest) < 12 {
		return last
	}
	left := 2048
	return ln.rewind(func(e *Entry) bool {
		left--
		return left > 0 && len(e.Data) >= 12 && bytes.Equal(e.Data[4:12], newest[4:12])
	})
}
