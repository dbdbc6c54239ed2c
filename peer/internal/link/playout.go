package link

import (
	"cmp"
	"time"

	"charms/internal/when"
	"charms/peer/internal/buffer"
	"charms/peer/internal/envelope"
	"charms/peer/internal/stream"
	"charms/peer/internal/thin"
	"charms/peer/internal/uplink"
	"charms/protocol"
)

const (
	// losingGround is how much further behind than at its start a turn may fall
	// while it waits for the uplink. If its path then loses nothing, the uplink
	// is wider than it was measured to be.
	losingGround = time.Second
	// stuffingRoom fits the stuffing of most TS packets, so that their frames are of one size.
	stuffingRoom = 8
	// fillerTime is how much of the link's time one frame of filler takes, if it fits.
	fillerTime = 5 * time.Millisecond
	// soundCredit is how far sound may overdraw a limit, so that it never waits for video.
	soundCredit = 2 * MaxDatagram
)

// playout is one turn of a Sender that plays: it puts the selected packets on the wire.
type playout struct {
	s    *Sender
	mask stream.Mask
	// timed says that the host reads the newer kinds of frame.
	timed bool
	wish  envelope.Wish
	lanes []playLane
	// startLag is how old the oldest packet was when the turn began.
	startLag time.Duration

	// limited paces all lanes together, while the wish has a Limit.
	limited bucket
	resends resendQueue
	budget  budget
	parity  protector
	beats   beats
	// blocked is when what could not be sent may go, or zero.
	blocked time.Time
}

type playLane struct {
	view
	bucket bucket
}

func newPlayout(s *Sender, now time.Time) *playout {
	p := &playout{s: s, mask: stream.All, timed: s.asked.Format >= envelope.Format, limited: bucket{filled: now}}
	if p.timed && s.asked.Limit > 0 {
		p.wish.Limit = s.asked.Limit
	} else if p.timed {
		p.mask = cmp.Or(stream.Mask(s.asked.Mask), stream.All)
	}
	p.beats.at = now.Add(heartbeat)
	p.budget.bytes = max(s.env.bytesPerSecond(), maxBurst)
	return p
}

func (p *playout) add(v view, now time.Time) {
	p.lanes = append(p.lanes, playLane{view: v})
	if e := v.waiting(); e != nil && !v.lane.IsControl() && now.Sub(e.At) > rampLag {
		p.startLag = max(p.startLag, now.Sub(e.At))
		p.s.pacer.beginBacklog(now)
	}
}

func (p *playout) next() time.Time {
	return when.Sooner(when.Sooner(p.blocked, p.beats.at), p.parity.closeAt)
}

// pump sends sound and RTCP, then retransmissions, then video.
func (p *playout) pump(video bool, now time.Time) {
	var late time.Duration
	if !p.blocked.IsZero() {
		late = max(0, now.Sub(p.blocked))
	}
	if video {
		p.blocked = time.Time{}
	}
	if p.wish.Limit > 0 {
		p.limited.refill(p.wireRate(), max(minBurst, 4*p.wireRate()*paceTick.Seconds()), now)
	}
	for i := range p.lanes {
		if ln := &p.lanes[i]; !p.s.env.IsVideo(ln.lane) && ln.waiting() != nil {
			p.pumpLane(ln, late, now)
		}
	}
	if !video {
		return
	}
	p.pumpResends(late, now)
	for i := range p.lanes {
		if ln := &p.lanes[i]; p.s.env.IsVideo(ln.lane) && ln.waiting() != nil {
			p.pumpLane(ln, late, now)
		}
	}
	p.s.pacer.ramp(p.blocked.IsZero(), p.s.rtt, now)
	p.pumpFiller(now)
	if at := p.parity.closeAt; !at.IsZero() && !now.Before(at) {
		p.closeGroup(videoRTP, now)
	}
	if !now.Before(p.beats.at) {
		p.sendBeat(now)
	}
}

func (p *playout) pumpLane(ln *playLane, late time.Duration, now time.Time) {
	s, on := p.s, p.s.env.channels[ln.lane]
	rate := s.log.BytesPerSecond(ln.lane)
	s.pacer.refill(&ln.bucket, rate, late, now)
	room := thin.Room{Limited: p.wish.Limit > 0, BytesPerSecond: float64(p.wish.Limit) / 8}
	bytes := 0
	for ln.waiting() != nil && p.may(p.class(ln, now), &ln.bucket, rate, now) {
		e := ln.advance(room, now)
		if e == nil {
			break
		}
		m := p.frameOf(ln.lane, ln.next()-1, e, now)
		for ; m.Part < m.Parts; m.Part++ {
			p.sendPart(&m, e.Data, now)
		}
		ln.bucket.tokens -= float64(len(e.Data))
		bytes += len(e.Data)
		if on == audioRTP || s.env.EndsPicture(ln.lane, e.Data) {
			p.closeGroup(on, now)
		}
	}
	p.budget.earn(bytes, s.env.bytesPerSecond())
}

// class says how urgent a lane's next packet is.
func (p *playout) class(ln *playLane, now time.Time) uplink.Class {
	lag, video := now.Sub(ln.waiting().At), p.s.env.IsVideo(ln.lane)
	catchingUp := p.s.pacer.backlog && p.wish.Limit == 0 && lag < p.startLag+losingGround
	switch {
	case !video && (!catchingUp || lag < heartbeat):
		return uplink.Sound
	case !catchingUp:
		return uplink.Video
	case video && p.s.asked.Opening:
		return uplink.Opening
	}
	return uplink.Repair
}

