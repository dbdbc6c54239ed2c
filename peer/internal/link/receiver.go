package link

import (
	"slices"
	"time"

	"charms/bwprobe"
	"charms/internal/netio"
	"charms/internal/when"
	"charms/peer/internal/envelope"
	"charms/peer/internal/merge"
	"charms/peer/internal/mesh"
	"charms/protocol"
)

const (
	// outage is the silence after which a link is played anew rather than
	// repaired, since repair has a budget and a deadline.
	outage = 400 * time.Millisecond
	// A link is reported after playingLost without a datagram, or idleLost
	// when it carries only a Status a second; both plus a few round trips.
	playingLost, idleLost = 2 * time.Second, 5 * time.Second
	// A host asks for a Status every StatusEvery, and every statusHurry while
	// one is overdue or the stream is in trouble.
	StatusEvery, statusHurry = time.Second, 200 * time.Millisecond
	// maxEarly bounds the frames kept because they overtook Playing.
	maxEarly = 512
)

// Receiver is the host's end of a link.
type Receiver struct {
	End
	// Hurry has the link measured more often.
	Hurry bool

	lanes    []*merge.Lane
	turn     turn
	relayer  relayer
	gauge    gauge
	repair   repair
	feedback feedback
	skew     merge.Skew
	// restorer is nil until parity is first wished for.
	restorer *restorer
	probe    *bwprobe.Receiver
	socket   socketWatch
}

// relayer is what the other end has said of itself.
type relayer struct {
	// Status is the last one, and fresh when by that it last had new media.
	envelope.Status
	fresh time.Time
	// saidLeave is when it last asked the host to move.
	saidLeave time.Time
	// refusals counts the Plays that it was too full for, the last at refused.
	refusals int
	refused  time.Time
}

// NewReceiver returns the host's end of a session, which plays into lanes.
func NewReceiver(env *Env, session *protocol.Session, lanes []*merge.Lane) (*Receiver, error) {
	end, err := newEnd(env, session)
	return &Receiver{End: end, lanes: lanes}, err
}

// Route opens the link or changes its routes, and reports whether it now takes another path.
func (r *Receiver) Route(routes mesh.Routes, now time.Time) (moved bool) {
	if moved = r.route(routes, now); moved {
		r.gauge = gauge{}
		r.gauge.restart(r.counts())
		r.feedback.askedAt = time.Time{}
	}
	return moved
}

// Lineage returns the nodes through which the relayer has the stream.
func (r *Receiver) Lineage() []protocol.NodeID { return r.relayer.Lineage }

// Receive takes a datagram from the relayer. The caller then advances the lanes, and calls Tick.
func (r *Receiver) Receive(d *netio.Datagram, now time.Time) {
	frame := r.unseal(d.Data, now)
	if frame == nil {
		return
	}
	r.gauge.arrived += int64(len(d.Data) + ipOverhead)
	switch count := envelope.Count(d.Data); envelope.Kind(frame[0]) {
	case envelope.KindMedia, envelope.KindTimed, envelope.KindBeat, envelope.KindGone, envelope.KindParity, envelope.KindFiller:
		if len(d.Data) > minMTU {
			r.feedback.large++
		}
		r.takePlayed(count, frame, now)
	case envelope.KindStatus:
		if status, ok := envelope.ParseStatus(frame); ok {
			r.takeStatus(status, now)
		}
	case envelope.KindPadding:
		r.feedback.padding = max(r.feedback.padding, uint16(len(d.Data)))
	case envelope.KindProbe:
		if r.probe == nil {
			r.probe = new(bwprobe.Receiver)
		}
		if reply := r.probe.Handle(frame[1:], d.At); reply != nil {
			r.SendProbe(reply, now)
		}
	default:
	}
}

// takePlayed takes a frame that only a link that plays sends.
func (r *Receiver) takePlayed(count uint64, frame []byte, now time.Time) {
	switch t := &r.turn; {
	case t.phase == Idle:
		r.repeatPause(now)
	case t.phase == Asking:
		if len(t.early) < maxEarly {
			t.early = append(t.early, earlyFrame{count, slices.Clone(frame)})
		}
	case count < t.from:
	case now.Sub(t.flowed) > outage:
		r.play(now)
	default:
		r.takeFrame(count, frame, now)
	}
	r.turn.flowed = now
}

func (r *Receiver) takeFrame(count uint64, frame []byte, now time.Time) {
	switch envelope.Kind(frame[0]) {
	case envelope.KindBeat, envelope.KindGone:
		r.takeMarks(frame, now)
	case envelope.KindFiller:
		if sent, ok := envelope.ParseFiller(frame); ok {
			r.gauge.sampleDelay(r.env.millis(now)-sent, now)
		}
	case envelope.KindParity:
		if r.restorer == nil {
			return
		}
		if restored, count, ok := r.restorer.restore(frame); ok && count >= r.turn.from {
			r.takeMedia(restored, envelope.Resent, now)
		}
	default:
		if r.feedback.wish.Group > 0 {
			r.restorer.keep(count, frame)
		}
		r.takeMedia(frame, 0, now)
	}
}

