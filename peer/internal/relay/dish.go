package relay

import (
	"fmt"
	"math"

	"charms/peer/internal/buffer"
	"charms/peer/internal/merge"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// dish is a stream's own source.
type dish struct {
	inputs []*merge.Input
	// heard holds what the source itself brought, gaps and all. Other dishes
	// fill from it and not from the merged log, which may be waiting for them.
	heard *buffer.Log
}

// Publication takes a source's packets. It is safe for concurrent use.
type Publication struct{ stream *liveStream }

// Publish starts a stream from a source. It replaces one of that name that the
// node was receiving.
func (e *Engine) Publish(name protocol.StreamName, media protocol.Media) (*Publication, error) {
	if err := media.Check(); err != nil {
		return nil, err
	}
	now := e.lock()
	defer e.unlock()
	if old := e.streams[name]; old != nil && old.dish != nil {
		return nil, fmt.Errorf("two sources are named %q: give each its own --stream", name)
	} else if old != nil {
		e.drop(old, now)
	}
	s := e.addStream(name, media, now)
	s.dish = &dish{heard: newLog(media)}
	for _, lane := range s.lanes {
		s.dish.inputs = append(s.dish.inputs, lane.Attach(0, 0, now))
	}
	return &Publication{s}, nil
}

// Write copies packets into the stream, and sends them on.
func (p *Publication) Write(packets []stream.Heard) {
	s := p.stream
	now := s.engine.lock()
	defer s.engine.unlock()
	for i := range packets {
		packet := &packets[i]
		if s.ended || packet.Lane >= s.log.Lanes() || len(packet.Data) > math.MaxUint16 {
			continue
		}
		s.dish.heard.Append(packet.Lane, buffer.Entry{Data: packet.Data, ID: packet.ID, Flags: merge.Flags(packet), At: now})
		s.dish.inputs[packet.Lane].Push(packet, now)
		s.received += int64(len(packet.Data))
		if packet.Missing > 0 {
			s.troubleAt = now // a fade goes on, so its helper stays
		}
	}
	s.step(now)
}

// Describe updates the stream's formats.
func (p *Publication) Describe(media protocol.Media) {
	s := p.stream
	s.engine.lock()
	defer s.engine.unlock()
	if media.Check() == nil && len(media.Tracks) == len(s.media.Tracks) {
		s.media = media
	}
}

// Close ends the stream, and reports whether it had not ended already.
func (p *Publication) Close() bool {
	s := p.stream
	now := s.engine.lock()
	defer s.engine.unlock()
	if s.ended {
		return false
	}
	s.engine.drop(s, now)
	return true
}
