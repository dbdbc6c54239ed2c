package sequence

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"charms/internal/when"
	"charms/peer/internal/framing"
	"charms/peer/internal/stream"
)

// Of several senders on one group, one is followed and the others stand by:
//
//	standing by ── heard for a while in which the followed one was not ──► followed
//
// Each dish should follow the same one, so in a track's first moments the lowest wins.
const (
	// A sender has failed after three of its longest recent pauses, within these bounds.
	minPatience, maxPatience = 100 * time.Millisecond, time.Second
	// hollowPatience is that for one that sends no sound or video, and outlasts the pauses between slides.
	hollowPatience = 5 * time.Second
	// election is how long after the first datagram a lower sender takes over.
	election = time.Second
	// backlogSpan is what a standby keeps beyond that patience, since it may run ahead of the followed sender.
	backlogSpan = 400 * time.Millisecond
	// maxBacklog, in bytes, is that at 20 Mbit/s, twice over.
	maxBacklog = 2 << 20
	// forgetAfter is the silence after which a standby is gone.
	forgetAfter = 5 * time.Second
	maxStandbys = 3
	maxNews     = 16
)

// Sender is one origin of a track's datagrams. Bare MPEG-TS has no SSRC.
type Sender struct {
	Addr netip.AddrPort
	SSRC uint32
}

func (s Sender) String() string {
	if s.SSRC == 0 {
		return s.Addr.String()
	}
	return fmt.Sprintf("%s (SSRC %d)", s.Addr, s.SSRC)
}

// compare puts the machine first, so that all the tracks of a stream choose the same encoder.
func (s Sender) compare(other Sender) int {
	return cmp.Or(s.Addr.Addr().Compare(other.Addr.Addr()), cmp.Compare(s.SSRC, other.SSRC), s.Addr.Compare(other.Addr))
}

// News is a change among a track's senders.
type News struct {
	// Followed is the one in use. With Failed, Other has stopped and is replaced; without, Other stands by.
	Followed, Other Sender
	Failed          bool
}

// News returns what has happened since the last call.
func (t *Track) News() []News {
	news := t.senders.news
	t.senders.news = nil
	return news
}

// datagram is one of media, with its header if it is RTP.
type datagram struct {
	data   []byte
	header RTPHeader
	at     time.Time
}

// as returns a copy of an RTP packet under another SSRC.
func (d datagram) as(ssrc uint32) datagram {
	d.data, d.header.SSRC = bytes.Clone(d.data), ssrc
	binary.BigEndian.PutUint32(d.data[8:], ssrc)
	return d
}

type senders struct {
	followed Sender
	// ssrc is what its packets go on under. That stays when a copy of the stream takes over.
	ssrc          uint32
	payloadType   uint8
	began, lastAt time.Time
	pause         time.Duration // the longest of late
	// catchesUp is when a copy that has taken over reaches the other sender's last packet.
	catchesUp time.Time
	standbys  []*standby
	former    []Sender // the last few that were followed
	news      []News
}

type standby struct {
	Sender
	backlog []datagram
	bytes   int
	// aloneSince is its first datagram after the followed sender's last, or zero.
	aloneSince time.Time
	// relief is its first sound or video since the followed sender's last, or zero.
	relief time.Time
	// rival says that it has been heard side by side with that one, and so is no restart of it.
	rival bool
}

func (s *senders) patience() time.Duration { return min(max(3*s.pause, minPatience), maxPatience) }

func (s *senders) has(ssrc uint32) bool {
	return !s.began.IsZero() && s.followed.SSRC == ssrc || slices.ContainsFunc(s.standbys, func(b *standby) bool { return b.SSRC == ssrc })
}

func (s *senders) knows(from Sender) bool {
	return !s.began.IsZero() && s.followed == from || slices.ContainsFunc(s.standbys, func(b *standby) bool { return b.Sender == from })
}

