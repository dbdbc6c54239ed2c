package flow

import (
	"time"

	"charms/peer/internal/link"
)

const (
	// A relayer with at least gatherHosts keeps video back, so that each host gets
	// several packets in one send: a send costs as much as five packets within one.
	gatherHosts = 8
	// gatherWait is the most that a packet is kept back on its whole way, by all
	// relayers together. A timer may come a millisecond late, which makes 10 ms.
	gatherWait = 9 * time.Millisecond
)

// gatherer decides when new video is sent on.
type gatherer struct {
	// until is zero unless video is being kept back.
	until time.Time
	// seen is the log's Order at the last look.
	seen uint64
	// came is when video last came, and pauses are the times between the last three comings.
	came   time.Time
	pauses [2]time.Duration
}

// look reports whether video is to be sent now, and whether anything else is.
// Video waits only while more is likely to come in time, and never beyond the end of a picture.
func (g *gatherer) look(env *link.Env, grown bool, now time.Time) (video, other bool) {
	seen := g.seen
	g.seen = env.Log.Order()
	if grown && (env.Fed < gatherHosts || seen == g.seen) { // few hosts, or news for the fills alone
		g.until = time.Time{}
		return true, true
	}
	for lane := range env.Log.Lanes() {
		switch last := env.Log.Last(lane); {
		case last == nil || last.Order <= seen:
		case !env.IsVideo(lane):
			other = true
		default:
			first := last
			for i := env.Log.Next(lane) - 2; env.Log.At(lane, i) != nil && env.Log.At(lane, i).Order > seen; i-- {
				first = env.Log.At(lane, i)
			}
			g.arrived(first.Held, env.EndsPicture(lane, last.Data), now)
		}
	}
	if g.until.IsZero() || now.Before(g.until) {
		return false, other
	}
	g.until = time.Time{}
	return true, other
}

func (g *gatherer) arrived(held time.Duration, endsPicture bool, now time.Time) {
	g.pauses, g.came = [2]time.Duration{g.pauses[1], now.Sub(g.came)}, now
	if until := now.Add(gatherWait - held); g.until.IsZero() || until.Before(g.until) {
		g.until = until
	}
	if endsPicture || min(g.pauses[0], g.pauses[1]) > g.until.Sub(now) {
		g.until = now
	}
}
