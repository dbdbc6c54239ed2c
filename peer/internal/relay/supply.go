package relay

import (
	"time"

	"charms/internal/when"
	"charms/peer/internal/merge"
	"charms/protocol"
)

// This file decides which of a stream's links play, and which is the main.
//
//	            trouble with the primary               the main stays bad
//	one path ───────────────────────────► helped ───────────────────────► a helper is the main
//	    ▲                                   │                                  │
//	    └────────── a good spell ───────────┴──────────────────────────────────┘
//
// Asking a helper costs only traffic, since the merge drops what comes twice.
// So it is done at the first doubt, and the main changes only when that is sure.

const (
	// goodSpell without trouble returns a host to one path.
	goodSpell = 2 * time.Second
	// A helper becomes the main when the main has been silent, starved or
	// failing for this long.
	silentFor, starvedFor, failingFor = 400 * time.Millisecond, 2 * time.Second, 3 * time.Second
	// idleMove is how long a move waits for the new main's first packet while
	// the stream itself is silent.
	idleMove = 300 * time.Millisecond
)

// supply is the state of a stream's upstream side.
type supply struct {
	main *pull
	// incoming is to be the main, once it delivers.
	incoming *pull
	rhythms  []rhythm

	// troubleAt is the last moment of trouble, and helpedAt when a helper was last played.
	troubleAt, helpedAt time.Time
	// starvedSince and failingSince are zero while the main is neither.
	starvedSince, failingSince time.Time
	// dual is set while a helper plays because repair on the main is not enough.
	dual bool
	// longestPause is since the trouble or the move began.
	longestPause time.Duration
	// lostMain is why the last main went, until another delivers.
	lostMain    protocol.Cause
	toldStalled time.Time
}

// assign takes the server's word on a link's role.
func (s *liveStream) assign(p *pull, role protocol.SessionRole, now time.Time) {
	switch {
	case p == s.main: // it stays so until another delivers
		if role == protocol.Main {
			s.incoming = nil
		}
	case role != protocol.Main || p.fill:
		if p.role = role; s.incoming == p {
			s.incoming = nil
		}
	case s.main == nil:
		s.main, s.incoming, p.role = p, nil, protocol.Main
		s.trace(now)
	default:
		if s.incoming = p; p.role == protocol.Main {
			p.role = protocol.Candidate
		}
	}
}

func (s *liveStream) forget(p *pull, now time.Time) {
	if s.incoming == p {
		s.incoming = nil
	}
	if s.main == p {
		switch s.main = nil; {
		case !p.open:
		case now.Sub(p.heard) > silence:
			s.lostMain = protocol.CauseSilence
		default:
			s.lostMain = protocol.CauseLeaving
		}
	}
}

func (s *liveStream) troubled(now time.Time) bool { return now.Sub(s.troubleAt) < goodSpell }

func (s *liveStream) steer(now time.Time) {
	if len(s.pulls) == 0 {
		return
	}
	for _, p := range [...]*pull{s.main, s.incoming} {
		if p != nil && p.playable(now) {
			p.play(now)
		}
	}
	down := s.dish == nil && (s.main == nil || !s.main.good(now) || s.main.loops())
	starved, still := s.starved(now)
	failing := s.failing(now)
	s.starvedSince, s.failingSince = since(s.starvedSince, starved, now), since(s.failingSince, failing, now)
	if down || starved || failing {
		s.troubleAt = now
		s.engine.wakeBy(now.Add(heartbeat))
	} else if !s.troubled(now) {
		s.longestPause, s.dual = 0, false
	}

	helper := s.bestHelper(now)
	switch {
	case down && helper == nil:
		if !s.help(now, func(p *pull) bool { return p.alive(now) }) && !s.help(now, func(*pull) bool { return true }) &&
			s.main != nil && s.main.open && now.Sub(s.main.heard) > silentFor {
			s.stalled(now)
		}
	case starved && (helper == nil || still && now.Sub(s.helpedAt) > helper.gauge.timeout()+dishStarved):
		s.help(now, func(p *pull) bool { return p.alive(now) })
	case failing && helper == nil:
		s.help(now, func(p *pull) bool { return s.spare(p, false, now) })
	}
	s.dual = s.dual || failing && helper != nil
	s.switchMain(helper, now)
	s.dismiss(now)
}

// since returns when a condition began to hold, or zero if it does not.
func since(began time.Time, holds bool, now time.Time) time.Time {
	if !holds {
		return time.Time{}
	}
	return when.Sooner(began, now)
}

// bestHelper returns the best link that plays well beside the primary, or nil.
func (s *liveStream) bestHelper(now time.Time) (best *pull) {
	for _, p := range s.pulls {
		if p == s.main || !p.good(now) || p.loops() {
			continue
		}
		if best == nil || !best.delivering(now) && p.delivering(now) || p == s.incoming && p.delivering(now) {
			best = p
		}
	}
	return best
}

func (p *pull) delivering(now time.Time) bool { return now.Sub(p.delivered) < mainStarved }

// spare reports whether an idle link is worth asking for missing packets.
func (s *liveStream) spare(p *pull, otherDish bool, now time.Time) bool {
	return p.playable(now) && p.alive(now) && p.refusals == 0 && !s.sharesQueue(p, now) && (!otherDish || s.otherDish(p))
}