// report returns RTCP as it goes on, unless it is a standby's.
func (s *senders) report(data []byte) ([]byte, bool) {
	ssrc := RTCPSender(data)
	if ssrc != s.followed.SSRC {
		return data, !s.has(ssrc)
	}
	if ssrc != s.ssrc {
		data = bytes.Clone(data)
		binary.BigEndian.PutUint32(data[4:], s.ssrc)
	}
	return data, true
}

// offer takes a datagram of any sender.
func (t *Track) offer(out []stream.Heard, from Sender, d datagram) []stream.Heard {
	s := &t.senders
	switch {
	case s.began.IsZero():
		s.followed, s.ssrc, s.began, s.lastAt = from, from.SSRC, d.at, d.at
	case from == s.followed:
	case from.Addr == s.followed.Addr && d.header.PayloadType != s.payloadType && d.at.Sub(s.lastAt) < maxPatience:
		return t.take(out, d) // it goes with the media, as retransmissions or tones do
	default:
		b := s.standby(from, d.at)
		if b == nil {
			return out
		}
		b.keep(d, s.patience()+backlogSpan)
		if t.isRestart(b) {
			return t.follow(out, b, false)
		}
		if d.at.Sub(s.began) < election && from.compare(s.followed) < 0 {
			return t.follow(out, b, t.carriage.form == FormTSInRTP)
		}
		if t.relieves(b, d) {
			s.tell(News{Followed: b.Sender, Other: s.followed, Failed: true})
			return t.follow(out, b, false)
		}
		return t.repair(t.failOver(out, d.at), d.at)
	}
	resumes := d.at.Sub(s.lastAt) > maxPatience // after a fade, it has had no chance to send any media
	s.heard(d)
	if len(s.standbys) > 0 && (resumes || t.holdsMedia(d)) {
		for _, b := range s.standbys {
			b.relief = time.Time{}
		}
	}
	if from.SSRC != s.ssrc {
		d = d.as(s.ssrc)
	}
	return t.take(out, d)
}

// relieves reports whether a standby has long had the only sound or video. A
// multiplexer that has lost its input goes on sending tables and null packets.
func (t *Track) relieves(b *standby, d datagram) bool {
	if !t.holdsMedia(d) {
		return false
	}
	b.relief = when.Sooner(b.relief, d.at)
	return t.senders.lastAt.Sub(b.relief) > hollowPatience
}

// holdsMedia reports whether a datagram begins some sound or video, as far as can be told.
func (t *Track) holdsMedia(d datagram) bool {
	if t.carriage.form == FormRTP {
		return true
	}
	ts := d.data
	if t.carriage.form == FormTSInRTP {
		ts = d.header.Payload(ts)
	}
	for p := range framing.PacketsIn(ts) {
		if p.StreamID() != 0 || p.Scrambled() {
			return true
		}
	}
	return !framing.IsTS(ts)
}

// isRestart reports whether a standby is the followed sender under a new SSRC, which need not be waited for.
func (t *Track) isRestart(b *standby) bool {
	s := &t.senders
	if b.Addr != s.followed.Addr || len(b.backlog) > 1 || slices.Contains(s.former, b.Sender) {
		return false
	}
	_, isCopy := t.lagOf(b)
	return !isCopy
}

// heard notes a datagram of the followed sender.
func (s *senders) heard(d datagram) {
	const memory = 10 * time.Second
	pause := min(max(d.at.Sub(s.lastAt), 0), maxPatience)
	faded := time.Duration(float64(s.pause) * (1 - pause.Seconds()/memory.Seconds()))
	s.pause = max(faded, min(pause, s.patience()))
	s.lastAt, s.payloadType = d.at, d.header.PayloadType
	s.standbys = slices.DeleteFunc(s.standbys, func(b *standby) bool { return d.at.Sub(b.lastAt()) > forgetAfter })
	for _, b := range s.standbys {
		b.aloneSince = time.Time{}
		if !b.rival && len(b.backlog) > 1 {
			b.rival = true
			s.tell(News{Followed: s.followed, Other: b.Sender})
		}
	}
}

