package peer

import (
	"context"
	"time"

	"charms/internal/clock"
	"charms/internal/when"
)

// A peer times everything on the monotonic clock, and trusts the server's key
// at any date. The wall clock matters only to the log, and to the certificates
// of --system-roots and of a proxy.

// clockLook puts the warning next to the jump in the log.
const clockLook = time.Second

// watchClock says when the wall clock jumps.
func (n *node) watchClock(ctx context.Context) error {
	var watch clock.Watch
	for going := true; going; going = when.Sleep(ctx, clockLook) == nil {
		wall := n.wall()
		if jump := watch.Look(time.Now(), wall); jump != 0 {
			n.log.Warn("this machine's clock has jumped, or the machine has slept: streams go on; if the time is wrong, set the clock right",
				"by", jump.Round(time.Second), "now", wall.UTC())
		}
	}
	return nil
}
