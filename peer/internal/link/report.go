package link

import (
	"slices"
	"time"

	"charms/peer/internal/merge"
	"charms/protocol"
)

const (
	// Starved is the pause that leaves a relayer the time to get over its own failover first.
	Starved = 400 * time.Millisecond
	// leaveMemory is longer than a stopping relayer stays. It lapses, since a
	// relayer may keep a stream after all.
	leaveMemory = 6 * time.Second
)

// Report is how a Receiver is doing at one moment.
type Report struct {
	Open  bool
	Phase Phase
	// Played and Answered are when the Phases Asking and Playing began.
	Played, Answered time.Time
	// Heard is when anything last came, and Flowed when media or a heartbeat did.
	Heard, Flowed time.Time
	// Silent says that a link that is not Idle has stopped, heartbeats and all, or never began.
	Silent bool
	// Alive says that the relayer has answered lately, and means to stay.
	Alive bool
	// Delivering says that media has come lately.
	Delivering bool
	// Joining says that on some lane it has yet to meet what other links are bringing.
	Joining bool
	Hunger

	Relayer Relayer
	Path    Path
}

// Relayer is what a Report tells of the other end.
type Relayer struct {
	// Selective says that it heeds the selection. That is known only while it plays.
	Selective bool
	Leaving   bool
	// Loops says that it has the stream from this node.
	Loops bool
	// Dish is the node at whose dish its stream begins, or 0.
	Dish protocol.NodeID
	// Fresh is when it last had new media.
	Fresh time.Time
	// Refusals counts the Plays that it was lately too full for. While Resting, it is not asked again.
	Refusals int
	Resting  bool
	// Rate, Busy and Thinning are those of an envelope.Status.
	Rate     protocol.Rate
	Busy     bool
	Thinning protocol.Thinning
}

// Path is what a Report tells of the way from the relayer.
type Path struct {
	RTT, Jitter time.Duration
	// Timeout is when an answer is overdue.
	Timeout time.Duration
	// Loss is the share of datagrams lost in the last seconds.
	Loss float64
	// Queue is how long media stands in queues. Delay is the same for the last
	// round trip, which also an idle link has; it is unknown unless Measured.
	Queue, Delay time.Duration
	Measured     bool
	// LastQueue is that of the latest packet alone.
	LastQueue time.Duration
	// Congested says that packets are lost behind a standing queue, and Narrow
	// that repair cannot keep up with the loss.
	Congested, Narrow bool
	// OldestHole is when the oldest packet that is still missing was noticed to be, or zero.
	OldestHole time.Time
	// Throughput is the recent rate on the wire.
	Throughput protocol.Rate
	Traffic    Traffic
}

// Traffic counts what a link has carried since it opened.
type Traffic struct {
	// Bytes are those that came, on the wire. Sent and Missing are datagrams.
	Bytes         int64
	Sent, Missing uint64
}

// Since returns what has been added to earlier counts. A datagram that came late takes nothing away.
func (t Traffic) Since(earlier Traffic) Traffic {
	return Traffic{t.Bytes - earlier.Bytes, t.Sent - earlier.Sent, t.Missing - min(t.Missing, earlier.Missing)}
}

// Loss returns the share of the datagrams that are missing.
func (t Traffic) Loss() float64 { return float64(t.Missing) / float64(max(1, t.Sent)) }

// Report returns how the link is doing.
func (r *Receiver) Report(now time.Time) Report {
	t, g, other := &r.turn, &r.gauge, &r.relayer
	sent, missing := r.opener.Counts()
	leaving := now.Sub(other.saidLeave) < leaveMemory
	report := Report{
		Open: r.open, Phase: t.phase, Played: t.played, Answered: t.answered, Heard: r.heard, Flowed: t.flowed,
		Silent: r.silent(now), Alive: r.open && now.Sub(r.heard) < 2*StatusEvery+2*g.roundTrip() && !leaving,
		Delivering: now.Sub(t.delivered) < Starved, Hunger: r.env.Hunger(t.inputs, Starved, t.selection.Limit > 0 || other.Thinning != "", now),
		Relayer: Relayer{
			Selective: t.selective, Leaving: leaving, Loops: !r.Fill && slices.Contains(other.Lineage, r.env.Self), Fresh: other.fresh,
			Refusals: other.refusals, Resting: r.resting(now), Rate: other.Rate, Busy: other.Busy, Thinning: other.Thinning,
		},
		Path: Path{
			RTT: g.rtt, Jitter: g.jitter, Timeout: g.timeout(), Loss: g.loss(),
			Queue: g.standing, LastQueue: g.queue(), Delay: g.lastRTT - g.minRTT, Measured: now.Sub(g.rttAt) <= 2*statusHurry,
			Congested: g.congested(now), Narrow: g.narrow(now), OldestHole: r.repair.oldest,
			Throughput: protocol.Rate(8 * g.throughput), Traffic: Traffic{g.arrived, sent, missing},
		},
	}
	report.Starved = report.Starved || slices.ContainsFunc(t.inputs, (*merge.Input).Late)
	report.Joining = slices.ContainsFunc(t.inputs, func(in *merge.Input) bool { return in.Joining(now) })
	if len(other.Lineage) > 0 {
		report.Relayer.Dish = other.Lineage[0]
	}
	return report
}

// silentAt returns when the link counts as silent unless something comes; zero while it is idle.
func (r *Receiver) silentAt() time.Time {
	since := r.turn.flowed
	switch r.turn.phase {
	case Idle:
		return time.Time{}
	case Asking:
		since = r.turn.played.Add(r.gauge.roundTrip())
	}
	return r.env.overdue(since.Add(Silence + min(2*r.gauge.jitter, Silence)))
}

func (r *Receiver) silent(now time.Time) bool {
	return r.turn.phase != Idle && !now.Before(r.silentAt())
}