func (s *senders) tell(news News) {
	if len(s.news) < maxNews {
		s.news = append(s.news, news)
	}
}

// standby returns a sender's record, or nil where there is no room for one.
func (s *senders) standby(from Sender, now time.Time) *standby {
	if i := slices.IndexFunc(s.standbys, func(b *standby) bool { return b.Sender == from }); i >= 0 {
		return s.standbys[i]
	}
	if len(s.standbys) == maxStandbys {
		s.standbys = slices.DeleteFunc(s.standbys, func(b *standby) bool { return now.Sub(b.lastAt()) > s.patience() })
	}
	if len(s.standbys) == maxStandbys {
		return nil
	}
	s.standbys = append(s.standbys, &standby{Sender: from})
	return s.standbys[len(s.standbys)-1]
}

func (b *standby) lastAt() time.Time { return b.backlog[len(b.backlog)-1].at }

func (b *standby) keep(d datagram, span time.Duration) {
	const overhead = 100 // so that tiny datagrams are bounded too
	for len(b.backlog) > 0 && (d.at.Sub(b.backlog[0].at) > span || b.bytes > maxBacklog) {
		b.bytes -= len(b.backlog[0].data) + overhead
		b.backlog = b.backlog[1:]
	}
	d.data = bytes.Clone(d.data)
	b.backlog, b.bytes = append(b.backlog, d), b.bytes+len(d.data)+overhead
	if b.aloneSince.IsZero() {
		b.aloneSince = d.at
	}
}

// due returns when a standby takes over, or zero. A rival must be heard alone for
// a while, since a fade silences both, and either may be the first back.
func (s *senders) due(b *standby) time.Time {
	switch {
	case b.aloneSince.IsZero():
		return time.Time{}
	case b.rival:
		return b.aloneSince.Add(s.patience())
	}
	return s.lastAt.Add(s.patience())
}

func (s *senders) deadline() (due time.Time) {
	for _, b := range s.standbys {
		due = when.Sooner(due, s.due(b))
	}
	return due
}

// failOver follows a standby whose time has come.
func (t *Track) failOver(out []stream.Heard, now time.Time) []stream.Heard {
	s := &t.senders
	for _, b := range s.standbys {
		if due := s.due(b); due.IsZero() || now.Before(due) {
			continue
		}
		if b.rival && !b.lastAt().After(b.aloneSince.Add(s.patience()/2)) { // it has stopped too
			b.aloneSince = time.Time{}
			continue
		}
		if b.rival || b.Addr.Addr() != s.followed.Addr.Addr() { // a spare may start only when it is needed
			s.tell(News{Followed: b.Sender, Other: s.followed, Failed: true})
		}
		return t.follow(out, b, true)
	}
	return out
}

// follow turns to a standby. With seamless, a copy of the stream goes on where the other sender stopped.
func (t *Track) follow(out []stream.Heard, b *standby, seamless bool) []stream.Heard {
	s := &t.senders
	lag, isCopy := t.lagOf(b)
	s.catchesUp = b.lastAt().Add(lag + minHold)
	if isCopy = isCopy && seamless; !isCopy {
		out = t.rtp.reset(out)
		s.ssrc, t.restart, t.parity = b.SSRC, true, parity{}
	}
	s.former = append(s.former[max(len(s.former)-maxStandbys, 0):], s.followed)
	s.followed, s.lastAt = b.Sender, b.lastAt()
	s.standbys = slices.DeleteFunc(s.standbys, func(other *standby) bool { return other == b })
	for _, other := range s.standbys {
		other.aloneSince, other.relief = time.Time{}, time.Time{}
	}
	for _, d := range b.backlog {
		s.payloadType = d.header.PayloadType
		switch {
		case isCopy && t.rtp.lacks(s.ssrc, d.header.Sequence):
			out = t.take(out, d.as(s.ssrc))
		case !isCopy && !d.at.Before(b.aloneSince):
			out = t.take(out, d)
		}
	}
	return out
}
