package link

import (
	"time"

	"charms/internal/when"
)

// lossySpell is how long after a loss every burst is followed by a Beat, which
// shows if its last packet is missing. A pause of burstEnd ends a burst.
const lossySpell, burstEnd = 10 * time.Second, 6 * time.Millisecond

// beats times the frames that tell a host how far each lane has been sent.
type beats struct {
	// The next is due at, and follows the last packet on its channel so as not to overtake it.
	at, last   time.Time
	on         channel
	lossyUntil time.Time
}

func (b *beats) lossy(now time.Time) bool { return now.Before(b.lossyUntil) }

func (b *beats) sent(on channel, now time.Time) {
	b.at, b.on = now.Add(heartbeat), on
	if b.lossy(now) {
		// A stream without pauses gets Beats too, in case all its large datagrams vanish.
		b.at = when.Sooner(now.Add(burstEnd), b.last.Add(heartbeat))
	}
}

func (b *beats) lost(now time.Time) {
	if !b.lossy(now) {
		b.at = now // the host may not know what it lost
	}
	b.lossyUntil = now.Add(lossySpell)
}
