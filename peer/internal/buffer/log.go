// Package buffer holds the last seconds of a stream, in their final order. It
// serves retransmission, failover, a newcomer's opening burst and the players.
package buffer

import (
	"sync/atomic"
	"time"

	"charms/peer/internal/envelope"
	"charms/peer/internal/stream"
)

const (
	// Span is how long packets are kept, and maxBytes is that much of 25 Mbit/s.
	Span     = 10 * time.Second
	maxBytes = 32 << 20
	// Packets are stored in chunks, which are reused whole: no allocation per packet.
	chunkSize = 128 << 10
	// minCharge bounds the number of entries, however small the packets.
	minCharge = 128
)

// Entry is one packet in a lane.
type Entry struct {
	Data, Stuffing []byte
	// Prev names the entry before this one, or is 0.
	ID, Prev stream.ID
	Flags    envelope.Flags
	// Opening marks a packet of the burst that preceded the live edge.
	Opening bool
	// At and Due are those of a stream.Packet.
	At, Due time.Time
	// Held is how long relayers have kept the packet back on its way here.
	Held time.Duration
	// Order counts entries over all lanes.
	Order uint64
}

type lane struct {
	entries Ring[Entry]
	rtp     bool
	tail    stream.ID
	meter   meter
	// key is where the newest keyframe begins.
	key    uint32
	hasKey bool
}

type chunk struct {
	data      []byte
	lastOrder uint64
	lastAt    time.Time
}

// Log is a stream's buffer. It is not safe for concurrent use.
type Log struct {
	lanes  []lane
	chunks Ring[chunk]
	spare  []byte
	order  uint64
	newest time.Time
	// pins counts those who read packets without the Log's lock.
	pins atomic.Int32
}

// New returns a Log with two lanes for each track; rtp tells which tracks are RTP.
func New(rtp []bool) *Log {
	l := &Log{lanes: make([]lane, 2*len(rtp))}
	for track, is := range rtp {
		l.lanes[stream.MediaLane(track)].rtp = is
	}
	return l
}

// Lanes returns the number of lanes.
func (l *Log) Lanes() stream.Lane { return stream.Lane(len(l.lanes)) }

// IsRTP reports whether a lane's packets are RTP.
func (l *Log) IsRTP(id stream.Lane) bool { return l.lanes[id].rtp }

// First returns the index of a lane's oldest entry.
func (l *Log) First(id stream.Lane) uint32 { return l.lanes[id].entries.First() }

// Next returns the index that a lane's next entry will have.
func (l *Log) Next(id stream.Lane) uint32 { return l.lanes[id].entries.Next() }

// At returns an entry, valid until the next Append, or nil if it is not held.
func (l *Log) At(id stream.Lane, index uint32) *Entry { return l.lanes[id].entries.At(index) }

// Last returns a lane's newest entry, or nil.
func (l *Log) Last(id stream.Lane) *Entry { return l.At(id, l.Next(id)-1) }

// Tail names the last packet appended to a lane, held or not, or is 0.
func (l *Log) Tail(id stream.Lane) stream.ID { return l.lanes[id].tail }

// LastKey returns the index at which a lane's newest keyframe begins.
func (l *Log) LastKey(id stream.Lane) (uint32, bool) { return l.lanes[id].key, l.lanes[id].hasKey }

// Order returns the number of entries ever appended.
func (l *Log) Order() uint64 { return l.order }

// Newest returns when media, as opposed to RTCP, was last appended.
func (l *Log) Newest() time.Time { return l.newest }

// BytesPerSecond returns the higher end of a lane's recent rate.
func (l *Log) BytesPerSecond(id stream.Lane) float64 { return l.lanes[id].meter.perSecond() }

// LastSecond returns the bytes a second of all lanes, each over its last second of flow.
func (l *Log) LastSecond() (sum float64) {
	for i := range l.lanes {
		sum += l.lanes[i].meter.mean
	}
	return sum
}

// Append copies a packet to the end of a lane, and sets its Prev and Order.
func (l *Log) Append(id stream.Lane, e Entry) {
	ln := &l.lanes[id]
	l.order++
	e.Data, e.Stuffing = l.store(e.Data, e.Stuffing, e.At)
	e.Prev, e.Order = ln.tail, l.order
	ln.entries.Push(e)
	ln.tail = e.ID
	ln.meter.add(len(e.Data), e.At)
	if !id.IsControl() {
		l.newest = e.At
	}
	if e.Flags&envelope.Key != 0 {
		ln.key, ln.hasKey = ln.pictureStart(), true
	}
}

// Pin keeps the bytes of all entries as they are, until Unpin.
func (l *Log) Pin() { l.pins.Add(1) }

// Unpin undoes Pin. It alone may be called without the Log's lock.
func (l *Log) Unpin() { l.pins.Add(-1) }

func (l *Log) store(data, stuffing []byte, now time.Time) (storedData, storedStuffing []byte) {
	charge := max(len(data)+len(stuffing), minCharge)
	c := l.chunks.At(l.chunks.Next() - 1)
	if c == nil || len(c.data)+charge > chunkSize {
		l.evict(now)
		if l.spare == nil {
			l.spare = make([]byte, 0, chunkSize)
		}
		l.chunks.Push(chunk{data: l.spare})
		l.spare = nil
		c = l.chunks.At(l.chunks.Next() - 1)
	}
	from := len(c.data)
	c.data, c.lastOrder, c.lastAt = c.data[:from+charge], l.order, now
	middle := from + copy(c.data[from:], data)
	end := middle + copy(c.data[middle:], stuffing)
	return c.data[from:middle:middle], c.data[middle:end:end]
}

func (l *Log) evict(now time.Time) {
	for l.chunks.Len() > 0 {
		c := l.chunks.At(l.chunks.First())
		if now.Sub(c.lastAt) < Span && l.chunks.Len() < maxBytes/chunkSize {
			return
		}
		for i := range l.lanes {
			entries := &l.lanes[i].entries
			for entries.Len() > 0 && entries.At(entries.First()).Order <= c.lastOrder {
				entries.Pop()
			}
		}
		if l.pins.Load() == 0 {
			l.spare = c.data[:0]
		}
		l.chunks.Pop()
	}
}
