package supply

import (
	"time"

	"charms/peer/internal/link"
	"charms/peer/internal/merge"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// sharedRest is how long a helper that did harm is left alone.
	sharedRest = 30 * time.Second
	// helperStarved is how long, beyond a round trip, a helper has to bring media before another is asked.
	helperStarved = 110 * time.Millisecond
)

// callHelpers finds helpers for the sixteenths in trouble that have none.
func (s *Supply) callHelpers(areDown, areStarved, areFailing stream.Mask, now time.Time) {
	if areDown|areStarved|areFailing == 0 {
		return
	}
	helped, fed := s.helped(now)
	alive := func(l *Link) bool { return l.Alive }
	left := s.playIdle(areDown&^helped|areStarved&^fed, alive, now)
	left = s.stretch(left)
	if left = s.playIdle(left&areDown, func(*Link) bool { return true }, now); left != 0 {
		main := s.Main()
		s.news.stalled = main != nil && main.Open && now.Sub(main.Heard) > downFor
	}
	s.playIdle(areFailing&^helped, func(l *Link) bool { return s.spare(l, now) }, now)
}

// helped returns the sixteenths that a helper plays well, and those of them for
// which it also has media or may yet have.
func (s *Supply) helped(now time.Time) (helped, fed stream.Mask) {
	for _, l := range s.links {
		mask := s.maskOf(l) &^ l.own
		if justCalled := l.Phase == link.Idle && l.Relayer.Refusals == 0; mask == 0 || !l.good() && !justCalled {
			continue
		}
		helped |= mask
		if !s.standsStill(now) || l.Phase == link.Idle || now.Sub(l.Played) <= l.Path.Timeout+helperStarved {
			fed |= mask
		}
	}
	return helped, fed
}

// standsStill reports whether a lane is waiting for a starved main.
func (s *Supply) standsStill(now time.Time) bool {
	for _, l := range s.links {
		if l.trouble == starved && (l.Still || now.Sub(s.stream.Newest) > link.Starved) {
			return true
		}
	}
	return false
}

// idle reports whether a link could be asked for help.
func idle(l *Link) bool {
	return l.Open && l.own|l.ordered|l.help == 0 && !l.Relayer.Loops && !l.Relayer.Resting
}

// spare reports whether an idle link is worth asking for missing packets.
func (s *Supply) spare(l *Link, now time.Time) bool {
	return idle(l) && l.Alive && l.Relayer.Refusals == 0 && s.throttle.state == whole && !s.sharesQueue(l, now)
}

// playIdle hands sixteenths to the best idle links that suit, each as far as its
// room goes, and returns those that are left.
func (s *Supply) playIdle(wanted stream.Mask, suits func(*Link) bool, now time.Time) stream.Mask {
	for wanted != 0 {
		var best *Link
		for _, l := range s.links {
			if idle(l) && suits(l) && (best == nil || cost(l, now) < cost(best, now)) {
				best = l
			}
		}
		if best == nil {
			break
		}
		best.help = wanted.First(best.room)
		wanted &^= best.help
	}
	return wanted
}

// cost orders idle links: those that have not refused, then those with media, then backups.
func cost(l *Link, now time.Time) (cost int) {
	if l.role != protocol.Backup {
		cost++
	}
	if now.Sub(l.Relayer.Fresh) > 2*link.StatusEvery {
		cost += 2
	}
	return cost + 4*l.Relayer.Refusals
}

// stretch spreads sixteenths over the links that play a share and are doing
// well, even beyond their room. It returns those that are left.
func (s *Supply) stretch(wanted stream.Mask) (left stream.Mask) {
	load := func(l *Link) float64 { return float64((l.own|l.help).Share()+1) / float64(l.room) }
	for ; wanted != 0; wanted &^= wanted.First(1) {
		var best *Link
		for _, l := range s.links {
			mask := l.own | l.help
			able := l.trouble == fine && !l.Starved && (l.good() || l.Phase == link.Idle && l.Alive && l.Relayer.Refusals == 0)
			if able && mask != 0 && mask&wanted.First(1) == 0 && (best == nil || load(l) < load(best)) {
				best = l
			}
		}
		if best == nil {
			left |= wanted.First(1)
		} else {
			best.help |= wanted.First(1)
		}
	}
	return left
}

// dismiss lets go of the helpers that are no longer needed, or do harm.
func (s *Supply) dismiss(now time.Time) {
	for _, l := range s.links {
		if l.help == 0 {
			continue
		}
		if s.harms(l, now) {
			l.help, l.sharedUntil = 0, now.Add(sharedRest)
		}
		refused := l.Phase == link.Idle && l.Relayer.Refusals > 0
		if refused || l.Relayer.Loops || !s.Troubled(now) && now.Sub(l.Played) >= goodSpell {
			l.help = 0
		}
	}
}

func (s *Supply) dismissAll() {
	for _, l := range s.links {
		l.help = 0
	}
}

// bestHelper returns the best link that plays some of those sixteenths for another, or nil.
func (s *Supply) bestHelper(mask stream.Mask) (best *Link) {
	for _, l := range s.links {
		if s.maskOf(l)&^l.own&mask != 0 && l.good() && (best == nil || !best.Delivering && l.Delivering) {
			best = l
		}
	}
	return best
}

// Terms tells the merge what the links could still do about a gap.
func (s *Supply) Terms(now time.Time) merge.Terms {
	terms := merge.Terms{Latency: s.latency, Outage: true}
	for _, l := range s.links {
		terms.Outage = terms.Outage && (l.Phase != link.Playing || l.Silent)
		switch {
		case l == s.source || l.Silent:
		case l.Phase == link.Idle:
			if s.fillsGaps(l, false, now) {
				terms.Spare, terms.SpareDish = true, terms.SpareDish || s.otherDish(l)
			}
		case l.Phase == link.Asking:
			terms.Awaited = true
		default:
			terms.Checked = terms.Checked || s.otherDish(l) && s.maskOf(l) == stream.All
		}
	}
	return terms
}

// CallHelp has one more link play, for a gap that none of the others fills.
func (s *Supply) CallHelp(otherDish bool, now time.Time) {
	s.troubleAt = now
	s.playIdle(stream.All, func(l *Link) bool { return s.fillsGaps(l, otherDish, now) }, now)
}

// fillsGaps reports whether a link could be asked for whatever is missing.
func (s *Supply) fillsGaps(l *Link, otherDish bool, now time.Time) bool {
	return l.room == protocol.WholeShare && s.spare(l, now) && (!otherDish || s.otherDish(l))
}

func (s *Supply) otherDish(l *Link) bool { return l.Relayer.Dish != s.stream.Dish }
