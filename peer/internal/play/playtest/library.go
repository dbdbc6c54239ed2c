// Package playtest is what the players' tests share: a library of streams that
// the test feeds, real encoders to feed it with, and a decoder to judge by.
package playtest

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"charms/peer/internal/stream"
	"charms/protocol"
)

// Library is a stream.Library that keeps every packet.
type Library struct {
	mu      sync.Mutex
	streams map[protocol.StreamName]*Stream
	readers int
	status  stream.Status
	changed chan struct{}
}

// Stream is one stream of a Library.
type Stream struct {
	library *Library
	media   protocol.Media
	packets []stream.Packet
	key     int // where the last keyframe starts, or -1
	ended   bool
}

// NewLibrary returns an empty library whose link is healthy.
func NewLibrary() *Library {
	return &Library{
		streams: map[protocol.StreamName]*Stream{}, changed: make(chan struct{}),
		status: stream.Status{
			Health: protocol.Healthy, Words: "The link is healthy.", Main: "north dish", Backup: "south dish",
			Rate: 250_000, RTT: 40 * time.Millisecond,
		},
	}
}

func (l *Library) change(apply func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	apply()
	close(l.changed)
	l.changed = make(chan struct{})
}

// wait returns once done, which runs under the lock, is true.
func (l *Library) wait(ctx context.Context, done func() bool) error {
	for ctx.Err() == nil {
		l.mu.Lock()
		ok, changed := done(), l.changed
		l.mu.Unlock()
		if ok {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// Publish starts a stream, and ends any other of that name.
func (l *Library) Publish(name protocol.StreamName, media protocol.Media) *Stream {
	s := &Stream{library: l, media: media, key: -1}
	l.change(func() {
		if old := l.streams[name]; old != nil {
			old.ended = true
		}
		l.streams[name] = s
	})
	return s
}

// SetStatus changes what is said of every stream.
func (l *Library) SetStatus(status stream.Status) { l.change(func() { l.status = status }) }

// Readers counts the open readers.
func (l *Library) Readers() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.readers
}

// WaitReaders waits until exactly n readers are open.
func (l *Library) WaitReaders(ctx context.Context, n int) error {
	return l.wait(ctx, func() bool { return l.readers == n })
}

// List implements stream.Library.
func (l *Library) List(context.Context) []protocol.Listing {
	l.mu.Lock()
	defer l.mu.Unlock()
	var all []protocol.Listing
	for _, name := range slices.Sorted(maps.Keys(l.streams)) {
		all = append(all, protocol.Listing{Name: name, Title: l.streams[name].media.Title, Rate: l.status.Rate})
	}
	return all
}

// Status implements stream.Library.
func (l *Library) Status(protocol.StreamName) stream.Status {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.status
}

// Open implements stream.Library.
func (l *Library) Open(ctx context.Context, name protocol.StreamName, start stream.Start) (stream.Reader, error) {
	if err := l.wait(ctx, func() bool { return l.streams[name] != nil }); err != nil {
		return nil, err
	}
	r := &reader{}
	l.change(func() {
		l.readers++
		r.Stream = l.streams[name]
		r.next = len(r.packets)
		if start == stream.LastKeyframe && r.key >= 0 {
			r.next = r.key
			reports := map[stream.Lane]stream.Packet{}
			for _, p := range r.packets[:r.key] {
				if p.Lane.IsControl() {
					reports[p.Lane] = p
				}
			}
			r.ahead = slices.Collect(maps.Values(reports))
		}
	})
	return r, nil
}

// Write adds packets that arrive now. Key marks only where a keyframe starts.
func (s *Stream) Write(packets ...stream.Packet) {
	s.library.change(func() {
		for _, p := range packets {
			if p.Key {
				s.key = len(s.packets)
			}
			p.At = time.Now()
			s.packets = append(s.packets, p)
		}
	})
}

// Describe changes the media.
func (s *Stream) Describe(media protocol.Media) { s.library.change(func() { s.media = media }) }

type reader struct {
	*Stream
	ahead []stream.Packet
	next  int
}

func (r *reader) Media() protocol.Media {
	r.library.mu.Lock()
	defer r.library.mu.Unlock()
	return r.media
}

func (r *reader) Read(ctx context.Context) ([]stream.Packet, error) {
	var packets []stream.Packet
	err := r.library.wait(ctx, func() bool {
		packets, r.ahead, r.next = append(r.ahead, r.packets[r.next:]...), nil, len(r.packets)
		return len(packets) > 0 || r.ended
	})
	if err == nil && len(packets) == 0 {
		err = stream.ErrEnded
	}
	return packets, err
}

func (r *reader) Close() { r.library.change(func() { r.library.readers-- }) }
