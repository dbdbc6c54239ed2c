package supply

import (
	"time"

	"charms/internal/when"
	"charms/peer/internal/link"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// trouble is what is wrong with a main.
type trouble uint8

const (
	fine    trouble = iota
	down            // it is silent, leaving or full, or has the stream from this node
	starved         // it answers, but has no media
	failing         // repair is not enough
)

const (
	// Helpers replace a main that has been down, starved or failing for this long.
	downFor, starvedFor, failingFor = 400 * time.Millisecond, 2 * time.Second, 3 * time.Second
	// leastPatience is the age of a hole at which another path is asked as well.
	leastPatience = 200 * time.Millisecond
	// hopelessLoss on two paths at once is more than chance gives.
	hopelessLoss = 0.45
	// lostLately is how long a packet that was given up shows repair to be failing.
	lostLately = 250 * time.Millisecond
)

// judgeMains sets each main's trouble, and returns the sixteenths in each kind.
// Those without a main are down.
func (s *Supply) judgeMains(now time.Time) (areDown, areStarved, areFailing stream.Mask) {
	areDown = stream.All &^ s.owned()
	for _, l := range s.links {
		found := fine
		if l.own != 0 {
			found = s.judge(l, now)
		}
		if found != l.trouble {
			l.trouble, l.troubleSince = found, now
		}
		switch found {
		case down:
			areDown |= l.own
		case starved:
			areStarved |= l.own
		case failing:
			areFailing |= l.own
		case fine:
		}
	}
	return areDown, areStarved, areFailing
}

func (s *Supply) judge(main *Link, now time.Time) trouble {
	switch {
	case main.Phase == link.Idle && main.Alive && main.Relayer.Refusals == 0 && !main.Relayer.Loops:
		return fine // it is about to be played, or rests while the stream is thinned
	case !main.good():
		return down
	case main.Starved || main.trouble == starved && main.Dry || s.othersHaveMedia(main, now):
		return starved
	case main.Path.Narrow, main.trouble == failing && s.state == Helped && main.Path.Loss > link.BadLoss:
		return failing
	case main.Path.OldestHole.IsZero():
		return fine
	}
	// A hole is growing old, and another path could still fill it in time.
	old := main.Path.OldestHole.Add(min(s.latency/2, max(leastPatience, 2*main.Path.Timeout)))
	if now.Before(old) {
		s.next = when.Sooner(s.next, old)
		return fine
	}
	return failing
}

// othersHaveMedia covers a stream that begins, or comes back after a long time,
// and so has no rhythm to go by.
func (s *Supply) othersHaveMedia(main *Link, now time.Time) bool {
	if main.Phase != link.Playing {
		return false
	}
	last := main.Last
	if main.own != stream.All { // a small share has long pauses of its own
		last = when.Later(last, s.stream.Newest)
	}
	for _, l := range s.links {
		if fresh := l.Relayer.Fresh; l != main && fresh.Sub(last) > time.Second && now.Sub(fresh) < 2*link.StatusEvery {
			return true
		}
	}
	return false
}

// verdict returns why a helper should replace a main, or nothing.
func verdict(main, helper *Link, now time.Time) protocol.Cause {
	lasted := now.Sub(main.troubleSince)
	switch {
	case main.Relayer.Leaving:
		return protocol.CauseLeaving
	case !main.Open:
	case main.Silent && helper.Heard.Sub(main.Heard) >= downFor:
		return protocol.CauseSilence
	case main.Silent && now.Sub(when.Later(main.Flowed, main.Played)) >= starvedFor,
		main.Relayer.Loops || main.Relayer.Refusals > 3,
		main.trouble == starved && lasted >= starvedFor && helper.Delivering:
		return protocol.CauseStarved
	case main.trouble == failing && lasted >= failingFor && better(helper, main, now):
		return protocol.CauseDegraded
	}
	return ""
}

// better reports whether a helper has proved to lose clearly less than a main.
func better(helper, main *Link, now time.Time) bool {
	return now.Sub(helper.Played) > time.Second && helper.Path.Loss < main.Path.Loss/2
}

// Degraded reports whether a main is failing where another path does well.
func (s *Supply) Degraded(now time.Time) bool {
	for _, main := range s.links {
		if main.trouble == failing {
			if helper := s.bestHelper(main.own); helper != nil && better(helper, main, now) {
				return true
			}
		}
	}
	return false
}

// sharesQueue reports whether a link may stand in the queue that a main stands
// in. The narrow link is then this node's own, and a second path would only
// make it worse.
func (s *Supply) sharesQueue(l *Link, now time.Time) bool {
	for _, main := range s.links {
		if main == l || main.own == 0 || !main.good() {
			continue
		}
		queue := max(main.Path.Queue, main.Path.LastQueue)
		if now.Before(l.sharedUntil) || queue > link.StandingQueue && (!l.Path.Measured || l.Path.Delay > queue/2) {
			return true
		}
	}
	return false
}

// harms reports whether a helper only adds to a main's loss: it is congested
// in the same queue or, as behind a policer, loses as much while repair fails.
func (s *Supply) harms(helper *Link, now time.Time) bool {
	for _, main := range s.links {
		if main.own&helper.help == 0 || !main.good() {
			continue
		}
		hopeless := now.Sub(s.stream.Lost) < lostLately && min(helper.Path.Loss, main.Path.Loss) > hopelessLoss
		if hopeless || helper.Path.Narrow && main.Path.Narrow || helper.Path.Congested && s.sharesQueue(helper, now) {
			return true
		}
	}
	return false
}
