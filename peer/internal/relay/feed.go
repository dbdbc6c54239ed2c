package relay

import (
	"time"

	"charms/bwprobe"
	"charms/internal/netio"
	"charms/internal/when"
	"charms/peer/internal/buffer"
	"charms/peer/internal/envelope"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// heartbeat is the longest that a playing link stays silent. It is above
	// the time between pictures, so that a running stream needs none.
	heartbeat = 50 * time.Millisecond
	// lossySpell is how long after a loss every burst is followed by a Beat,
	// which shows if its last packet is missing. A pause of burstEnd ends a burst.
	lossySpell, burstEnd = 10 * time.Second, 6 * time.Millisecond
	// A host sends Feedback every second. After hostStalled without any, the
	// fault may be ours; after hostGone its place is free; after hostLost, and
	// a few round trips, the link is reported.
	hostStalled, hostGone, hostLost = 2200 * time.Millisecond, 3 * time.Second, 6 * time.Second
	// leaveRepeat is how often a leaving relayer tells a host that still plays.
	leaveRepeat = 200 * time.Millisecond
)

// feed is the relayer's end of a link.
type feed struct {
	link
	log *buffer.Log
	// due is when tick is next needed, or zero.
	due time.Time

	playing bool
	turn    uint32
	// asked is the Play of this turn, and answers the frames of its Playing.
	asked   protocol.Play
	answers [][]byte
	lanes   []feedLane

	pacer  pacer
	budget budget
	resend resendQueue
	mtu    pathMTU
	probe  *bwprobe.Sender

	rtt        time.Duration
	clock      uint32 // of the last Feedback
	missing    uint32 // in the last receiver report
	lossyUntil time.Time
	// A Beat is due at beatAt. It follows the last packet on its channel, so as not to overtake it.
	beatAt    time.Time
	lastBeat  time.Time
	beatOn    channel
	toldLeave time.Time
}

type feedLane struct {
	next   uint32
	bucket bucket
}

func newFeed(l link) *feed {
	f := &feed{link: l, log: l.stream.log, pacer: pacer{gain: maxGain}, mtu: pathMTU{size: minMTU}, rtt: initialRTT}
	if l.fill {
		f.log = l.stream.dish.heard
	}
	return f
}

func (f *feed) routed(now time.Time) {
	f.mtu.reset(now)
	f.tick(now)
}

// tick does all that is due.
func (f *feed) tick(now time.Time) {
	if !f.open {
		return
	}
	if f.due = f.watch(f, hostLost+4*f.rtt, now); f.due.IsZero() {
		return
	}
	for _, size := range f.mtu.tries(f.rtt, f.playing, now) {
		f.sendPadding(size)
	}
	f.due = when.Sooner(f.due, f.mtu.next)
	if silence := now.Sub(f.heard); f.playing && silence > hostGone+2*f.rtt {
		f.stop()
	} else if f.playing && silence > hostStalled {
		f.stream.stalled(now)
	}
	if (f.engine.leaving && f.toldLeave.IsZero() || f.playing && (f.engine.leaving || f.stream.leaving)) && now.Sub(f.toldLeave) >= leaveRepeat {
		f.toldLeave = now
		f.signal(&protocol.Leave{})
	}
	if f.playing {
		f.pump(now)
		if !now.Before(f.beatAt) {
			f.sendBeat(now)
		}
		f.due = when.Sooner(f.due, f.beatAt)
	}
	f.engine.wakeBy(f.due)
}

// pump sends retransmissions and then new packets, as far as the pace allows.
func (f *feed) pump(now time.Time) {
	if !f.playing || !f.open {
		return
	}
	f.pumpResends(now)
	caughtUp := true
	for lane := range f.log.Lanes() {
		if f.lanes[lane].next != f.log.Next(lane) {
			f.pumpLane(lane, now)
		}
		caughtUp = caughtUp && f.lanes[lane].next == f.log.Next(lane)
	}
	f.pacer.ramp(caughtUp, f.rtt, now)
	f.wakeBy(f.beatAt)
}

func (f *feed) pumpLane(lane stream.Lane, now time.Time) {
	ln, rate := &f.lanes[lane], f.log.BytesPerSecond(lane)
	if buffer.Before(ln.next, f.log.First(lane)) {
		ln.next = f.log.First(lane)
	}
	f.pacer.refill(&ln.bucket, rate, now)
	bytes := 0
	for ; ln.next != f.log.Next(lane); ln.next++ {
		if ln.bucket.tokens <= 0 {
			f.wakeBy(f.pacer.ready(&ln.bucket, rate))
			break
		}
		entry := f.log.At(lane, ln.next)
		parts := f.mtu.parts(len(entry.Data))
		for part := range parts {
			f.sendPart(lane, ln.next, entry, part, parts, 0, now)
		}
		ln.bucket.tokens -= float64(len(entry.Data))
		bytes += len(entry.Data)
	}
	f.budget.earn(bytes, f.stream.bytesPerSecond())
}

