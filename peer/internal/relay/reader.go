package relay

import (
	"context"
	"slices"
	"time"

	"charms/peer/internal/buffer"
	"charms/peer/internal/envelope"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// readSize bounds one Read, and so how long a player holds the engine's lock.
const readSize = 128 << 10

// Reader is a player's place in a stream's buffer. It has no queue of its own,
// so a slow one costs nothing.
type Reader struct {
	stream  *liveStream
	wake    chan struct{}
	next    []uint32
	skipped []bool
	// live leaves out an opening burst.
	live    bool
	packets []stream.Packet
	data    []byte
}

// Read returns a Reader of a stream, or nil if the node does not hold it.
func (e *Engine) Read(name protocol.StreamName, start stream.Start) *Reader {
	now := e.lock()
	defer e.unlock()
	s := e.streams[name]
	if s == nil {
		return nil
	}
	r := &Reader{stream: s, wake: make(chan struct{}, 1), next: s.log.LiveEdge(), skipped: make([]bool, len(s.lanes)), live: start == stream.LiveEdge}
	if !r.live {
		r.next = s.log.Opening(now)
	}
	s.readers = append(s.readers, r)
	return r
}

// Media returns the stream's current description.
func (r *Reader) Media() protocol.Media {
	r.stream.engine.mu.Lock()
	defer r.stream.engine.mu.Unlock()
	return r.stream.media
}

// Read waits for packets. They are valid until the next call.
func (r *Reader) Read(ctx context.Context) ([]stream.Packet, error) {
	for ctx.Err() == nil {
		ended := r.take()
		if len(r.packets) > 0 {
			return r.packets, nil
		}
		if ended {
			return nil, stream.ErrEnded
		}
		select {
		case <-r.wake:
		case <-ctx.Done():
		}
	}
	return nil, ctx.Err()
}

func (r *Reader) take() (ended bool) {
	s := r.stream
	s.engine.mu.Lock()
	defer s.engine.mu.Unlock()
	r.packets, r.data = r.packets[:0], r.data[:0]
	r.catchUp()
	for len(r.data) < readSize {
		lane, e := r.oldest()
		if e == nil {
			break
		}
		if r.next[lane]++; r.live && e.Opening && !lane.IsControl() {
			continue
		}
		from := len(r.data)
		r.data = append(r.data, e.Data...)
		r.packets = append(r.packets, stream.Packet{
			Lane: lane, Data: slices.Clip(r.data[from:]), ID: e.ID, At: e.At,
			Gap: e.Flags&(envelope.Gap|envelope.Faint) == envelope.Gap || r.skipped[lane], Key: e.Flags&envelope.Key != 0,
		})
		r.skipped[lane] = false
	}
	return s.ended
}

// catchUp moves a reader that the buffer has left behind to the last keyframe.
func (r *Reader) catchUp() {
	log := r.stream.log
	for lane := range log.Lanes() {
		if !buffer.Before(r.next[lane], log.First(lane)) {
			continue
		}
		for id, start := range log.Opening(time.Now()) {
			if buffer.Before(r.next[id], start) {
				r.next[id], r.skipped[id] = start, !stream.Lane(id).IsControl()
			}
		}
		return
	}
}

// oldest returns the next packet in the order of arrival, but RTCP first: a
// player needs a sender report to place what follows.
func (r *Reader) oldest() (lane stream.Lane, oldest *buffer.Entry) {
	log := r.stream.log
	for id := range log.Lanes() {
		switch e := log.At(id, r.next[id]); {
		case e == nil:
		case id.IsControl():
			return id, e
		case oldest == nil || e.Order < oldest.Order:
			lane, oldest = id, e
		}
	}
	return lane, oldest
}

// Close lets go of the stream.
func (r *Reader) Close() {
	s := r.stream
	s.engine.mu.Lock()
	defer s.engine.mu.Unlock()
	s.readers = slices.DeleteFunc(s.readers, func(other *Reader) bool { return other == r })
}
