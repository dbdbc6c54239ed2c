package relay

import (
	"slices"
	"time"

	"charms/bwprobe"
	"charms/internal/netio"
	"charms/peer/internal/envelope"
	"charms/peer/internal/merge"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// silence is two missed heartbeats. A false alarm costs a moment of double traffic.
	silence = 2*heartbeat + 10*time.Millisecond
	// outage is the silence after which a link is played anew rather than
	// repaired, since repair has a budget and a deadline.
	outage = 400 * time.Millisecond
	// A link is reported after playingLost without a datagram, or idleLost
	// when it carries only a Status a second; both plus a few round trips.
	playingLost, idleLost = 2 * time.Second, 5 * time.Second
	// A host asks for a Status every statusEvery, and every statusHurry while
	// one is overdue or the stream is in trouble.
	statusEvery, statusHurry = time.Second, 200 * time.Millisecond
	// maxRefusals of a full relayer, one each refusedRest, outlast any move that it is part of.
	maxRefusals, refusedRest = 20, 150 * time.Millisecond
	// leaveMemory is longer than a stopping relayer stays.
	leaveMemory = 6 * time.Second
	// refusalMemory is how long a full relayer is not asked for mere help.
	refusalMemory = 2 * time.Second
)

// pull is the host's end of a link.
type pull struct {
	link
	gauge gauge
	probe *bwprobe.Receiver

	// playing is what the host wants; inputs is set once the relayer has answered.
	playing              bool
	turn, pausedTurn     uint32
	playedAt, answeredAt time.Time
	requests             [][]byte
	plays                int
	signalAt             time.Time
	starts               map[stream.Lane]protocol.LaneStart
	early                []earlyFrame
	from                 uint64
	inputs               []*merge.Input
	// delivered is when media last came, in this turn.
	delivered time.Time
	// flowed is when media or a heartbeat last came.
	flowed time.Time
	// sharedUntil holds back a link that was found to share the main's bottleneck.
	sharedUntil time.Time
	refused     time.Time
	refusals    int
	// saidLeave is when the relayer last asked the host to move.
	saidLeave time.Time

	// lineage and fresh are from the last Status: whence the relayer has the
	// stream, and when it last had new media.
	lineage []protocol.NodeID
	fresh   time.Time

	repair repair
	// askedAt is when a Status was last asked for.
	askedAt time.Time
	clock   uint32
	large   uint32
	padding uint16
	// dropped is the socket's count of overflows when last looked at.
	dropped   uint64
	droppedAt time.Time
}

// earlyFrame is a media frame that may have overtaken Playing.
type earlyFrame struct {
	count uint64
	frame []byte
}

func (p *pull) routed(now time.Time) {
	p.gauge = gauge{}
	p.gauge.restart(p.opener.Counts())
	p.askedAt = time.Time{}
	p.stream.step(now)
}

func (p *pull) receive(frame []byte, d *netio.Datagram, now time.Time) {
	switch kind := envelope.Kind(frame[0]); kind {
	case envelope.KindMedia, envelope.KindBeat, envelope.KindGone:
		if len(d.Data) > minMTU {
			p.large++
		}
		switch count := envelope.Count(d.Data); {
		case !p.playing:
			p.repeatPause(now)
		case p.inputs == nil:
			if kind == envelope.KindMedia && len(p.early) < maxEarly {
				p.early = append(p.early, earlyFrame{count, slices.Clone(frame)})
			}
		case count < p.from:
		case now.Sub(p.flowed) > outage:
			p.play(now)
		case kind == envelope.KindMedia:
			p.takeMedia(frame, now)
		default:
			p.takeMarks(frame, now)
		}
		p.flowed = now
	case envelope.KindStatus:
		if status, ok := envelope.ParseStatus(frame); ok {
			p.takeStatus(&status, now)
		}
	case envelope.KindPadding:
		p.padding = max(p.padding, uint16(len(d.Data)))
	case envelope.KindProbe:
		p.answerProbe(frame[1:], d.At)
	default:
	}
}

func (p *pull) takeMedia(frame []byte, now time.Time) {
	m, ok := envelope.ParseMedia(frame)
	if !ok || int(m.Lane) >= len(p.inputs) {
		return
	}
	p.gauge.sampleDelay(p.engine.millis(now)-m.Sent, now)
	in := p.inputs[m.Lane]
	in.Cause = p.blame(now)
	p.repair.overtaken(in.Put(&m, now), now)
	p.stream.received += int64(len(m.Payload))
	if !m.Lane.IsControl() {
		p.delivered = now
	}
}

func (p *pull) takeMarks(frame []byte, now time.Time) {
	for lane, index := range envelope.Marks(frame) {
		switch {
		case int(lane) >= len(p.inputs):
		case envelope.Kind(frame[0]) == envelope.KindGone:
			p.inputs[lane].Gone(index)
		default:
			p.inputs[lane].Cause = p.blame(now)
			p.inputs[lane].Sent(index, now)
		}
	}
}

