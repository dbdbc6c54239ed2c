// Package uplink is the one scheduler of a node's line to the internet.
//
// It keeps no packets. It models the queue in front of the line, by the time at
// which all that was sent so far will have left, and lets each class add to that
// queue only while it is shorter than the class's limit:
//
//	queue:  0 ── Spare ── Opening ── Repair ── Video ───────► Sound
//
// A busy class keeps the queue above the limits of those below it, so they wait.
// That gives strict priority among senders that know nothing of each other.
package uplink

import (
	"context"
	"sync/atomic"
	"time"

	"charms/internal/when"
	"charms/protocol"
)

// Class says what a datagram is for, the most urgent first.
type Class uint8

// The classes of traffic.
const (
	Sound   Class = iota // live sound, and the small frames that run a link
	Video                // live video
	Repair               // retransmissions and parity
	Opening              // a newcomer's first seconds, and other backlogs
	Spare                // probes, and stretches of the past
)

// maxQueue is where the model stops counting, since a real queue would have overflowed.
const maxQueue = 250 * time.Millisecond

// limits are the longest queue that each class may join. Video's fits the
// smallest buffers of home routers. Spare's outlasts a timer that comes late.
var limits = [...]time.Duration{
	Sound: maxQueue, Video: 24 * time.Millisecond, Repair: 16 * time.Millisecond,
	Opening: 8 * time.Millisecond, Spare: 3 * time.Millisecond,
}

// headerBytes is what IP, UDP and Ethernet add to a datagram.
const headerBytes = 42

// Uplink is safe for concurrent use. Until it has a rate, nothing waits.
type Uplink struct {
	rate atomic.Int64
	// epoch is the start of emptyAt, which is when the queue will be empty.
	epoch   time.Time
	emptyAt atomic.Int64
	// busyFrom is when the queue last began.
	busyFrom atomic.Int64
}

// New returns an Uplink whose queue is empty at now.
func New(now time.Time) *Uplink { return &Uplink{epoch: now} }

// SetRate gives the line's rate, or 0 if that is unknown.
func (u *Uplink) SetRate(rate protocol.Rate) { u.rate.Store(int64(rate)) }

// Rate returns the line's rate, or 0.
func (u *Uplink) Rate() protocol.Rate { return protocol.Rate(u.rate.Load()) }

// Ready returns the time from which a class may send.
func (u *Uplink) Ready(class Class) time.Time {
	return u.epoch.Add(time.Duration(u.emptyAt.Load()) - limits[class])
}

// Spend counts a datagram with that many bytes of payload as sent.
func (u *Uplink) Spend(bytes int, now time.Time) {
	rate := u.rate.Load()
	if rate <= 0 {
		return
	}
	takes, at := int64(bytes+headerBytes)*8*int64(time.Second)/rate, int64(now.Sub(u.epoch))
	for {
		was := u.emptyAt.Load()
		if u.emptyAt.CompareAndSwap(was, min(max(was, at)+takes, at+int64(maxQueue))) {
			if was <= at {
				u.busyFrom.Store(at)
			}
			return
		}
	}
}

// Full reports whether the line has gone without a rest for longer than a keyframe takes.
func (u *Uplink) Full(now time.Time) bool {
	at := int64(now.Sub(u.epoch))
	return u.emptyAt.Load() > at && at-u.busyFrom.Load() > int64(maxQueue)
}

// Wait is Ready and Spend for a sender that has a goroutine of its own.
func (u *Uplink) Wait(ctx context.Context, class Class, bytes int) error {
	for {
		now := time.Now()
		wait := u.Ready(class).Sub(now)
		if wait <= 0 {
			u.Spend(bytes, now)
			return ctx.Err()
		}
		if err := when.Sleep(ctx, wait); err != nil {
			return err
		}
	}
}
