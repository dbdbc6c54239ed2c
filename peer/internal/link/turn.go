package link

import (
	"cmp"
	"time"

	"charms/peer/internal/buffer"
	"charms/peer/internal/envelope"
	"charms/peer/internal/merge"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// Phase is how far a Receiver has come with playing. start.go draws the messages.
//
//	        Select             Playing
//	Idle ───────────► Asking ───────────► Playing
//	  ▲  ◄── full ───┘   ▲                  │ │
//	  │                  └── another mask ──┘ │
//	  └─────────── the empty selection ───────┘
type Phase uint8

// The phases of a Receiver.
const (
	Idle Phase = iota
	Asking
	Playing
)

const (
	// playRepeat is the time between the first Plays of a turn: on a lossy link
	// a failover cannot wait a round trip to learn that one was lost.
	playRepeat, quickPlays = 15 * time.Millisecond, 4
	// maxRefusals of a full relayer, one each refusedRest, outlast any move that it is part of.
	maxRefusals, refusedRest = 20, 150 * time.Millisecond
	// refusalMemory is how long a full relayer is not asked for mere help.
	refusalMemory = 2 * time.Second
)

// turn is one Play or Pause of a Receiver, and what has come of it.
type turn struct {
	number    uint32
	phase     Phase
	selection stream.Selection
	// thinned says that the Play had a Limit, so that a Wish can change that.
	thinned bool
	// signals are repeated at signalAt, until they are answered.
	signals  []protocol.Body
	repeats  int
	signalAt time.Time
	starts   map[stream.Lane]protocol.LaneStart
	early    []earlyFrame

	// The rest is set by the answer. from is the count of the turn's first envelope.
	from      uint64
	selective bool
	inputs    []*merge.Input

	played, answered time.Time
	// delivered is when media last came, and flowed when that or a Beat did.
	delivered, flowed time.Time
}

// earlyFrame is a frame that may have overtaken Playing.
type earlyFrame struct {
	count uint64
	frame []byte
}

// Select says what the link is to play, from where the lanes end.
func (r *Receiver) Select(selection stream.Selection, now time.Time) {
	t := &r.turn
	was := t.selection
	t.selection = selection
	switch {
	case selection.Mask == 0:
		if t.phase != Idle {
			r.nextTurn(Idle)
			r.repeatPause(now)
		}
	case t.phase == Idle:
		if r.open && !r.resting(now) {
			r.play(now)
		}
	case selection.Mask != was.Mask, selection.Limit > 0 && !t.thinned:
		r.play(now)
	case selection.Limit < was.Limit:
		r.gauge.restart(r.counts())
	}
}

func (r *Receiver) resting(now time.Time) bool { return now.Sub(r.relayer.refused) < refusedRest }

// Stop takes the link's inputs out of the lanes, without a word to the relayer.
func (r *Receiver) Stop() { r.nextTurn(Idle) }

func (r *Receiver) nextTurn(phase Phase) {
	for _, in := range r.turn.inputs {
		in.Detach()
	}
	r.turn = turn{number: r.turn.number + 1, phase: phase, selection: r.turn.selection, flowed: r.turn.flowed}
	r.repair.oldest, r.repair.overdue = time.Time{}, 0
	r.gauge.restart(r.counts())
}

func (r *Receiver) play(now time.Time) {
	r.nextTurn(Asking)
	t, log := &r.turn, r.env.Log
	t.played, t.thinned = now, t.selection.Limit > 0
	request := protocol.Play{Turn: t.number, Opening: Opens(log, now), Format: envelope.Format, Limit: t.selection.Limit}
	if t.selection.Mask != stream.All {
		request.Mask = uint16(t.selection.Mask)
	}
	if request.Opening {
		t.signals = append(t.signals, &request)
	}
	for from := stream.Lane(0); from < log.Lanes() && !request.Opening; from += signalPiece {
		piece := request
		for lane := from; lane < min(from+signalPiece, log.Lanes()); lane++ {
			piece.Anchors = append(piece.Anchors, anchorOf(log, lane, now))
		}
		t.signals = append(t.signals, &piece)
	}
	r.repeatPlay(now)
}

// Opens reports whether a Play would ask for a start at the last keyframe,
// since the log ends with nothing that a relayer still holds.
func Opens(log *buffer.Log, now time.Time) bool { return now.Sub(log.Newest()) > buffer.Span }

func anchorOf(log *buffer.Log, lane stream.Lane, now time.Time) protocol.Anchor {
	last := log.Last(lane)
	if last == nil {
		return protocol.Anchor{Lane: uint8(lane), Age: now.Sub(log.Newest())}
	}
	return protocol.Anchor{Lane: uint8(lane), Packets: envelope.AppendIDs(nil, log.Anchors(lane, anchorNames)), Age: now.Sub(last.At)}
}

// repeatPlay sends the Play again when that is due.
func (r *Receiver) repeatPlay(now time.Time) {
	t := &r.turn
	if now.Before(t.signalAt) {
		return
	}
	for _, signal := range t.signals {
		r.Signal(signal)
	}
	t.repeats++
	t.signalAt = now.Add(playRepeat * time.Duration(min(max(1, t.repeats-quickPlays), 16)))
}

// repeatPause answers media that comes though the link is idle.
func (r *Receiver) repeatPause(now time.Time) {
	if t := &r.turn; !now.Before(t.signalAt) {
		t.signalAt = now.Add(r.gauge.timeout())
		r.Signal(&protocol.Pause{Turn: t.number})
	}
}

// Signalled takes a message of the signalling channel.
func (r *Receiver) Signalled(body protocol.Body, now time.Time) {
	switch m := body.(type) {
	case *protocol.Leave:
		r.relayer.saidLeave = now
	case *protocol.Playing:
		switch {
		case r.turn.phase != Asking || m.Turn != r.turn.number:
		case m.Full:
			r.relayer.refusals, r.relayer.refused = r.relayer.refusals+1, now
			r.nextTurn(Idle)
		default:
			r.answered(m, now)
		}
	}
}

func (r *Receiver) answered(m *protocol.Playing, now time.Time) {
	t := &r.turn
	if t.starts == nil {
		t.starts = map[stream.Lane]protocol.LaneStart{}
	}
	for _, start := range m.Lanes {
		if int(start.Lane) < len(r.lanes) {
			t.starts[stream.Lane(start.Lane)] = start
		}
	}
	if len(t.starts) < len(r.lanes) {
		return
	}
	t.phase, t.from, t.selective = Playing, uint64(m.From), m.Format >= envelope.Format
	t.answered, t.flowed, r.relayer.refusals = now, now, 0
	r.gauge.restart(r.counts()) // what the turn before lost shows only now
	upstream := merge.Upstream{Mask: stream.All, Forward: t.selective, Skew: &r.skew}
	if t.selective && !t.thinned {
		upstream.Mask = cmp.Or(t.selection.Mask, stream.All)
	}
	for id, lane := range r.lanes {
		start := t.starts[stream.Lane(id)]
		upstream.First, upstream.Live = start.First, start.Live
		t.inputs = append(t.inputs, lane.Attach(upstream, now))
	}
	for _, early := range t.early {
		if early.count >= t.from {
			r.takeFrame(early.count, early.frame, now)
		}
	}
	t.signals, t.starts, t.early = nil, nil, nil
}
