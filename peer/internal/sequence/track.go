// Package sequence turns the raw datagrams of one track into packets that are
// in order, come once, and have the same name at every dish. It touches no
// socket and no clock.
//
//	                       ┌─ RTP ─► put in order, ─┬─► find keyframes ──┐
//	datagram ─┬─► follow ──┤         repair         └─► TS ─┐            │
//	          │   a sender └─ bare TS ──────────────────────┴─► framing ─┼─► stream.Heard
//	          └─ RTCP ─► drop duplicates and others' reports ────────────┘
package sequence

import (
	"net/netip"
	"slices"
	"time"

	"charms/internal/when"
	"charms/peer/internal/framing"
	"charms/peer/internal/mpeg"
	"charms/peer/internal/sdp"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// blameWindow is how long after an overflow of the socket its holes turn
// up: the datagrams that were queued before them are read first.
const blameWindow = time.Second

// Stats counts what a track has been given.
type Stats struct {
	// Packets and Bytes count the datagrams of media that were taken.
	Packets, Bytes int64
	// Missing is the sum of Heard.Missing.
	Missing int64
	// Repaired packets were lost, and made good from parity or from a second copy of the stream.
	Repaired int64
	// Restarts counts the times that the sender began anew.
	Restarts int64
	// Reordered packets were put back in order; Late ones came after their wait.
	Reordered, Late int64
	Duplicates      int64
	// Junk counts datagrams that are not of the track's form.
	Junk int64
}

// Track orders and names the packets of one track. It is not safe for concurrent use.
//
// Its methods append to out. A result's Data is the datagram given, or else is never written to.
type Track struct {
	// Programme is the number or name of the one to keep of MPEG-TS, or "" for all. It is set before the first datagram.
	Programme string

	index    int
	declared protocol.Track
	current  protocol.Track
	changed  bool
	carriage carriage
	heardAt  time.Time // of the last datagram of the current carriage
	begun    bool      // media has been handed on
	stats    Stats

	senders  senders
	rtp      orderer
	parity   parity
	pictures pictures
	framer   *framing.Framer // nil until TS has come
	restart  bool            // the next bare TS does not go on from the last
	reports  recentIDs

	overflow   int // datagrams that the socket dropped and no gap has claimed
	overflowAt time.Time
}

// NewTrack starts the track at index in a stream's description.
func NewTrack(index int, declared protocol.Track) *Track {
	t := &Track{index: index, declared: declared, current: Offered(declared), carriage: carriageOf(declared)}
	t.rtp = orderer{track: t, hold: minHold}
	return t
}

// Push is PushFrom where the sender's address is not known.
func (t *Track) Push(out []stream.Heard, data []byte, at time.Time) []stream.Heard {
	return t.PushFrom(out, data, netip.AddrPort{}, at)
}

// PushFrom takes a datagram from the track's media port. RTCP and parity may be among them.
func (t *Track) PushFrom(out []stream.Heard, data []byte, from netip.AddrPort, at time.Time) []stream.Heard {
	if at.Sub(t.heardAt) > formPatience && !t.goesOn(data, from) {
		out = t.adoptCarriage(out, data)
	}
	d := datagram{data: data, at: at}
	if t.carriage.form == FormBare {
		if t.isForeign(data, from) {
			t.stats.Junk++
			return out
		}
		return t.offer(out, Sender{Addr: from}, d)
	}
	if IsRTCP(data) && !sdp.Declares(t.current, data[1]&0x7f) {
		return t.PushControl(out, data, at)
	}
	header, ok := ParseRTP(data)
	switch {
	case !ok:
		t.stats.Junk++
		return out
	case t.carriage.form == FormTSInRTP && header.PayloadType != t.carriage.payloadType:
		return t.PushParity(out, data, from, at)
	}
	t.heardAt, d.header = at, header
	return t.offer(out, Sender{from, header.SSRC}, d)
}

// isForeign reports whether a datagram on a bare track's port is something else. The followed sender
// may cut TS into pieces that look like anything. Any other must first show that it sends TS.
func (t *Track) isForeign(data []byte, from netip.AddrPort) bool {
	header, isRTP := ParseRTP(data)
	switch {
	case isRTP && (wrapsTS(header, data) || isParity(header.Payload(data))):
		return !t.goesOn(data, from)
	case t.senders.knows(Sender{Addr: from}):
		return false
	}
	return !framing.IsTS(data) && (isRTP || IsRTCP(data) || len(data) >= framing.Telling)
}

// goesOn reports whether a datagram is the followed sender's next piece of bare TS. One
// in 16,384 of those that are cut within a packet begins as TS in RTP does.
func (t *Track) goesOn(data []byte, from netip.AddrPort) bool {
	return t.carriage.form == FormBare && t.senders.followed == Sender{Addr: from} && t.framer != nil && t.framer.Expects(data)
}

// PushStream takes the next bytes of MPEG-TS that comes over a connection, and what may be missing before them.
func (t *Track) PushStream(out []stream.Heard, data []byte, before framing.Break, at time.Time) []stream.Heard {
	return t.frame(out, framing.Chunk{Data: data, At: at, Before: before}, len(data))
}

// PushControl takes a datagram from the track's RTCP port.
func (t *Track) PushControl(out []stream.Heard, data []byte, at time.Time) []stream.Heard {
	switch {
	case t.current.Bare: // TS goes on without RTP, and the port may be another stream's
		return out
	case !IsRTCP(data):
		t.stats.Junk++
		return out
	}
	data, wanted := t.senders.report(data)
	// Players on the dish's LAN report to the group too, and no other dish hears them.
	if !wanted || data[1] == rtcpReceiverReport && !t.HasSender(RTCPSender(data)) {
		return out
	}
	id := contentID(data)
	if t.reports.repeats(id, at) {
		t.stats.Duplicates++
		return out
	}
	return append(out, stream.Heard{Packet: stream.Packet{Lane: stream.ControlLane(t.index), Data: data, ID: id, At: at}})
}

// HasSender reports whether RTP with this SSRC has come of late.
func (t *Track) HasSender(ssrc uint32) bool { return t.rtp.find(ssrc) != nil || t.senders.has(ssrc) }

// Overflow says that the socket has dropped n datagrams for want of room.
func (t *Track) Overflow(n int, at time.Time) {
	if at.Sub(t.overflowAt) > blameWindow {
		t.overflow = 0
	}
	t.overflow += n
	t.overflowAt = at
}

// Deadline returns when Expire is next due, if any packet is held.
func (t *Track) Deadline() (time.Time, bool) {
	due := when.Sooner(t.rtp.deadline(), t.senders.deadline())
	// While RTP waits for a repair, the rest of the frame is on its way.
	if t.framer != nil && !t.rtp.waiting() {
		if at, held := t.framer.Deadline(); held {
			due = when.Sooner(due, at)
		}
	}
	return due, !due.IsZero()
}

// Expire hands on the packets that have been held long enough.
func (t *Track) Expire(out []stream.Heard, now time.Time) []stream.Heard {
	out = t.rtp.expire(t.failOver(out, now), now)
	if t.framer == nil || t.rtp.waiting() {
		return out
	}
	return t.finish(t.framer.Expire(out, now), len(out))
}

// Description returns the track as it is offered, and whether that differs from what the last call returned.
func (t *Track) Description() (track protocol.Track, changed bool) {
	changed, t.changed = t.changed, false
	return t.current, changed
}

// Form returns how the track's datagrams carry it.
func (t *Track) Form() Form { return t.carriage.form }

// Stats returns the counts so far.
func (t *Track) Stats() Stats { return t.stats }

// Programmes lists what the tables of MPEG-TS have named so far.
func (t *Track) Programmes() []framing.Programme {
	if t.framer == nil {
		return nil
	}
	return t.framer.Programmes()
}

// format returns the index of a payload type among the formats, or -1.
func (t *Track) format(payloadType uint8) int {
	return slices.IndexFunc(t.current.Formats, func(f protocol.Format) bool { return f.PayloadType == payloadType })
}

// clockRate returns 0 where it is not known.
func (t *Track) clockRate(payloadType uint8) int {
	if i := t.format(payloadType); i >= 0 {
		return t.current.Formats[i].ClockRate
	}
	return 0
}

// take handles a datagram of the sender that is followed.
func (t *Track) take(out []stream.Heard, d datagram) []stream.Heard {
	if t.carriage.form != FormBare {
		t.parity.remember(d)
		return t.repair(t.rtp.push(out, d.header, d.data, d.at), d.at)
	}
	chunk, taken := framing.Chunk{Data: d.data, At: d.at, Before: framing.Break{Gap: t.restart}, Unnumbered: true}, t.stats.Packets
	if t.overflowed(d.at) {
		chunk.Before = framing.Break{Gap: true, Overflow: true, Missing: t.overflow}
	}
	t.restart, t.overflow = false, 0
	if out = t.frame(out, chunk, len(d.data)); t.stats.Packets > taken {
		t.heardAt = d.at
	}
	return out
}

// frame passes TS from a datagram of some size to the framer.
func (t *Track) frame(out []stream.Heard, chunk framing.Chunk, size int) []stream.Heard {
	if t.framer == nil {
		t.framer = framing.New(t.Programme)
	}
	framed, result := t.framer.Write(out, chunk)
	switch result {
	case framing.Taken:
		t.count(size)
	case framing.Duplicate:
		t.stats.Duplicates++
	case framing.Junk:
		t.stats.Junk++
	}
	return t.finish(framed, len(out))
}

// emitRTP hands on an RTP packet whose turn has come.
func (t *Track) emitRTP(out []stream.Heard, heard stream.Heard, header RTPHeader) []stream.Heard {
	if heard.Missing > 0 && t.overflowed(heard.At) {
		heard.Overflow = true
		t.overflow = max(t.overflow-heard.Missing, 0)
	}
	payload := header.Payload(heard.Data)
	if t.carriage.form == FormTSInRTP {
		before := framing.Break{Gap: heard.Gap, Overflow: heard.Overflow, Missing: heard.Missing}
		return t.frame(out, framing.Chunk{Data: payload, At: heard.At, Before: before}, len(heard.Data))
	}
	if i := t.format(header.PayloadType); i >= 0 {
		format := t.current.Formats[i]
		heard.Key = t.pictures.inspect(format.Encoding, payload, heard.Gap)
		if sets := t.pictures.sets.fresh(); sets != nil {
			format.Params = sets.apply(format.Params, mpeg.VideoCodec(format.Encoding) == mpeg.H265)
		}
		if format != t.current.Formats[i] {
			t.current.Formats = slices.Clone(t.current.Formats) // the old ones have been handed out
			t.current.Formats[i], t.changed = format, true
		}
	}
	t.count(len(heard.Data))
	return t.finish(append(out, heard), len(out))
}

func (t *Track) count(size int) {
	t.stats.Packets++
	t.stats.Bytes += int64(size)
}

// finish completes the media packets from an index on, and counts their gaps.
func (t *Track) finish(out []stream.Heard, from int) []stream.Heard {
	for i := from; i < len(out); i++ {
		heard := &out[i]
		heard.Lane = stream.MediaLane(t.index)
		if !t.begun {
			t.begun, heard.Gap, heard.Faint, heard.Overflow, heard.Missing = true, false, false, false, 0
		}
		if heard.Gap && !heard.Faint && heard.Missing == 0 {
			t.stats.Restarts++
		}
		t.stats.Missing += int64(heard.Missing)
	}
	return out
}

func (t *Track) overflowed(at time.Time) bool {
	return t.overflow > 0 && at.Sub(t.overflowAt) <= blameWindow
}