// may reports whether a packet can go now, by the uplink and by the pace of
// its lane, which flows at rate. If not, it notes when.
func (p *playout) may(class uplink.Class, b *bucket, rate float64, now time.Time) bool {
	var ready time.Time
	switch {
	case p.wish.Limit == 0:
		if b.tokens <= 0 {
			ready = b.ready(p.s.pacer.pace(rate))
		}
	case class == uplink.Sound:
		if p.limited.tokens <= -soundCredit {
			ready = now.Add(paceTick)
		}
	case p.limited.tokens <= 0:
		ready = p.limited.ready(p.wireRate())
	}
	if line := p.s.env.Uplink.Ready(class); line.After(now) && p.s.usesUplink() && !p.outgrown(now) {
		ready = when.Later(ready, when.Later(line, now.Add(paceTick)))
	}
	p.blocked = when.Sooner(p.blocked, ready)
	return ready.IsZero()
}

// outgrown reports whether the uplink's rate is evidently too low to go by.
func (p *playout) outgrown(now time.Time) bool {
	for i := range p.lanes {
		if e := p.lanes[i].waiting(); e != nil && now.Sub(e.At) > p.startLag+2*losingGround {
			return !p.beats.lossy(now)
		}
	}
	return false
}

// wireRate is the pace of a thinned turn, in bytes a second.
func (p *playout) wireRate() float64 { return float64(max(p.wish.Limit, p.wish.Fill)) / 8 }

// frameOf returns the first frame of a packet, without its payload.
func (p *playout) frameOf(lane stream.Lane, number uint32, e *buffer.Entry, now time.Time) envelope.Media {
	m := envelope.Media{
		Flags: e.Flags, Lane: lane, Index: number, ID: e.ID, Prev: e.Prev, Sent: p.s.env.millis(now), Size: uint16(len(e.Data)),
		Timed: p.timed, Late: now.Sub(e.Due), Held: e.Held + now.Sub(e.At), Stuffing: e.Stuffing,
	}
	if !lane.IsControl() && !p.s.log.IsRTP(lane) {
		m.Room = stuffingRoom
	}
	header := m.HeaderSize()
	if p.wish.Group > 0 {
		header += envelope.ParityHeaderSize
	}
	m.Parts = p.s.mtu.parts(len(e.Data), header)
	return m
}

func (p *playout) sendPart(m *envelope.Media, data []byte, now time.Time) {
	s, on := p.s, p.s.env.channels[m.Lane]
	protected := p.wish.Group > 0 && !m.Lane.IsControl() && m.Flags&envelope.Resent == 0
	if protected && !p.parity.group(on).Reaches(s.sealer.Count()) {
		p.closeGroup(on, now)
	}
	from, to := envelope.PartBounds(len(data), m.Part, m.Parts)
	m.Payload = data[from:to]
	frame, count := m.Append(s.env.frame()), s.sealer.Count()
	p.send(on, frame, now)
	s.mtu.sent(len(frame)+envelope.Overhead, now)
	s.env.Relayed += int64(len(m.Payload))
	p.beats.sent(on, now)
	if protected && p.parity.add(on, count, frame, now) >= int(p.wish.Group) {
		p.closeGroup(on, now)
	}
}

func (p *playout) send(on channel, frame []byte, now time.Time) {
	p.s.send(on, frame, now)
	if p.wish.Limit > 0 {
		p.limited.tokens -= float64(len(frame) + envelope.Overhead + ipOverhead)
	}
}

// closeGroup sends the parity of a channel's last frames, if there is room for it.
func (p *playout) closeGroup(on channel, now time.Time) {
	if p.wish.Group == 0 && p.parity.closeAt.IsZero() {
		return
	}
	full := p.s.usesUplink() && p.s.env.Uplink.Full(now)
	if frame := p.parity.close(on, p.s.env.frame()); frame != nil && !full {
		p.send(on, frame, now)
	}
}

// pumpFiller fills a thinned link up to the rate that its host is trying.
func (p *playout) pumpFiller(now time.Time) {
	size := min(max(int(p.wireRate()*fillerTime.Seconds()), 64), minMTU-envelope.Overhead)
	for p.wish.Limit > 0 && p.wish.Fill > 0 && p.may(uplink.Spare, nil, 0, now) {
		p.send(videoRTP, envelope.AppendFiller(p.s.env.frame(), p.s.env.millis(now), size), now)
	}
}

func (p *playout) sendBeat(now time.Time) {
	frame := append(p.s.env.frame(), byte(envelope.KindBeat))
	for i := range p.lanes {
		frame = envelope.AppendMark(frame, p.lanes[i].lane, p.lanes[i].next())
	}
	p.send(p.beats.on, frame, now)
	p.beats.last, p.beats.at = now, now.Add(heartbeat)
}

// thinning returns what is left of the first lane that is thinned.
func (p *playout) thinning(now time.Time) protocol.Thinning {
	for i := range p.lanes {
		if filter := p.lanes[i].filter; filter != nil {
			return filter.Thinning(now)
		}
	}
	return ""
}
