package relay

import (
	"time"

	"charms/internal/when"
)

const (
	// A relayer with at least gatherHosts waits up to gatherWait for the rest
	// of a picture: each further send costs as much as several packets in one.
	// A timer may come a millisecond late, and the two together stay under 2 ms.
	gatherHosts = 4
	gatherWait  = 900 * time.Microsecond
	// gatherMisses in a row show a stream so evenly paced that waiting gains nothing.
	gatherMisses = 8
)

// gatherer decides whether new packets should wait for more.
type gatherer struct {
	// until is zero unless packets wait.
	until time.Time
	// unfinished is when packets last came that left a picture unfinished.
	unfinished time.Time
	// misses counts the times running that the rest took longer than gatherWait.
	misses int
}

// arrived notes new packets; midPicture is set if they do not end a picture.
func (g *gatherer) arrived(midPicture bool, now time.Time) {
	switch {
	case g.unfinished.IsZero():
	case now.Sub(g.unfinished) <= gatherWait:
		g.misses = 0
	default:
		g.misses = min(g.misses+1, gatherMisses)
	}
	switch g.unfinished = (time.Time{}); {
	case !midPicture:
		g.until = time.Time{}
	case g.misses < gatherMisses:
		g.unfinished, g.until = now, when.Sooner(g.until, now.Add(gatherWait))
	default:
		g.unfinished, g.until = now, time.Time{}
	}
}
