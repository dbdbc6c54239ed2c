package link

import (
	"time"

	"charms/peer/internal/buffer"
	"charms/peer/internal/envelope"
	"charms/peer/internal/stream"
	"charms/peer/internal/thin"
)

// view is one lane of a log as a link plays it: the selected packets, numbered
// without gaps so that the host can tell which are lost. The whole of a lane
// keeps the log's own numbers, and so needs no memory.
type view struct {
	log  *buffer.Log
	lane stream.Lane
	mask stream.Mask
	// filter is nil unless the lane is thinned.
	filter *thin.Filter
	// cursor is the log's index of the next packet to look at.
	cursor uint32
	picks  buffer.Ring[pick]
	// last names the last packet picked, and owed holds the flags of those left out since.
	last  stream.ID
	owed  envelope.Flags
	entry buffer.Entry
}

// pick is a packet of the selection.
type pick struct {
	index uint32
	prev  stream.ID
	flags envelope.Flags
	// cut is what is left of a packet that was thinned, or nil.
	cut []byte
}

func (v *view) whole() bool { return v.mask == stream.All && v.filter == nil }

// first and next span the packets that were sent and can be sent again.
func (v *view) first() uint32 {
	if v.whole() {
		return v.log.First(v.lane)
	}
	return v.picks.First()
}

func (v *view) next() uint32 {
	if v.whole() {
		return v.cursor
	}
	return v.picks.Next()
}

// numberAt returns about which number the log's packet at index will have.
func (v *view) numberAt(index uint32) uint32 {
	number := v.next()
	for i := v.cursor; buffer.Before(i, index); i++ {
		if i == v.cursor || v.mask.Has(v.log.At(v.lane, i).ID) {
			number++
		}
	}
	return number
}

// waiting returns the oldest packet that has not been looked at, or nil.
func (v *view) waiting() *buffer.Entry {
	if buffer.Before(v.cursor, v.log.First(v.lane)) {
		return v.log.At(v.lane, v.log.First(v.lane))
	}
	return v.log.At(v.lane, v.cursor)
}

// at returns a packet that was sent, valid until the next call, or nil.
func (v *view) at(number uint32) *buffer.Entry {
	if v.whole() {
		return v.log.At(v.lane, number)
	}
	p := v.picks.At(number)
	if p == nil || v.log.At(v.lane, p.index) == nil {
		return nil
	}
	v.entry = *v.log.At(v.lane, p.index)
	v.entry.Prev, v.entry.Flags = p.prev, p.flags
	if p.cut != nil {
		v.entry.Data, v.entry.Stuffing = p.cut, nil
	}
	return &v.entry
}

// advance returns the next packet of the selection, which then has the number
// before next, or nil if there is none yet.
func (v *view) advance(room thin.Room, now time.Time) *buffer.Entry {
	if first := v.log.First(v.lane); buffer.Before(v.cursor, first) {
		v.cursor, v.owed = first, envelope.Gap|envelope.OnLink
	}
	for v.picks.Len() > 0 && v.log.At(v.lane, v.picks.At(v.picks.First()).index) == nil {
		v.picks.Pop()
	}
	for e := v.log.At(v.lane, v.cursor); e != nil; e = v.log.At(v.lane, v.cursor) {
		if v.whole() {
			v.cursor++
			return e
		}
		p, verdict := v.judge(e, room, now)
		if verdict == thin.Wait {
			return nil
		}
		v.cursor++
		if verdict == thin.Keep {
			v.picks.Push(p)
			v.last, v.owed = e.ID, 0
			if p.cut != nil {
				v.owed = envelope.Thinned
			}
			return v.at(v.picks.Next() - 1)
		}
	}
	return nil
}

// judge keeps a turn's first packet in any share, since the host finds its place
// by it. A thinned lane is a chain of its own, since nobody brings the rest.
func (v *view) judge(e *buffer.Entry, room thin.Room, now time.Time) (pick, thin.Verdict) {
	p := pick{index: v.cursor, prev: e.Prev, flags: e.Flags}
	if v.filter == nil {
		if v.last == 0 || v.mask.Has(e.ID) {
			return p, thin.Keep
		}
		return p, thin.Drop
	}
	if v.last == 0 {
		v.last = e.Prev
	}
	verdict, cut := v.filter.Judge(v.cursor, room, now)
	if verdict == thin.Drop || cut != nil {
		v.owed |= envelope.Thinned
	}
	p.prev, p.flags, p.cut = v.last, e.Flags|v.owed, cut
	if cut != nil && !v.filter.Showing() {
		p.flags &^= envelope.Key
	}
	return p, verdict
}
