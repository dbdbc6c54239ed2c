package link

import (
	"time"

	"charms/peer/internal/buffer"
	"charms/peer/internal/envelope"
	"charms/peer/internal/stream"
	"charms/peer/internal/thin"
	"charms/protocol"
)

// This file holds how a relayer starts and stops carrying media. turn.go has the host's side.
//
//	host                                          relayer
//	 │ Play (turn, selection, its last names) ───► │ finds the newest in its buffer
//	 │ ◄───────────────── Playing (first numbers)  │
//	 │ ◄═══════════════════════════════ media ════ │
//	 │ Pause (turn) ─────────────────────────────► │

const (
	// anchorNames reach about 2,500 packets back.
	anchorNames = 20
	// anchorSkew is how much earlier than the host a relayer may have had a
	// packet. It counts only where no anchor is found.
	anchorSkew = 300 * time.Millisecond
	// signalPiece is how many lanes fit one signal. A stream with more sends several.
	signalPiece = 4
)

// Signalled takes a message of the signalling channel.
func (s *Sender) Signalled(body protocol.Body, now time.Time) {
	switch m := body.(type) {
	case *protocol.Play:
		s.play(m, now)
	case *protocol.Pause:
		if buffer.Before(s.turn, m.Turn) {
			s.turn = m.Turn
			s.Stop()
		}
	}
}

func (s *Sender) play(m *protocol.Play, now time.Time) {
	if buffer.Before(m.Turn, s.turn) || !s.open {
		return // an open link is a moment away, and the host asks again
	}
	if m.Turn != s.turn {
		s.Stop()
		s.turn, s.asked, s.answers = m.Turn, protocol.Play{}, nil
	}
	if s.answers == nil {
		if !assemble(&s.asked, m, s.log.Lanes()) {
			return
		}
		s.answers = s.start(now)
	}
	for _, answer := range s.answers {
		s.Signal(answer)
	}
	s.due = now // by when the answer has left, and the media can follow it
}

// assemble adds one piece of a Play to the whole, and reports whether that is complete.
func assemble(whole, piece *protocol.Play, lanes stream.Lane) bool {
	anchors := whole.Anchors
	if anchors == nil {
		anchors = make([]protocol.Anchor, lanes)
	}
	*whole = *piece
	whole.Anchors = anchors
	for _, anchor := range piece.Anchors {
		if stream.Lane(anchor.Lane) < lanes {
			anchor.Age = max(anchor.Age, 1)
			anchors[anchor.Lane] = anchor
		}
	}
	for _, anchor := range anchors {
		if anchor.Age == 0 && !whole.Opening {
			return false
		}
	}
	return true
}

// start begins to play if there is room, and returns the messages that say so.
func (s *Sender) start(now time.Time) (answers []protocol.Body) {
	if !s.Fill {
		if !s.env.admit() {
			return []protocol.Body{&protocol.Playing{Turn: s.turn, Full: true}}
		}
		s.env.Fed++
	}
	s.playout = newPlayout(s, now)
	opening := s.log.Opening(now)
	var starts []protocol.LaneStart
	for lane := range s.log.Lanes() {
		v := view{log: s.log, lane: lane, mask: s.playout.mask, cursor: opening[lane]}
		live := s.log.Next(lane)
		if !s.asked.Opening {
			v.cursor = s.resumeAt(lane, now)
			live = v.cursor
		}
		if lane.IsControl() {
			v.mask = stream.All
		}
		if track := s.env.Media.Tracks[lane.Track()]; s.playout.wish.Limit > 0 && !lane.IsControl() && track.Kind == "video" {
			v.filter = thin.New(s.log, lane, track, v.cursor)
		}
		s.playout.add(v, now)
		starts = append(starts, protocol.LaneStart{Lane: uint8(lane), First: v.next(), Live: v.numberAt(live)})
	}
	for from := 0; from < len(starts); from += signalPiece {
		answers = append(answers, &protocol.Playing{
			Turn: s.turn, From: int64(s.sealer.Count()), Format: min(s.asked.Format, envelope.Format),
			Lanes: starts[from:min(from+signalPiece, len(starts))],
		})
	}
	return answers
}

// resumeAt returns where a lane goes on. A host that compares the times of its
// links gets its last packet once more.
func (s *Sender) resumeAt(lane stream.Lane, now time.Time) uint32 {
	anchor := s.asked.Anchors[lane]
	names := envelope.ParseIDs(anchor.Packets)
	index, ok := s.log.Find(lane, names[:min(len(names), anchorNames)]...)
	switch {
	case !ok:
		return s.log.Since(lane, now.Add(-min(anchor.Age, buffer.Span)-s.rtt-anchorSkew))
	case s.playout.timed && !lane.IsControl():
		return index
	}
	return index + 1
}

// Stop ends the turn that plays, if one does.
func (s *Sender) Stop() {
	if s.playout != nil && !s.Fill {
		s.env.feeding().Add(-1)
		s.env.Fed--
	}
	s.playout = nil
}
