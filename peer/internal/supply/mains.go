package supply

import (
	"cmp"
	"slices"
	"time"

	"charms/peer/internal/link"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// This file changes the mains: on the server's order, or after a failure. Either
// way the new ones deliver before the old are let go.

// idleMove is how long a change waits for a new main's first packet while the
// stream itself is silent.
const idleMove = 300 * time.Millisecond

// Change says that the mains are others than before.
type Change struct {
	// From and To are the main that went, if there was one, and the one that came.
	// To is 0 where a single whole main does not describe both before and after.
	From, To protocol.SessionID
	Mains    []protocol.MainShare
	Cause    protocol.Cause
	// Pause is the longest that the stream stood still.
	Pause time.Duration
}

// news is what a Supply has to tell.
type news struct {
	change  *Change
	stalled bool
	// lost is why a main went, until others deliver in its place.
	lost protocol.Cause
	// shares says that the server is to be told in Shares: it asked in them, or knows of several mains.
	shares bool
	// pause is the longest since the trouble or the move began.
	pause time.Duration
}

func (n *news) begin(wasNewest, newest time.Time, unsettled bool) {
	n.change, n.stalled = nil, false
	if !unsettled {
		n.pause = 0
	}
	if !wasNewest.IsZero() {
		n.pause = max(n.pause, newest.Sub(wasNewest))
	}
}

// Change returns how the last Step changed the mains, or nil.
func (s *Supply) Change() *Change { return s.news.change }

// Stalled reports whether every link is silent, so that the fault may be this node's.
func (s *Supply) Stalled() bool { return s.news.stalled }

// Assign takes the server's word on a link's role. Main stands for the whole stream.
func (s *Supply) Assign(l *Link, role protocol.SessionRole) {
	switch {
	case role != protocol.Main || l.fill:
		if l.own == 0 { // a main stays one until others deliver
			l.role = role
		}
		if l.own == 0 && l.ordered != 0 {
			s.dropOrder()
		}
	case s.owned() == 0:
		s.dropOrder()
		l.own, l.help, l.role = stream.All, 0, protocol.Main
	default:
		s.dropOrder()
		if l.own != stream.All {
			l.ordered = stream.All
		}
	}
}

// Order takes the server's list of mains, and reports whether it can be followed.
// Each keeps as much as it can of what it has.
func (s *Supply) Order(mains []protocol.MainShare) bool {
	s.dropOrder()
	links, sum := make([]*Link, len(mains)), 0
	for i, main := range mains {
		at := slices.IndexFunc(s.links, func(l *Link) bool { return l.ID == main.Session })
		if at < 0 || main.Share == 0 || slices.Contains(links, s.links[at]) || s.source != nil {
			return false
		}
		links[i], sum = s.links[at], sum+int(main.Share)
	}
	if sum != int(protocol.WholeShare) {
		return false
	}
	free := stream.All
	for i, l := range links {
		l.ordered = l.own.First(mains[i].Share)
		free &^= l.ordered
	}
	for i, l := range links {
		l.ordered |= (free & l.help).First(mains[i].Share - l.ordered.Share())
		l.ordered |= (free &^ l.ordered).First(mains[i].Share - l.ordered.Share())
		free &^= l.ordered
	}
	s.news.shares = true
	return true
}

func (s *Supply) dropOrder() {
	for _, l := range s.links {
		l.ordered = 0
	}
}

func (s *Supply) ordering() bool {
	return slices.ContainsFunc(s.links, func(l *Link) bool { return l.ordered != 0 })
}

// orderOpen reports whether all links of the order are open, so that it can be played.
func (s *Supply) orderOpen() bool {
	return !slices.ContainsFunc(s.links, func(l *Link) bool { return l.ordered != 0 && !l.Open })
}

// ready reports whether a link has shown that it can be a main.
func (s *Supply) ready(l *Link, now time.Time) bool {
	if s.throttle.state != whole && l.Phase == link.Idle { // it rests while another carries the thinned stream
		return l.Alive
	}
	silentStream := now.Sub(s.stream.Newest) > idleMove && now.Sub(l.Answered) >= idleMove
	return l.Phase == link.Playing && l.good() && (l.Delivering || silentStream || l.own != 0)
}

func (s *Supply) changeMains(now time.Time) {
	if s.source != nil || s.state == Steady && !s.ordering() && s.news.lost == "" {
		return
	}
	if slices.ContainsFunc(s.links, func(l *Link) bool { return l.ordered != 0 && l.Silent && !l.Alive }) {
		s.dropOrder() // it cannot be followed, and keeps its other links from helping
	}
	before := s.Main()
	wasSeveral := s.several()
	cause := s.followOrder(now)
	if cause == "" {
		cause = s.promoteHelpers(now)
	}
	if main := s.Main(); cause == "" && s.news.lost != "" && s.owned() == stream.All && main.Delivering && s.ready(main, now) {
		before, cause = nil, s.news.lost // the server has replaced a main that was lost
	}
	if cause != "" {
		s.tell(before, wasSeveral, cause, now)
	}
}

// followOrder makes the ordered links the mains once all are ready, and returns why.
func (s *Supply) followOrder(now time.Time) protocol.Cause {
	// A main that is still catching up keeps its place until it has brought what a new one lacks.
	unready := func(l *Link) bool { return l.ordered != 0 && (!s.ready(l, now) || l.Joining) }
	if !s.ordering() || slices.ContainsFunc(s.links, unready) {
		return ""
	}
	cause := s.news.lost
	for _, l := range s.links {
		if helper := s.bestHelper(l.own); helper != nil && cause == "" {
			cause = verdict(l, helper, now)
		}
	}
	for _, l := range s.links {
		l.help &^= l.ordered
		s.own(l, l.ordered)
	}
	s.dropOrder()
	return cmp.Or(cause, protocol.CauseMoved)
}

// promoteHelpers hands to their helpers the sixteenths that have no main, or
// those of a main that has failed, and returns why.
func (s *Supply) promoteHelpers(now time.Time) protocol.Cause {
	var ready stream.Mask
	for _, l := range s.links {
		if s.ready(l, now) {
			ready |= l.help
		}
	}
	mask, cause := stream.All&^s.owned(), cmp.Or(s.news.lost, protocol.CauseLeaving)
	for _, main := range s.links {
		if helper := s.bestHelper(main.own); mask == 0 && helper != nil && main.own&^ready == 0 {
			if why := verdict(main, helper, now); why != "" {
				mask, cause = main.own, why
				s.own(main, 0)
			}
		}
	}
	if mask == 0 || mask&^ready != 0 {
		return ""
	}
	for _, needMedia := range [...]bool{true, false} {
		for _, l := range s.links {
			if taken := l.help & mask; taken != 0 && s.ready(l, now) && (l.Delivering || !needMedia) {
				s.own(l, l.own|taken)
				l.help, mask = l.help&^taken, mask&^taken
			}
		}
	}
	return cause
}

// own sets what a link carries as a main. One that no longer carries any becomes a backup.
func (s *Supply) own(l *Link, mask stream.Mask) {
	switch {
	case mask != 0:
		l.role = protocol.Main
	case l.own != 0:
		l.role, l.trouble = protocol.Backup, fine
	}
	l.own = mask
}

func (s *Supply) tell(before *Link, wasSeveral bool, cause protocol.Cause, now time.Time) {
	change, main := &Change{Cause: cause, Pause: s.news.pause}, s.Main()
	if main.Delivering && !s.stream.Newest.IsZero() { // its packets may still wait for a repair
		change.Pause = max(change.Pause, now.Sub(s.stream.Newest))
	}
	for _, l := range s.links {
		if l.own != 0 {
			change.Mains = append(change.Mains, protocol.MainShare{Session: l.ID, Share: l.own.Share()})
		}
	}
	if !s.news.shares && !wasSeveral && !s.several() {
		change.To = main.ID
		if before != nil {
			change.From = before.ID
		}
	}
	s.news = news{change: change, shares: s.several() || s.ordering() && s.news.shares}
}
