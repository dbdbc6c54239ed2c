package mpegts

import (
	"bytes"
	"time"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/play/rtptime"
)

// Element is one elementary stream of a programme.
type Element = mpeg.Element

// PES is the next part of an elementary stream: what one TS packet holds of a
// PES packet. Pictures and frames of sound may begin and end anywhere in it.
type PES struct {
	// Data is valid during the call that it is passed to.
	Data []byte
	// Timed marks the start of a PES packet with a time, which is that of the
	// first picture or frame to begin in it. Time is when to present that and
	// Decode when to decode it, both unwrapped.
	Timed        bool
	Time, Decode time.Duration
	// Gap says that something was lost since the last part.
	Gap bool
	// End, which comes without data, says that the picture in hand is whole.
	End bool
}

// Demuxer takes apart the programme of a transport stream that mpeg.Tables picks.
type Demuxer struct {
	// Choose is told the elements whenever they change, and returns a receiver
	// for each PID that is wanted.
	Choose func([]Element) map[mpeg.PID]func(PES)

	tables  mpeg.Tables
	streams map[mpeg.PID]*elementary
	clock   int64 // the latest timestamp, unwrapped
}

// elementary follows one PID.
type elementary struct {
	receive    func(PES)
	streamType byte
	header     []byte // of a PES packet, until it is whole
	inside     bool   // past a header, with nothing lost since
	last       []byte // the last packet's payload
	counter    uint8
	counted    bool
	gap        bool
	fed        time.Time // when its last payload was written
}

// Write takes whole TS packets, and their time at the source's pace.
func (d *Demuxer) Write(packets []byte, at time.Time) {
	for p := range mpeg.Packets(packets) {
		if d.tables.Add(p) {
			d.ChooseAgain()
		}
		if e := d.streams[p.PID()]; e != nil && p.Intact() && e.follow(p) {
			e.fed = at
			d.add(e, p)
		}
	}
}

// ChooseAgain calls Choose. A stream that is still wanted goes on where it is, even within a PES packet.
func (d *Demuxer) ChooseAgain() {
	before := d.streams
	d.streams = map[mpeg.PID]*elementary{}
	for pid, receive := range d.Choose(d.tables.Programme().Elements) {
		e, streamType := before[pid], d.tables.Element(pid).Type
		if e == nil || e.streamType != streamType {
			e = &elementary{streamType: streamType}
		}
		e.receive, d.streams[pid] = receive, e
	}
}

// Heard reports whether a packet of a PID has come of late.
func (d *Demuxer) Heard(pid mpeg.PID) bool { return d.tables.Heard(pid) }

// Lose says that packets are missing, which their four-bit counters may not show.
func (d *Demuxer) Lose() {
	for _, e := range d.streams {
		e.lose()
	}
}

// Thin says that whole pictures were left out, so that the video's counter may skip.
func (d *Demuxer) Thin() {
	for e := range d.videos {
		e.counted = false
	}
}

// EndPictures says that the picture in hand is whole, if nothing of it has been written since a time.
func (d *Demuxer) EndPictures(since time.Time) {
	for e := range d.videos {
		if !e.fed.After(since) {
			e.receive(PES{End: true, Gap: e.gap})
		}
	}
}

func (d *Demuxer) videos(yield func(*elementary) bool) {
	for pid, e := range d.streams {
		if d.tables.Element(pid).Kind == mpeg.KindVideo && !yield(e) {
			return
		}
	}
}

func (e *elementary) lose() { e.header, e.inside, e.gap = e.header[:0], false, true }

// follow checks the continuity counter, and reports whether the packet brings anything new.
func (e *elementary) follow(p mpeg.Packet) bool {
	step := (p.Counter() - e.counter) & 0x0f
	if e.counted && step == 0 && p.HasPayload() && bytes.Equal(p.Payload(), e.last) {
		return false // a packet may be sent twice
	}
	if p.Discontinuity() {
		e.counted = false
	}
	if !p.HasPayload() {
		return false
	}
	if e.counted && step != 1 || p.Scrambled() {
		e.lose()
	}
	e.counter, e.counted, e.last = p.Counter(), true, append(e.last[:0], p.Payload()...)
	return p.Readable()
}

func (d *Demuxer) add(e *elementary, p mpeg.Packet) {
	part := PES{Data: p.Payload()}
	if p.UnitStart() {
		e.header, e.inside = e.header[:0], false
	}
	if !e.inside {
		if !p.UnitStart() && len(e.header) == 0 || len(e.header) > mpeg.MaxPESHeader {
			return
		}
		e.header = append(e.header, part.Data...)
		h, whole := mpeg.ParsePES(e.header)
		if !whole {
			return
		}
		part.Data, part.Timed, e.inside = e.header[h.Size:], h.Timed, true
		if h.Timed {
			part.Decode, part.Time = d.unwrap(h.DTS), d.unwrap(h.PTS)
		}
	}
	part.Gap, e.gap = e.gap, false
	e.receive(part)
}

func (d *Demuxer) unwrap(stamp int64) time.Duration {
	d.clock += (stamp - d.clock) << 31 >> 31 // the nearest value with these 33 bits
	return rtptime.Duration(d.clock, clockRate)
}
