// Package supply decides which of a stream's links plays which selection. It is
// the one place that does, and goes by nothing but the links' reports and the
// time that it is handed.
//
// Each of the stream's sixteenths belongs to one main. When a main is in trouble,
// helpers play its sixteenths as well:
//
//	         a main is in trouble         a helper answers        the trouble lasts
//	Steady ───────────────────────► Doubt ───────────────► Helped ─────────────────► the helpers
//	  ▲                               │                      │                       become mains
//	  ├──── the main is back first ───┘                      │                            │
//	  └──────────────────────────────── a good spell ────────┴────────────────────────────┘
//
// Asking a helper costs only traffic, since the merge drops what comes twice.
// So it is done at the first doubt, and a main changes only when that is sure.
// Where the narrow link is the node's own, no helper helps: see throttle.go.
package supply

import (
	"slices"
	"time"

	"charms/internal/when"
	"charms/peer/internal/link"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// State is how a Supply stands with its helpers.
type State uint8

// The states of a Supply.
const (
	Steady State = iota // only the mains play
	Doubt               // a main is in trouble, and no helper has answered
	Helped              // a helper plays
)

const (
	// goodSpell without trouble returns a host to its mains.
	goodSpell = 2 * time.Second
	// review is how often anything but a steady supply is looked over.
	review = 50 * time.Millisecond
	// openingLead is the longest that other shares wait for the first to begin a silent stream.
	openingLead = 300 * time.Millisecond
)

// Link is an upstream: a session's link, or the node's own source.
type Link struct {
	ID protocol.SessionID
	// Report is set by the caller before each Step.
	link.Report

	role protocol.SessionRole
	// room is the most that it plays as a helper, unless nobody else can.
	room protocol.Share
	fill bool
	// own is what it carries as a main, ordered what the server wants it to, and
	// help what it plays for another. It plays all three.
	own, ordered, help stream.Mask
	// trouble is a main's, and began at troubleSince.
	trouble      trouble
	troubleSince time.Time
	// sharedUntil holds back a link that was found to share a main's bottleneck.
	sharedUntil time.Time
	// counted is its traffic when the line was last measured.
	counted link.Traffic
}

// Role returns what the link is to the host.
func (l *Link) Role() protocol.SessionRole { return l.role }

// Share returns what a main carries, or what another link has room for.
func (l *Link) Share() protocol.Share {
	if l.own != 0 {
		return l.own.Share()
	}
	return l.room
}

// good reports whether a link plays, or is about to, and means to go on.
func (l *Link) good() bool {
	return l.Phase != link.Idle && !l.Silent && !l.Relayer.Leaving && !l.Relayer.Loops
}

// Stream is what a Supply must know of the stream itself.
type Stream struct {
	// Newest is when media was last delivered, and Lost when a packet was last given up.
	Newest, Lost time.Time
	// Opening says that a link that begins now would begin at a keyframe of its own choice.
	Opening bool
	// Fading is when the node's own source last had a gap.
	Fading time.Time
	// Dish is the node at whose dish the stream begins.
	Dish protocol.NodeID
}

// Supply is the upstream side of one stream.
type Supply struct {
	latency time.Duration
	links   []*Link
	// source is set where the node has its own. It is then the one main, for good.
	source *Link
	stream Stream

	state State
	// troubleAt is the last moment of trouble.
	troubleAt time.Time
	line      line
	throttle  throttle
	news      news
	next      time.Time
}

// New returns a Supply without links. Latency is the longest wait for a missing packet.
func New(latency time.Duration) *Supply { return &Supply{latency: latency} }

// AddSource adds the node's own source. Only its Hunger needs reporting.
func (s *Supply) AddSource() *Link {
	s.source = &Link{Report: link.Report{Open: true, Phase: link.Playing}, own: stream.All}
	s.links = append(s.links, s.source)
	return s.source
}

// Add adds a session's link.
func (s *Supply) Add(session *protocol.Session) *Link {
	l := &Link{ID: session.ID, role: protocol.Candidate, room: protocol.WholeShare, fill: session.Fill}
	if session.Share > 0 {
		l.room = min(session.Share, protocol.WholeShare)
	}
	s.links = append(s.links, l)
	s.Assign(l, session.Role)
	return l
}

// Remove takes a link away. What it carried is then nobody's, until helpers have it.
func (s *Supply) Remove(l *Link, now time.Time) {
	s.links = slices.DeleteFunc(s.links, func(other *Link) bool { return other == l })
	if l.ordered != 0 {
		s.dropOrder()
	}
	switch {
	case l.own == 0 || !l.Open:
	case now.Sub(l.Heard) > link.Silence:
		s.news.lost = protocol.CauseSilence
	default:
		s.news.lost = protocol.CauseLeaving
	}
}

// Step takes in the links' reports. Selection, Change and Stalled then have the outcome.
func (s *Supply) Step(facts Stream, now time.Time) {
	s.news.begin(s.stream.Newest, facts.Newest, s.Troubled(now) || s.ordering())
	s.stream, s.next = facts, time.Time{}
	s.troubleAt = when.Later(s.troubleAt, facts.Fading)
	wasDown := slices.ContainsFunc(s.links, func(l *Link) bool { return l.trouble == down })
	areDown, areStarved, areFailing := s.judgeMains(now)
	if areDown|areStarved|areFailing != 0 {
		s.troubleAt = now
	}
	// If the mains are back before any helper has answered, the stall was of this
	// node's own link. And a thinned stream leaves no room for two.
	if areDown|areStarved == 0 && (wasDown && s.state == Doubt || s.Thinned()) {
		s.dismissAll()
	}
	s.dismiss(now)
	s.callHelpers(areDown, areStarved, areFailing, now)
	s.changeMains(now)
	s.stepThrottle(now)
	s.state = s.nextState()
	if s.state != Steady || s.ordering() || s.news.lost != "" || s.Thinned() || facts.Opening && s.several() {
		s.next = when.Sooner(s.next, now.Add(review))
	}
}

func (s *Supply) nextState() State {
	state := Steady
	if s.owned() != stream.All {
		state = Doubt
	}
	for _, l := range s.links {
		switch {
		case l.help != 0 && l.Phase == link.Playing:
			return Helped
		case l.help != 0 || l.trouble != fine:
			state = Doubt
		}
	}
	return state
}

// Next returns when to Step again though no report changes, or zero.
func (s *Supply) Next() time.Time { return s.next }

// Troubled reports whether anything has lately been amiss.
func (s *Supply) Troubled(now time.Time) bool { return now.Sub(s.troubleAt) < goodSpell }

// Selection returns what a link is to play.
func (s *Supply) Selection(l *Link, now time.Time) stream.Selection {
	mask := s.maskOf(l)
	switch {
	case mask == 0:
	case s.throttle.state != whole:
		return s.thinnedSelection(l)
	case mask != stream.All && l.Phase == link.Idle && s.awaitsOpening(l, now):
		mask = 0
	}
	return stream.Selection{Mask: mask}
}

func (s *Supply) maskOf(l *Link) stream.Mask {
	if l.ordered != 0 && s.orderOpen() {
		return l.own | l.help | l.ordered
	}
	return l.own | l.help
}

// awaitsOpening reports whether a share waits for another to say where the stream
// begins. Each relayer would pick its own place, and the first packets be lost.
func (s *Supply) awaitsOpening(l *Link, now time.Time) bool {
	if !s.stream.Opening {
		return false
	}
	for _, first := range s.links {
		if s.maskOf(first) != 0 && first.Open && !first.Silent && first.Relayer.Refusals == 0 {
			return first != l && (first.Phase != link.Playing || now.Sub(first.Answered) < openingLead)
		}
	}
	return false
}

// Main returns the main with the largest share, or nil.
func (s *Supply) Main() (main *Link) {
	for _, l := range s.links {
		if l.own != 0 && (main == nil || l.own.Share() > main.own.Share()) {
			main = l
		}
	}
	return main
}

// owned returns the sixteenths that have a main.
func (s *Supply) owned() (mask stream.Mask) {
	for _, l := range s.links {
		mask |= l.own
	}
	return mask
}

func (s *Supply) several() bool {
	main := s.Main()
	return main != nil && main.own != stream.All
}