func (s *liveStream) otherDish(p *pull) bool { return p.dishID() != s.lineage[0] }

// help plays the best idle link that suits, and reports whether there was one.
func (s *liveStream) help(now time.Time, suits func(*pull) bool) bool {
	rank := func(p *pull) (rank int) {
		if p.role != protocol.Backup {
			rank++
		}
		if now.Sub(p.fresh) > 2*statusEvery {
			rank += 2
		}
		return rank + 4*p.refusals
	}
	var best *pull
	for _, p := range s.pulls {
		if p != s.main && p.playable(now) && suits(p) && (best == nil || rank(p) < rank(best)) {
			best = p
		}
	}
	if best != nil {
		best.play(now)
		s.helpedAt = now
	}
	return best != nil
}

// callHelp plays one more link, for a gap that none of the others fills.
func (s *liveStream) callHelp(otherDish bool, now time.Time) {
	s.troubleAt = now
	s.help(now, func(p *pull) bool { return s.spare(p, otherDish, now) })
}

// terms tells the merge what the links could still do about a gap.
func (s *liveStream) terms(now time.Time) merge.Terms {
	terms := merge.Terms{Latency: s.engine.config.Latency}
	for _, p := range s.pulls {
		switch {
		case !p.playing:
			if p != s.main && s.spare(p, false, now) {
				terms.Spare, terms.SpareDish = true, terms.SpareDish || s.otherDish(p)
			}
		case p.silent(now):
		case p.inputs == nil:
			terms.Awaited = true
		default:
			terms.Checked = terms.Checked || s.otherDish(p)
		}
	}
	return terms
}

// switchMain makes a link that plays the main, if the time for that has come.
func (s *liveStream) switchMain(helper *pull, now time.Time) {
	ready := func(p *pull) bool {
		return p != nil && p.inputs != nil && p.good(now) && !p.loops() &&
			(p.delivering(now) || now.Sub(s.log.Newest()) > idleMove && s.engine.passed(p.answeredAt.Add(idleMove), now))
	}
	to, cause := helper, s.verdict(helper, now)
	if s.lostMain != "" && ready(s.main) { // the server has replaced a main that was lost
		to, cause = s.main, s.lostMain
	} else if ready(s.incoming) {
		if to = s.incoming; cause == "" {
			cause = protocol.CauseMoved
		}
	}
	if cause == "" || s.dish != nil || !ready(to) {
		return
	}
	switched := protocol.Switched{Stream: s.name, To: to.id, Cause: cause, Pause: s.longestPause}
	if newest := s.log.Newest(); to.delivering(now) && !newest.IsZero() { // its packets may still wait for a repair
		switched.Pause = max(switched.Pause, now.Sub(newest))
	}
	if old := s.main; old != nil && old != to {
		switched.From, old.role = old.id, protocol.Backup
		if old.playing {
			old.pause(now)
		}
	}
	if s.incoming == to {
		s.incoming = nil
	}
	s.main, to.role, s.lostMain = to, protocol.Main, ""
	s.starvedSince, s.failingSince, s.dual = time.Time{}, time.Time{}, false
	s.trace(now)
	s.engine.emit(Switched{switched, to.peerName})
}

// verdict returns why the helper should replace the main, or nothing.
func (s *liveStream) verdict(helper *pull, now time.Time) protocol.Cause {
	lasted := func(began time.Time, d time.Duration) bool { return !began.IsZero() && now.Sub(began) >= d }
	switch main := s.main; {
	case helper == nil:
	case main == nil && s.lostMain != "":
		return s.lostMain
	case main == nil || main.leaving(now):
		return protocol.CauseLeaving
	case !main.open:
	case main.silent(now) && helper.heard.Sub(main.heard) >= silentFor:
		return protocol.CauseSilence
	case main.silent(now) && now.Sub(when.Later(main.flowed, main.playedAt)) >= starvedFor:
		return protocol.CauseStarved
	case main.loops() || main.refusals > 3, lasted(s.starvedSince, starvedFor) && helper.delivering(now):
		return protocol.CauseStarved
	case lasted(s.failingSince, failingFor) && s.outdone(helper, now):
		return protocol.CauseDegraded
	}
	return ""
}

// outdone reports whether a helper has proved clearly better than the main.
func (s *liveStream) outdone(helper *pull, now time.Time) bool {
	return helper != nil && s.main != nil && now.Sub(helper.playedAt) > time.Second && helper.gauge.loss() < s.main.gauge.loss()/2
}

// dismiss pauses the helpers that are no longer needed, or do harm.
func (s *liveStream) dismiss(now time.Time) {
	for _, p := range s.pulls {
		if !p.playing || p == s.main || p == s.incoming {
			continue
		}
		harms := s.harms(p, now)
		if harms {
			p.sharedUntil = now.Add(sharedRest)
		}
		if harms || p.loops() || s.engine.passed(when.Later(s.troubleAt, p.playedAt).Add(goodSpell), now) {
			p.pause(now)
		}
	}
}

// stalled has the node check its own network, at most once a second.
func (s *liveStream) stalled(now time.Time) {
	if now.Sub(s.toldStalled) >= time.Second {
		s.toldStalled = now
		s.engine.emit(Stalled{})
	}
}
