package relay

import (
	"context"
	"slices"
	"time"

	"charms/peer/internal/buffer"
	"charms/peer/internal/envelope"
	"charms/peer/internal/flow"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// readSize bounds one Read.
const readSize = 128 << 10

// Reader is a player's place in a stream's buffer. It has no queue of its own,
// so a slow one costs nothing.
type Reader struct {
	runner *runner
	log    *buffer.Log
	// viewer is unset for a reader that nobody watches.
	viewer  bool
	wake    chan struct{}
	next    []uint32
	skipped []bool
	// live leaves out an opening burst.
	live    bool
	packets []stream.Packet
	data    []byte
}

// Read returns a player's Reader of a stream, or nil if the node does not hold it.
func (e *Engine) Read(name protocol.StreamName, start stream.Start) *Reader {
	return e.read(name, start, true)
}

// Follow is Read for a reader that is no viewer.
func (e *Engine) Follow(name protocol.StreamName, start stream.Start) *Reader {
	return e.read(name, start, false)
}

func (e *Engine) read(name protocol.StreamName, start stream.Start, viewer bool) (r *Reader) {
	runner := e.stream(name)
	runner.look(func(f *flow.Flow, now time.Time) {
		log := f.Log()
		r = &Reader{
			runner: runner, log: log, viewer: viewer, wake: make(chan struct{}, 1),
			next: log.LiveEdge(), skipped: make([]bool, log.Lanes()), live: start == stream.LiveEdge,
		}
		if !r.live {
			r.next = log.Opening(now)
		}
		runner.readers = append(runner.readers, r)
	})
	return r
}

// Media returns the stream's current description.
func (r *Reader) Media() (media protocol.Media) {
	r.runner.look(func(f *flow.Flow, _ time.Time) { media = f.Media() })
	return media
}

// Read waits for packets. They are valid until the next call.
func (r *Reader) Read(ctx context.Context) ([]stream.Packet, error) {
	for ctx.Err() == nil {
		ended := r.pick()
		r.copyOut()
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

func (r *Reader) nudge() {
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

// pick lists the next packets, and pins their bytes for copyOut.
func (r *Reader) pick() (ended bool) {
	r.runner.mu.Lock()
	defer r.runner.mu.Unlock()
	r.log.Pin()
	r.packets = r.packets[:0]
	r.catchUp()
	for size := 0; size < readSize; {
		lane, e := r.oldest()
		if e == nil {
			break
		}
		r.next[lane]++
		if r.live && e.Opening && !lane.IsControl() {
			continue
		}
		r.packets = append(r.packets, stream.Packet{
			Lane: lane, Data: e.Data, Stuffing: e.Stuffing, ID: e.ID, At: e.At, Due: e.Due,
			Gap: e.Flags&(envelope.Gap|envelope.Faint) == envelope.Gap || r.skipped[lane],
			Key: e.Flags&envelope.Key != 0, Thinned: e.Flags&envelope.Thinned != 0,
		})
		r.skipped[lane] = false
		size += len(e.Data)
	}
	return r.runner.ended
}

// copyOut moves the packets' bytes out of the buffer, without holding up the stream.
func (r *Reader) copyOut() {
	defer r.log.Unpin()
	r.data = r.data[:0]
	for i := range r.packets {
		p := &r.packets[i]
		p.Data, p.Stuffing = r.keep(p.Data), r.keep(p.Stuffing)
	}
}

func (r *Reader) keep(b []byte) []byte {
	if len(b) == 0 {
		return nil
	}
	r.data = append(r.data, b...)
	return slices.Clip(r.data[len(r.data)-len(b):])
}

// catchUp moves a reader that the buffer has left behind to the last keyframe.
func (r *Reader) catchUp() {
	for lane := range r.log.Lanes() {
		if !buffer.Before(r.next[lane], r.log.First(lane)) {
			continue
		}
		for id, start := range r.log.Opening(time.Now()) {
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
	for id := range r.log.Lanes() {
		switch e := r.log.At(id, r.next[id]); {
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
	r.runner.look(func(*flow.Flow, time.Time) {
		r.runner.readers = slices.DeleteFunc(r.runner.readers, func(other *Reader) bool { return other == r })
	})
}