func (r *Receiver) takeMedia(frame []byte, flags envelope.Flags, now time.Time) {
	m, ok := envelope.ParseMedia(frame)
	if !ok || int(m.Lane) >= len(r.turn.inputs) {
		return
	}
	m.Flags |= flags
	before := r.gauge.queue()
	_, missing := r.opener.Counts()
	r.gauge.sampleDelay(r.env.millis(now)-m.Sent, now)
	r.gauge.sampleLoss(before, missing)
	in := r.turn.inputs[m.Lane]
	in.Cause = r.blame(now)
	r.sentBefore(in, m.Index, now)
	if flags != 0 {
		in.Sent(m.Index+1, now) // so that it counts as missed
	}
	r.repair.overtaken(in.Put(&m, now.Add(-r.gauge.queue()-m.Late), now), now)
	r.env.Received += int64(len(m.Payload))
	if !m.Lane.IsControl() {
		r.turn.delivered = now
	}
}

// sentBefore notes that the relayer has sent a lane's packets before that index. Those not seen are missing.
func (r *Receiver) sentBefore(in *merge.Input, index uint32, now time.Time) {
	before, _ := in.Counts()
	in.Sent(index, now)
	after, _ := in.Counts()
	r.gauge.sampleRun(after - before)
}

func (r *Receiver) takeMarks(frame []byte, now time.Time) {
	for lane, index := range envelope.Marks(frame) {
		switch inputs := r.turn.inputs; {
		case int(lane) >= len(inputs):
		case envelope.Kind(frame[0]) == envelope.KindGone:
			inputs[lane].Gone(index)
		default:
			inputs[lane].Cause = r.blame(now)
			r.sentBefore(inputs[lane], index, now)
		}
	}
}

// socketWatch notices when the node's own receive buffer overflows.
type socketWatch struct {
	dropped uint64
	at      time.Time
}

// blame returns the likeliest cause of a loss that is noticed now.
func (r *Receiver) blame(now time.Time) merge.Cause {
	if socket, ok := r.routes.Channels[videoRTP].Writer.(interface{ Dropped() uint64 }); ok {
		if dropped := socket.Dropped(); dropped != r.socket.dropped {
			r.socket = socketWatch{dropped, now}
		}
	}
	switch {
	case now.Sub(r.socket.at) < heartbeat:
		return merge.Socket
	case r.gauge.queue() > StandingQueue || r.gauge.narrow(now):
		return merge.Congestion
	}
	return merge.Path
}

func (r *Receiver) takeStatus(status envelope.Status, now time.Time) {
	if rtt := time.Duration(r.env.micros(now)-status.Echo) * time.Microsecond; status.Echo != 0 && rtt < maxRTT {
		r.gauge.sampleRTT(rtt, now)
	}
	if status.Rate > 0 {
		r.gauge.sampleBase(r.env.millis(now)-status.Sent, now)
	}
	r.relayer.Status, r.relayer.fresh = status, now.Add(-status.Idle)
	if r.turn.phase == Playing && status.Turn == r.turn.number && !status.Playing {
		r.play(now) // the relayer took us for dead
	}
}

// Tick sends the Plays, NACKs and reports that are due, and watches for the link's end.
func (r *Receiver) Tick(now time.Time) {
	if !r.open {
		return
	}
	if now.Sub(r.relayer.refused) > refusalMemory {
		r.relayer.refusals = 0
	}
	if r.relayer.refusals >= maxRefusals {
		r.env.raise(Refused, &r.End)
	}
	r.due = r.watch(r.patience(), now)
	if r.turn.phase == Asking {
		r.repeatPlay(now)
		r.due = when.Sooner(r.due, r.turn.signalAt)
	}
	if now.Before(r.env.Excused) {
		r.gauge.excuse()
	}
	r.gauge.step(r.counts(), now)
	plan := r.planRepair(now)
	r.due = when.Sooner(r.due, when.Next(now, plan.next, r.silentAt(), r.sendFeedback(plan, now)))
}

// patience is how long the link may go unheard before it is reported.
func (r *Receiver) patience() time.Duration {
	switch {
	case r.gauge.rttAt.IsZero():
		return idleLost + maxRTT
	case r.turn.phase == Playing || r.heard.Sub(r.turn.flowed) < Silence: // it fell silent while it played
		return playingLost + 4*r.gauge.rtt
	}
	return idleLost + 4*r.gauge.rtt
}

func (r *Receiver) counts() (c counts) {
	c.sent, c.missing = r.opener.Counts()
	for _, in := range r.turn.inputs {
		packets, lost := in.Counts()
		c.packets, c.lost = c.packets+packets, c.lost+lost
	}
	c.overdue, c.rate = r.repair.overdue, r.relayer.Rate
	return c
}
