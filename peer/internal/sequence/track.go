// Package sequence turns the raw datagrams of one track into packets that are
// in order, come once, and have the same name at every dish. It touches no
// socket and no clock.
//
//	            ┌─ RTP  ─► drop duplicates ─► put in order ─► find keyframes ─┐
//	datagram ───┼─ TS   ─► follow sync and continuity counters ─► name ───────┼─► stream.Heard
//	            └─ RTCP ─► drop duplicates and other receivers' reports ──────┘
package sequence

import (
	"slices"
	"time"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/sdp"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// formPatience is how long a track must lack its present form before it
	// takes another, so that a stray sender cannot turn it over.
	formPatience = time.Second
	// blameWindow is how long after an overflow of the socket its holes turn
	// up: the datagrams that were queued before them are read first.
	blameWindow = time.Second
)

// Stats counts what a track has been given.
type Stats struct {
	// Packets and Bytes count the media handed on.
	Packets, Bytes int64
	// Missing is the sum of Heard.Missing.
	Missing int64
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
// Its methods append to out. A result's Data is the datagram given or, for a
// packet that was held, a copy that is never written to.
type Track struct {
	index    int
	declared protocol.Track
	current  protocol.Track
	changed  bool
	heardAt  time.Time // of the last datagram of the current form
	stats    Stats

	rtp      orderer
	pictures pictures
	bare     bareTS
	reports  recentIDs

	overflow   int // datagrams that the socket dropped and no gap has claimed
	overflowAt time.Time
}

// NewTrack starts the track at index in a stream's description.
func NewTrack(index int, declared protocol.Track) *Track {
	t := &Track{index: index, declared: declared, current: declared}
	t.rtp = orderer{track: t, hold: minHold}
	return t
}

// Push takes a datagram from the track's media port. RTCP may be among them.
func (t *Track) Push(out []stream.Heard, data []byte, at time.Time) []stream.Heard {
	if at.Sub(t.heardAt) > formPatience {
		out = t.adoptForm(out, data)
	}
	if t.current.Bare {
		return t.pushBare(out, data, at)
	}
	if IsRTCP(data) && !sdp.Declares(t.current, data[1]&0x7f) {
		return t.PushControl(out, data, at)
	}
	header, ok := ParseRTP(data)
	if !ok {
		t.stats.Junk++
		return out
	}
	t.heardAt = at
	return t.rtp.push(out, header, data, at)
}

// PushControl takes a datagram from the track's RTCP port.
func (t *Track) PushControl(out []stream.Heard, data []byte, at time.Time) []stream.Heard {
	switch {
	case t.current.Bare: // it has no RTCP, and the port may be another stream's
		return out
	case !IsRTCP(data):
		t.stats.Junk++
		return out
	}
	// Players on the dish's LAN report to the group too, and no other dish hears them.
	if data[1] == rtcpReceiverReport && !t.HasSender(RTCPSender(data)) {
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
func (t *Track) HasSender(ssrc uint32) bool { return t.rtp.find(ssrc) != nil }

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
	if len(t.bare.padding) > 0 {
		return t.bare.padding[0].At.Add(paddingHold), true
	}
	return t.rtp.deadline()
}

// Expire hands on the packets that have been held long enough.
func (t *Track) Expire(out []stream.Heard, now time.Time) []stream.Heard {
	if due, held := t.Deadline(); held && !now.Before(due) {
		out = t.releasePadding(out, false)
	}
	return t.rtp.expire(out, now)
}

// Description returns the track as its bytes show it to be, and whether that
// differs from what the last call returned.
func (t *Track) Description() (track protocol.Track, changed bool) {
	changed, t.changed = t.changed, false
	return t.current, changed
}

// Stats returns the counts so far.
func (t *Track) Stats() Stats { return t.stats }

// CodecsInTS names the streams in a TS track's program table, once that has come.
func (t *Track) CodecsInTS() []string {
	for _, scanner := range []*tsScanner{t.bare.scanner, t.pictures.scanner} {
		if scanner != nil && scanner.tables.Programme().Map != nil {
			var codecs []string
			for _, e := range scanner.tables.Programme().Elements {
				codecs = append(codecs, string(e.Codec))
			}
			return codecs
		}
	}
	return nil
}

// adoptForm follows the bytes where they are TS in another form than described.
func (t *Track) adoptForm(out []stream.Heard, data []byte) []stream.Heard {
	form := Sniff(data)
	header, isRTP := ParseRTP(data)
	declaredRTP := isRTP && sdp.Declares(t.declared, header.PayloadType)
	next := t.current
	switch {
	case declaredRTP && form != FormBare:
		if t.current.Bare {
			next = t.declared
		}
	case form == FormBare && !declaredRTP:
		next = protocol.Track{Kind: t.declared.Kind, Bare: true}
	case form == FormTSInRTP && !sdp.Declares(t.current, header.PayloadType):
		next = TSInRTP(header.PayloadType)
		next.Kind = t.declared.Kind
	}
	if next.Bare == t.current.Bare && slices.Equal(next.Formats, t.current.Formats) {
		return out
	}
	out = t.releasePadding(t.rtp.flush(out), false)
	t.rtp.senders = nil
	t.bare, t.pictures = bareTS{restarted: true}, pictures{}
	t.current, t.changed = next, true
	return out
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

// emitRTP hands on an RTP packet whose turn has come.
func (t *Track) emitRTP(out []stream.Heard, heard stream.Heard, header RTPHeader) []stream.Heard {
	i := t.format(header.PayloadType)
	encoding := ""
	switch {
	case i >= 0:
		encoding = t.current.Formats[i].Encoding
	case header.PayloadType == sdp.PayloadTypeTS:
		encoding = encodingTS
	}
	heard.Key = t.pictures.inspect(encoding, header.Payload(heard.Data), heard.Gap)
	if sets := t.pictures.sets.fresh(); sets != nil && i >= 0 {
		params := sets.apply(t.current.Formats[i].Params, mpeg.VideoCodec(encoding) == mpeg.H265)
		if params != t.current.Formats[i].Params {
			t.current.Formats = slices.Clone(t.current.Formats) // the old ones have been handed out
			t.current.Formats[i].Params, t.changed = params, true
		}
	}
	return t.emit(out, heard)
}

// emit finishes a media packet, and counts it.
func (t *Track) emit(out []stream.Heard, heard stream.Heard) []stream.Heard {
	heard.Lane = stream.MediaLane(t.index)
	if t.stats.Packets == 0 {
		heard.Gap, heard.Missing = false, 0
	}
	if heard.Missing > 0 && t.overflowed(heard.At) {
		heard.Overflow = true
		t.overflow = max(t.overflow-heard.Missing, 0)
	}
	if heard.Gap && heard.Missing == 0 {
		t.stats.Restarts++
	}
	t.stats.Packets++
	t.stats.Bytes += int64(len(heard.Data))
	t.stats.Missing += int64(heard.Missing)
	return append(out, heard)
}

func (t *Track) overflowed(at time.Time) bool {
	return t.overflow > 0 && at.Sub(t.overflowAt) <= blameWindow
}
