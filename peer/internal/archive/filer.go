package archive

import (
	"bytes"
	"slices"
	"strings"
	"time"

	"charms/internal/recording"
	"charms/peer/internal/stream"
	"charms/peer/internal/tape"
	"charms/protocol"
)

const (
	// repeatSlots covers the opening burst of a stream that is taken up again.
	repeatSlots = 4
	// setBack is more than a packet is ever late. Beyond it the clock was set back.
	setBack = 15 * time.Second
	// standInFor is how long after a Thinned packet those of MPEG-TS may still be cut down.
	standInFor = 2 * time.Second
)

// filer gives live packets their times and flags on a tape. It touches no disk or clock.
type filer struct {
	lanes []filedLane
	// lastMedia is the time of the latest packet that was not RTCP.
	lastMedia protocol.Instant
	out       []tape.Packet
}

type filedLane struct {
	// transport is set for MPEG-TS.
	transport bool
	// last is the time of its last packet, and owed what the next one must be flagged with.
	last protocol.Instant
	owed tape.Flags
	// recent are the names that end the lane on the tape, until a new packet has come.
	recent       []stream.ID
	standInUntil protocol.Instant
	// waiting is RTCP that came while no media did. It is kept only if some follows.
	waiting *stream.Packet
}

// newFiler is given the packets at the tape's end.
func newFiler(media protocol.Media, recent []tape.Packet) *filer {
	f := &filer{lanes: make([]filedLane, 2*len(media.Tracks))}
	for i, track := range media.Tracks {
		const staticTS = 33
		f.lanes[stream.MediaLane(i)].transport = track.Bare || slices.ContainsFunc(track.Formats, func(f protocol.Format) bool {
			return f.PayloadType == staticTS || strings.EqualFold(f.Encoding, "MP2T")
		})
	}
	f.lose()
	for _, p := range recent {
		if int(p.Lane) < len(f.lanes) {
			l := &f.lanes[p.Lane]
			l.recent, l.last = append(l.recent, p.ID), p.At
		}
	}
	return f
}

// lose notes that what was filed last is not on the tape.
func (f *filer) lose() {
	for i := range f.lanes {
		f.lanes[i].owed = tape.Gap
	}
}

// file returns the packets to append, valid until the next call.
func (f *filer) file(packets []stream.Packet, instant func(time.Time) protocol.Instant, allowed func(tape.Slot) bool) []tape.Packet {
	f.out = f.out[:0]
	if len(packets) == 0 {
		return nil
	}
	// The clock is read, and the rules are asked, once a batch and once a slot.
	origin := packets[0].At
	zero, asked, keep := instant(origin), tape.Slot(-1), false
	add := func(p *stream.Packet, at protocol.Instant) {
		if slot := tape.SlotOf(at); slot != asked {
			asked, keep = slot, allowed(slot)
		}
		f.add(p, at, keep)
	}
	for i := range packets {
		p := &packets[i]
		at := zero.Add(p.At.Sub(origin))
		if !p.Due.IsZero() {
			at = zero.Add(p.Due.Sub(origin))
		}
		switch silent := at.Sub(f.lastMedia) > recording.Skew; {
		case int(p.Lane) >= len(f.lanes):
			continue
		case silent && p.Lane.IsControl():
			l, kept := &f.lanes[p.Lane], *p
			kept.Data, kept.Gap = bytes.Clone(p.Data), p.Gap || l.waiting != nil
			l.waiting = &kept
			continue
		case silent:
			for j := range f.lanes {
				if l := &f.lanes[j]; l.waiting != nil {
					add(l.waiting, at)
					l.waiting = nil
				}
			}
		}
		if add(p, at); !p.Lane.IsControl() {
			f.lastMedia = at
		}
	}
	return f.out
}

func (f *filer) add(p *stream.Packet, at protocol.Instant, keep bool) {
	l := &f.lanes[p.Lane]
	if i := slices.Index(l.recent, p.ID); i >= 0 {
		if l.recent = l.recent[i+1:]; len(l.recent) == 0 {
			l.owed = 0
		}
		return
	}
	if l.recent = nil; !keep || len(p.Data) > tape.MaxData || len(p.Stuffing) > stream.MaxStuffing {
		l.owed = tape.Gap
		return
	}
	flags := l.owed | flag(p.Gap, tape.Gap) | flag(p.Key, tape.Key) | flag(p.Thinned, tape.Thinned)
	if l.last.Sub(at) > setBack {
		flags |= tape.Gap
		l.standInUntil = 0
	} else {
		at = max(at, l.last)
	}
	if l.owed = 0; l.transport && p.Thinned {
		l.standInUntil = at.Add(standInFor)
	}
	if at < l.standInUntil {
		flags, l.owed = flags|tape.StandIn, tape.Thinned
	}
	flags |= flag(flags&tape.Gap == 0 && tape.SlotOf(l.last) < tape.SlotOf(at)-1, tape.Paused)
	l.last = at
	f.out = append(f.out, tape.Packet{Lane: p.Lane, Flags: flags, ID: p.ID, At: at, Data: p.Data, Stuffing: p.Stuffing})
}

func flag(set bool, flag tape.Flags) tape.Flags {
	if set {
		return flag
	}
	return 0
}
