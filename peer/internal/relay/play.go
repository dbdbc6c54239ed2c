package relay

import (
	"time"

	"charms/peer/internal/buffer"
	"charms/peer/internal/envelope"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// This file holds how a link starts and stops carrying media, at both ends.
//
//	host                                   relayer
//	 │ Play (turn, the names it ends with) ─► │ finds the newest in its buffer
//	 │ ◄────────── Playing (first indexes) ── │
//	 │ ◄═════════════════════════ media ═════ │
//	 │ Pause (turn) ────────────────────────► │

const (
	// anchorNames reach about 2,500 packets back.
	anchorNames = 20
	// anchorSkew is how much earlier than the host a relayer may have had a
	// packet. It counts only where no anchor is found.
	anchorSkew = 300 * time.Millisecond
	// playRepeat is the time between the first Plays of a turn: on a lossy link
	// a failover cannot wait a round trip to learn that one was lost.
	playRepeat, quickPlays = 15 * time.Millisecond, 4
	// maxEarly bounds the frames kept because they overtook Playing.
	maxEarly = 512
	// signalPiece is how many lanes fit one signal. A stream with more sends several.
	signalPiece = 4
)

func (f *feed) signalled(body protocol.Body, now time.Time) {
	switch m := body.(type) {
	case *protocol.Play:
		f.play(m, now)
	case *protocol.Pause:
		if buffer.Before(f.turn, m.Turn) {
			f.turn = m.Turn
			f.stop()
		}
	}
}

func (f *feed) play(m *protocol.Play, now time.Time) {
	if buffer.Before(m.Turn, f.turn) || !f.open {
		return // an open link is a moment away, and the host asks again
	}
	if m.Turn != f.turn {
		f.stop()
		f.turn, f.answers = m.Turn, nil
		f.asked = protocol.Play{}
	}
	if f.answers == nil {
		if !assemble(&f.asked, m, f.log.Lanes()) {
			return
		}
		f.answers = f.start(now)
	}
	for _, answer := range f.answers {
		f.send(signalling, answer)
	}
	f.tick(now)
}

// assemble adds one piece of a Play to the whole, and reports whether that is complete.
func assemble(whole, piece *protocol.Play, lanes stream.Lane) bool {
	whole.Opening = piece.Opening
	if whole.Anchors == nil {
		whole.Anchors = make([]protocol.Anchor, lanes)
	}
	for _, anchor := range piece.Anchors {
		if stream.Lane(anchor.Lane) < lanes {
			anchor.Age = max(anchor.Age, 1)
			whole.Anchors[anchor.Lane] = anchor
		}
	}
	for _, anchor := range whole.Anchors {
		if anchor.Age == 0 && !whole.Opening {
			return false
		}
	}
	return true
}

// start begins to play if there is room, and returns the frames that say so.
func (f *feed) start(now time.Time) (answers [][]byte) {
	if limit := f.engine.config.MaxHosts; !f.fill && limit > 0 && f.engine.hosts() >= limit {
		return [][]byte{f.signalFrame(&protocol.Playing{Turn: f.turn, Full: true})}
	}
	f.playing, f.lanes, f.beatAt = true, make([]feedLane, f.log.Lanes()), now.Add(heartbeat)
	f.budget.bytes = max(f.stream.bytesPerSecond(), maxBurst)
	if !f.fill {
		f.stream.hosts++
	}
	opening := f.log.Opening(now)
	answer := protocol.Playing{Turn: f.turn, From: int64(f.sealer.Count())}
	for lane := range f.log.Lanes() {
		start := protocol.LaneStart{Lane: uint8(lane), First: opening[lane], Live: f.log.Next(lane)}
		if !f.asked.Opening {
			start.First = f.resumeAt(lane, f.asked.Anchors[lane], now)
			start.Live = start.First
		}
		f.lanes[lane].next = start.First
		if e := f.log.At(lane, start.First); e != nil && !lane.IsControl() && now.Sub(e.At) > rampLag {
			f.pacer.beginBacklog(now)
		}
		if answer.Lanes = append(answer.Lanes, start); len(answer.Lanes) == signalPiece || lane == f.log.Lanes()-1 {
			answers, answer.Lanes = append(answers, f.signalFrame(&answer)), nil
		}
	}
	return answers
}

func (f *feed) resumeAt(lane stream.Lane, anchor protocol.Anchor, now time.Time) uint32 {
	names := envelope.ParseIDs(anchor.Packets)
	if index, ok := f.log.Find(lane, names[:min(len(names), anchorNames)]...); ok {
		return index + 1
	}
	return f.log.Since(lane, now.Add(-min(anchor.Age, buffer.Span)-f.rtt-anchorSkew))
}

func (f *feed) stop() {
	if f.playing && !f.fill {
		f.stream.hosts--
	}
	f.playing, f.resend.wanted = false, nil
}

// play asks for media, from where the stream's buffer ends.
func (p *pull) play(now time.Time) {
	p.detach()
	p.turn++
	p.playing, p.playedAt, p.plays, p.requests = true, now, 0, nil
	p.gauge.restart(p.opener.Counts())
	log := p.stream.log
	request := protocol.Play{Turn: p.turn, Opening: now.Sub(log.Newest()) > buffer.Span}
	if request.Opening {
		p.requests = [][]byte{p.signalFrame(&request)}
	}
	for lane := stream.Lane(0); lane < log.Lanes() && !request.Opening; lane++ {
		anchor := protocol.Anchor{Lane: uint8(lane), Age: now.Sub(log.Newest())}
		if last := log.Last(lane); last != nil {
			anchor.Packets, anchor.Age = envelope.AppendIDs(nil, log.Anchors(lane, anchorNames)), now.Sub(last.At)
		}
		if request.Anchors = append(request.Anchors, anchor); len(request.Anchors) == signalPiece || lane == log.Lanes()-1 {
			p.requests, request.Anchors = append(p.requests, p.signalFrame(&request)), nil
		}
	}
	p.signalAt = now
	p.repeatPlay(now)
}

// repeatPlay sends the Play again when that is due.
func (p *pull) repeatPlay(now time.Time) {
	if !p.engine.passed(p.signalAt, now) {
		return
	}
	for _, request := range p.requests {
		p.send(signalling, request)
	}
	p.plays++
	p.signalAt = now.Add(playRepeat * time.Duration(min(max(1, p.plays-quickPlays), 16)))
	p.engine.wakeBy(p.signalAt)
}

func (p *pull) pause(now time.Time) {
	p.detach()
	p.turn++
	p.playing = false
	p.repeatPause(now)
}

// repeatPause answers media that comes though the link is paused.
func (p *pull) repeatPause(now time.Time) {
	if p.pausedTurn != p.turn || now.Sub(p.signalAt) > p.gauge.timeout() {
		p.pausedTurn, p.signalAt = p.turn, now
		p.signal(&protocol.Pause{Turn: p.turn})
	}
}

func (p *pull) signalled(body protocol.Body, now time.Time) {
	switch m := body.(type) {
	case *protocol.Leave:
		p.saidLeave = now
	case *protocol.Playing:
		if p.playing && p.inputs == nil && m.Turn == p.turn {
			p.answered(m, now)
		}
	}
}

func (p *pull) answered(m *protocol.Playing, now time.Time) {
	if m.Full {
		p.playing, p.refused = false, now
		p.refusals++
		p.detach()
		return
	}
	if p.starts == nil {
		p.starts = map[stream.Lane]protocol.LaneStart{}
	}
	for _, start := range m.Lanes {
		if lane := stream.Lane(start.Lane); lane < p.stream.log.Lanes() {
			p.starts[lane] = start
		}
	}
	if len(p.starts) < len(p.stream.lanes) {
		return
	}
	for id, lane := range p.stream.lanes {
		start := p.starts[stream.Lane(id)]
		p.inputs = append(p.inputs, lane.Attach(start.First, start.Live, now))
	}
	p.refusals, p.answeredAt, p.flowed = 0, now, now
	p.from = uint64(m.From)
	for _, early := range p.early {
		if early.count >= p.from {
			p.takeMedia(early.frame, now)
		}
	}
	p.early = nil
}

func (p *pull) detach() {
	for id, in := range p.inputs {
		p.stream.lanes[id].Detach(in)
	}
	p.inputs, p.starts, p.early, p.delivered = nil, nil, nil, time.Time{}
}
