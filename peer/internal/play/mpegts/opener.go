package mpegts

import (
	"slices"
	"time"

	"charms/peer/internal/mpeg"
)

const (
	// maxHold is twice the longest spacing of tables that DVB allows.
	maxHold = time.Second
	// maxHeld is half a second at 32 Mbit/s.
	maxHeld = 2 << 20
)

// Opener lets a player use the keyframe that a stream is joined at. A player
// discards what comes before the programme's tables, so the opener holds the
// first packets back until it has seen those, and sends a copy ahead.
type Opener struct {
	tables mpeg.Tables
	held   []byte
	since  time.Time
	open   bool
}

// Pass takes whole packets, and returns those to send now.
func (o *Opener) Pass(packets []byte, at time.Time) []byte {
	if o.open {
		return packets
	}
	if len(o.held) == 0 {
		o.since = at
	}
	o.held = append(o.held, packets...)
	for p := range mpeg.Packets(packets) {
		o.tables.Add(p)
	}
	if !o.tables.Settled() && at.Sub(o.since) < maxHold && len(o.held) < maxHeld {
		return nil
	}
	packets = slices.Concat(o.heldOn(mpeg.PATPID), o.heldOn(o.tables.Programme().MapPID), o.held)
	*o = Opener{open: true}
	return packets
}

// heldOn returns the held packets of a PID.
func (o *Opener) heldOn(pid mpeg.PID) (packets []byte) {
	for p := range mpeg.Packets(o.held) {
		if p.PID() == pid {
			packets = append(packets, p...)
		}
	}
	return packets
}