func (f *feed) wakeBy(t time.Time) {
	f.due = when.Sooner(f.due, t)
	f.engine.wakeBy(t)
}

// mediaPart names a media frame.
type mediaPart struct {
	log         *buffer.Log
	lane        stream.Lane
	index       uint32
	part, parts uint8
	flags       envelope.Flags
}

// builtFrame is the last media frame made under the engine's lock. A lone packet
// is the same frame for every host, so it is made once.
type builtFrame struct {
	which mediaPart
	frame []byte
}

func (f *feed) sendPart(lane stream.Lane, index uint32, e *buffer.Entry, part, parts uint8, flags envelope.Flags, now time.Time) {
	built := &f.engine.built
	if which := (mediaPart{f.log, lane, index, part, parts, flags}); built.which != which {
		from, to := envelope.PartBounds(len(e.Data), part, parts)
		m := envelope.Media{
			Flags: e.Flags | flags, Lane: lane, Index: index, ID: e.ID, Prev: e.Prev,
			Sent: f.engine.millis(now), Size: uint16(len(e.Data)), Part: part, Parts: parts, Payload: e.Data[from:to],
		}
		built.which, built.frame = which, m.Append(built.frame[:0])
	}
	f.send(f.stream.channels[lane], built.frame)
	f.mtu.sent(len(built.frame)+envelope.Overhead, now)
	if f.beatAt, f.beatOn = now.Add(heartbeat), f.stream.channels[lane]; now.Before(f.lossyUntil) {
		// A stream without pauses gets Beats too, in case all its large datagrams vanish.
		f.beatAt = when.Sooner(now.Add(burstEnd), f.lastBeat.Add(heartbeat))
	}
	f.stream.relayed += int64(len(built.frame) - envelope.MediaHeaderSize)
}

// millis is the clock of media frames.
func (e *Engine) millis(now time.Time) uint16 { return uint16(now.Sub(e.epoch) / time.Millisecond) }

func (f *feed) sendBeat(now time.Time) {
	frame := append(f.begin(), byte(envelope.KindBeat))
	for lane := range f.log.Lanes() {
		frame = envelope.AppendMark(frame, lane, f.lanes[lane].next)
	}
	f.send(f.beatOn, frame)
	f.lastBeat, f.beatAt = now, now.Add(heartbeat)
}

func (f *feed) sendPadding(size int) {
	// One datagram too large for the device would fail a whole run.
	f.engine.out.cut()
	frame := f.begin()[:size-envelope.Overhead]
	clear(frame)
	frame[0] = byte(envelope.KindPadding)
	f.send(videoRTP, frame)
	f.engine.out.cut()
}

func (f *feed) sendStatus(echo uint32, now time.Time) {
	status := envelope.Status{Echo: echo, Turn: f.turn, Playing: f.playing, Idle: now.Sub(f.log.Newest()), Lineage: f.stream.lineage}
	f.send(videoRTCP, status.Append(f.begin()))
}

func (f *feed) receive(frame []byte, _ *netio.Datagram, now time.Time) {
	switch envelope.Kind(frame[0]) {
	case envelope.KindFeedback:
		if feedback, ok := envelope.ParseFeedback(frame); ok && feedback.Clock != f.clock {
			f.clock = feedback.Clock
			f.takeFeedback(&feedback, now)
		}
	case envelope.KindProbe:
		if f.probe != nil {
			f.probe.Handle(frame[1:])
		}
	default:
	}
}

func (f *feed) takeFeedback(feedback *envelope.Feedback, now time.Time) {
	missing, asks := envelope.ParseReports(feedback.RTCP)
	f.rtt, f.budget.congested = min(feedback.RTT, maxRTT), feedback.Congested
	lost := missing > f.missing || len(asks) > 0
	f.mtu.feedback(feedback, lost, now)
	if feedback.Overrun || feedback.Queueing && f.pacer.backlog {
		f.pacer.overrun(f.rtt, now)
	}
	f.pacer.relax(now)
	if feedback.Ask {
		f.sendStatus(feedback.Clock, now)
	}
	if f.playing && lost {
		if now.After(f.lossyUntil) {
			f.beatAt = now // the host may not know what it lost
		}
		f.lossyUntil = now.Add(lossySpell)
	}
	f.missing = missing
	if f.playing && len(asks) > 0 {
		f.queueResends(asks)
	}
	f.tick(now)
}
