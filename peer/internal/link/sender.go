package link

import (
	"time"

	"charms/internal/when"
	"charms/peer/internal/buffer"
	"charms/peer/internal/envelope"
	"charms/peer/internal/mesh"
	"charms/protocol"
)

const (
	// A host sends Feedback every second. After hostStalled without any, the
	// fault may be ours; after hostGone its place is free; after hostLost, and
	// a few round trips, the link is reported.
	hostStalled, hostGone, hostLost = 2200 * time.Millisecond, 3 * time.Second, 6 * time.Second
	// leaveRepeat is how often a leaving relayer tells a host that still plays.
	leaveRepeat = 200 * time.Millisecond
	// leastFill is the filler that a host may ask for, however slow the stream.
	leastFill protocol.Rate = 200e3
)

// Sender is the relayer's end of a link.
type Sender struct {
	End
	// Role is what the server last called the session.
	Role protocol.SessionRole
	// Probe takes the replies to a bandwidth probe while one runs.
	Probe func(packet []byte)

	log *buffer.Log
	// turn is the host's last Play or Pause. asked is that Play, and answers its Playing.
	turn    uint32
	asked   protocol.Play
	answers []protocol.Body
	// playout is nil unless the link plays.
	playout *playout

	pacer pacer
	mtu   pathMTU
	rtt   time.Duration
	// clock and missing are from the last Feedback.
	clock, missing uint32
	toldLeave      time.Time
}

// NewSender returns the relayer's end of a session, which plays from log.
func NewSender(env *Env, session *protocol.Session, log *buffer.Log) (*Sender, error) {
	end, err := newEnd(env, session)
	return &Sender{End: end, Role: session.Role, log: log, pacer: pacer{gain: maxGain}, mtu: pathMTU{size: minMTU}, rtt: initialRTT}, err
}

// Route opens the link or changes its routes, and reports whether it now takes another path.
func (s *Sender) Route(routes mesh.Routes, now time.Time) (moved bool) {
	if moved = s.route(routes, now); moved {
		s.mtu.reset(now)
		s.Tick(now)
	}
	return moved
}

// Load returns about what the link carries.
func (s *Sender) Load() protocol.Rate {
	switch p := s.playout; {
	case p == nil:
		return 0
	case p.wish.Limit > 0:
		return min(p.wish.Limit, s.env.Rate())
	default:
		return s.env.Rate() * protocol.Rate(p.mask.Share()) / protocol.Rate(protocol.WholeShare)
	}
}

// RTT returns the round trip that the host last reported.
func (s *Sender) RTT() time.Duration { return s.rtt }

// Measured tells what a probe found the path to carry.
func (s *Sender) Measured(width protocol.Rate, now time.Time) {
	if rate := 8 * s.env.bytesPerSecond(); rate > 0 {
		s.pacer = pacer{gain: min(s.pacer.gain, max(minGain, float64(width)/rate)), changed: now}
	}
}

// Tick does all that is due.
func (s *Sender) Tick(now time.Time) {
	if !s.open {
		return
	}
	for _, size := range s.mtu.tries(s.rtt, s.playout != nil, now) {
		s.sendPadding(size, now)
	}
	switch silence := now.Sub(s.heard); {
	case s.playout == nil:
	case silence > hostGone+2*s.rtt:
		s.Stop()
	case silence > hostStalled:
		s.env.raise(Stalled, &s.End)
	}
	if s.playout != nil && s.env.Leaving && now.Sub(s.toldLeave) >= leaveRepeat {
		s.toldLeave = now
		s.Signal(&protocol.Leave{})
	}
	s.due = when.Sooner(s.watch(hostLost+4*s.rtt, now), s.mtu.next)
	s.Pump(true, now)
}

// Pump sends the log's new packets, as far as the pace and the uplink allow.
// Without video, that is kept back.
func (s *Sender) Pump(video bool, now time.Time) {
	if s.playout != nil {
		s.playout.pump(video, now)
	}
}

// Next returns when Tick is next needed, or zero.
func (s *Sender) Next() time.Time {
	if s.playout == nil {
		return s.due
	}
	return when.Sooner(s.due, s.playout.next())
}

func (s *Sender) sendPadding(size int, now time.Time) {
	// One datagram too large for the device would fail a whole run.
	s.env.out.cut()
	frame := s.env.frame()[:size-envelope.Overhead]
	clear(frame)
	frame[0] = byte(envelope.KindPadding)
	s.send(videoRTP, frame, now)
	s.env.out.cut()
}

// SendStatus tells the host how the stream stands here. Echo is the clock of the Feedback that asked, or 0.
func (s *Sender) SendStatus(echo uint32, now time.Time) {
	status := envelope.Status{
		Echo: echo, Turn: s.turn, Playing: s.playout != nil, Idle: now.Sub(s.log.Newest()), Lineage: s.env.Lineage,
		Rate: s.env.Rate(), Sent: s.env.millis(now), Busy: s.env.Overloaded.Load() || s.usesUplink() && s.env.Uplink.Full(now),
	}
	if s.playout != nil {
		status.Thinning = s.playout.thinning(now)
	}
	s.send(videoRTCP, status.Append(s.env.frame()), now)
}

// Receive takes a datagram from the host.
func (s *Sender) Receive(datagram []byte, now time.Time) {
	frame := s.unseal(datagram, now)
	if frame == nil {
		return
	}
	switch envelope.Kind(frame[0]) {
	case envelope.KindFeedback:
		if feedback, ok := envelope.ParseFeedback(frame); ok && feedback.Clock != s.clock {
			s.clock = feedback.Clock
			s.takeFeedback(&feedback, now)
		}
	case envelope.KindWish:
		if wish, ok := envelope.ParseWish(frame); ok && wish.Turn == s.turn && s.playout != nil {
			// A host has no need of much more filler than there is stream.
			wish.Fill = min(wish.Fill, 2*s.env.Rate()+leastFill)
			s.playout.wish = wish
		}
	case envelope.KindProbe:
		if s.Probe != nil {
			s.Probe(frame[1:])
		}
	default:
	}
}

func (s *Sender) takeFeedback(feedback *envelope.Feedback, now time.Time) {
	missing, asks := envelope.ParseReports(feedback.RTCP)
	lost := missing > s.missing || len(asks) > 0
	s.rtt, s.missing = min(feedback.RTT, maxRTT), missing
	s.mtu.feedback(feedback, lost, now)
	if feedback.Overrun || feedback.Queueing && s.pacer.backlog {
		s.pacer.overrun(s.rtt, now)
	}
	s.pacer.relax(now)
	if feedback.Ask {
		s.SendStatus(feedback.Clock, now)
	}
	if p := s.playout; p != nil {
		p.budget.congested = feedback.Congested
		if lost {
			p.beats.lost(now)
		}
		p.queueResends(asks, now)
	}
	s.Tick(now)
}