// blame returns the likeliest cause of a loss that is noticed now.
func (p *pull) blame(now time.Time) merge.Cause {
	if socket, ok := p.routes.Channels[videoRTP].Writer.(interface{ Dropped() uint64 }); ok {
		if dropped := socket.Dropped(); dropped != p.dropped {
			p.dropped, p.droppedAt = dropped, now
		}
	}
	switch {
	case now.Sub(p.droppedAt) < heartbeat:
		return merge.Socket
	case p.gauge.queue() > standingQueue || p.gauge.narrow(now):
		return merge.Congestion
	}
	return merge.Path
}

func (p *pull) takeStatus(status *envelope.Status, now time.Time) {
	if rtt := time.Duration(p.engine.micros(now)-status.Echo) * time.Microsecond; status.Echo != 0 && rtt < maxRTT {
		p.gauge.sampleRTT(rtt, now)
	}
	p.fresh = now.Add(-status.Idle)
	if !slices.Equal(p.lineage, status.Lineage) {
		p.lineage = status.Lineage
		p.stream.trace(now)
	}
	if p.inputs != nil && status.Turn == p.turn && !status.Playing {
		p.play(now) // the relayer took us for dead
	}
}

// micros is the clock of Feedback. It is never 0.
func (e *Engine) micros(now time.Time) uint32 {
	return max(1, uint32(now.Sub(e.epoch)/time.Microsecond))
}

// tick sends the Plays, NACKs and reports that are due, and watches for the link's end.
func (p *pull) tick(now time.Time) {
	if !p.open {
		return
	}
	limit := idleLost
	if p.inputs != nil || p.heard.Sub(p.flowed) < silence { // it fell silent while it played
		limit = playingLost
	}
	again := p.watch(p, limit+4*p.gauge.roundTrip(), now)
	if again.IsZero() {
		return
	}
	p.engine.wakeBy(again)
	if now.Sub(p.refused) > refusalMemory {
		p.refusals = 0
	}
	if p.refusals >= maxRefusals {
		p.signal(&protocol.Close{Session: p.id})
		p.engine.lose(p, "the relayer feeds as many hosts as it may", now)
		return
	}
	if p.playing && p.inputs == nil {
		p.repeatPlay(now)
	}
	sent, missing := p.opener.Counts()
	p.gauge.step(sent, missing, p.stream.packets, p.stream.hopUnrepaired(), now)

	every := statusEvery
	if p.gauge.rttAt.Before(p.askedAt) || p.stream.troubled(now) || p.gauge.loss() > 0.01 {
		every = statusHurry
	}
	ask := p.engine.passed(p.askedAt.Add(every), now)
	if ask {
		p.askedAt = now
		p.engine.wakeBy(now.Add(statusHurry + p.gauge.roundTrip()))
	}
	if plan := p.planRepair(missing, now); ask || p.padding > 0 || plan.copies > 0 {
		p.sendFeedback(ask, plan, now)
	}
}

func (p *pull) sendFeedback(ask bool, plan repairPlan, now time.Time) {
	sent, missing := p.opener.Counts()
	reports, err := envelope.MarshalReports(envelope.Reception{Loss: p.gauge.loss(), Sent: sent, Missing: missing, Jitter: p.gauge.jitter}, plan.asks)
	if err != nil {
		return
	}
	for i, report := range reports {
		if clock := p.engine.micros(now); p.clock-clock < 1000 {
			p.clock++ // several in one instant must still differ
		} else {
			p.clock = clock
		}
		feedback := envelope.Feedback{
			Clock: p.clock, Ask: ask && i == 0, Queueing: plan.queueing, Overrun: plan.overrun, Congested: p.gauge.congested(now),
			RTT: p.gauge.roundTrip(), Large: p.large, Padding: p.padding, RTCP: report,
		}
		frame := feedback.Append(p.begin())
		for range max(1, plan.copies) {
			p.send(videoRTCP, frame)
		}
	}
	p.padding, p.repair.reported = 0, missing
}

// silent reports whether a playing link has stopped, heartbeats and all, or never began.
func (p *pull) silent(now time.Time) bool {
	since := p.playedAt.Add(p.gauge.roundTrip())
	if p.inputs != nil {
		since = p.flowed
	}
	return p.playing && p.engine.overdue(since.Add(silence+min(2*p.gauge.jitter, silence)), now)
}

// leaving lapses, since a relayer may keep a stream after all.
func (p *pull) leaving(now time.Time) bool { return now.Sub(p.saidLeave) < leaveMemory }

// good reports whether a link plays, or is about to, and means to go on.
func (p *pull) good(now time.Time) bool { return p.playing && !p.leaving(now) && !p.silent(now) }

// loops reports whether the relayer has the stream from this node.
func (p *pull) loops() bool { return !p.fill && slices.Contains(p.lineage, p.engine.self) }

// playable reports whether an idle link may be asked for media.
func (p *pull) playable(now time.Time) bool {
	return p.open && !p.playing && !p.loops() && p.engine.passed(p.refused.Add(refusedRest), now)
}

// alive reports whether an idle link has answered lately.
func (p *pull) alive(now time.Time) bool {
	return now.Sub(p.heard) < 2*statusEvery+2*p.gauge.roundTrip() && !p.leaving(now)
}

// dishID returns the node at whose dish the relayer's stream begins, or 0.
func (p *pull) dishID() protocol.NodeID {
	if len(p.lineage) == 0 {
		return 0
	}
	return p.lineage[0]
}
