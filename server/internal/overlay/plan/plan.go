// Package plan decides who feeds whom. It reads the graph, and proposes one change at a time.
//
// A host needs mains that carry the whole stream, and backups that could carry
// the largest of their shares. A dish needs fills. Each need is met in one way:
//
//	what it has ──────────► cost ─┐
//	                              ├─► the cheaper ─► Change
//	the relayers' offers ─► cost ─┘        │ nothing better: another host may make way
//
// cost.go prices a link, search.go gathers the offers, choice.go combines them,
// and timing.go says when a search is worth its while.
package plan

import (
	"slices"
	"time"

	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/overlay/graph"
	"charms/server/internal/overlay/reach"
)

// Kind is what a Change does.
type Kind int

// The kinds of Change.
const (
	None  Kind = iota
	Link       // give Host the Offers in a Role, opening the sessions that are missing
	Hold       // book the Offers as backups, and tell neither end yet
	Close      // close Session
	Wait       // queue Host, and tell it why unless the cause is empty
)

// Change is one step toward a better overlay.
type Change struct {
	Kind   Kind
	Host   *graph.Seat
	Role   graph.Role
	Offers []Offer
	// Giver, if set, holds the room that Host is to have, and gets other mains.
	Giver *Change

	Session *graph.Session
	Reason  string
	Wait    graph.Wait
	// Again is when to ask next about the seat, if nothing happens meanwhile.
	Again time.Time
}

// Offer is a share of the stream that a relayer could send a host.
type Offer struct {
	Relayer *graph.Seat
	Share   protocol.Share
	// Limit is the most that the relayer has room for.
	Limit protocol.Share
	Route reach.Route

	// session is the one that joins the two already, or nil.
	session *graph.Session
	// spare is set if the offer leaves every reserve whole.
	spare bool
	cost  int
}

// Probing is how far the probes of a host's paths have come.
type Probing int

// The states of a host's probes.
const (
	NotProbing Probing = iota
	Measuring          // its links are left as they are
	AllNarrow          // … and it needs one more to measure
)

// Planner remembers only what it needs to pace itself.
type Planner struct {
	g       *graph.Graph
	seats   map[*graph.Seat]*pace
	streams map[*graph.Stream]*mood
}

// New returns a Planner for a graph.
func New(g *graph.Graph) *Planner {
	return &Planner{g, map[*graph.Seat]*pace{}, map[*graph.Stream]*mood{}}
}

// Forget takes in that a seat has been dropped.
func (p *Planner) Forget(s *graph.Seat) {
	if delete(p.seats, s); s.Stream.Seats.Len() == 0 {
		delete(p.streams, s.Stream)
	}
}

// Reconsider has a seat's main compared with others at once, however lately that was done.
func (p *Planner) Reconsider(s *graph.Seat) {
	entry(p.seats, s).main, s.MovedAt = retry{}, time.Time{}
	p.g.Touch(s)
}

// Next returns the best next change for a seat, and takes it that the change is made.
func (p *Planner) Next(h *graph.Seat, probing Probing) Change {
	roles := []graph.Role{graph.Main, graph.Candidate, graph.Backup}
	if h.Source != nil {
		roles = []graph.Role{graph.Fill}
	}
	if h.Stream.Exchange.Involves(h) {
		return Change{}
	}
	if probing != NotProbing {
		entry(p.seats, h).main = retry{} // what the probes find is weighed at once
	}
	var again time.Time
	for _, role := range roles {
		v := p.search(h, role)
		v.probing = probing
		c := v.next()
		again = when.Sooner(again, v.again)
		if c.Kind != None {
			c.Again = again
			return c
		}
	}
	return Change{Again: again}
}

// next compares what the host has in one role with the best that it could have.
func (v *search) next() Change {
	if v.need == 0 || v.role == graph.Candidate && v.probing != AllNarrow {
		return Change{}
	}
	have := v.held()
	if c := v.tidy(have); c.Kind != None || !v.due(have) {
		return c
	}
	best := v.find()
	if best.cost < have.cost && v.worth(best, have) {
		v.note(have)
		return v.change(best)
	}
	c := v.makeWay(have)
	v.putOff(have)
	if c.Kind == None && v.role == graph.Main && len(v.host.Feed()) == 0 {
		return Change{Kind: Wait, Host: v.host, Wait: v.whyWaiting(best)}
	}
	return c
}

func (v *search) change(c choice) Change {
	kind := Link
	if v.role == graph.Backup && !v.ripe() {
		kind = Hold
	}
	return Change{Kind: kind, Host: v.host, Role: v.role, Offers: c.offers}
}

// held prices the links that the host plays, or the best of those that stand by.
func (v *search) held() choice {
	var offers []Offer
	for _, s := range v.host.Ups() {
		share := v.host.Mains().Of(s)
		if v.role != graph.Main {
			share = 0
			if s.State == graph.Open && v.standsBy(s) {
				share = min(s.Limit, v.most())
			}
		}
		if share > 0 {
			offers = append(offers, v.priced(Offer{Relayer: s.Relayer, Share: share, Route: reach.Route{Local: s.Route.Local}, session: s}))
		}
	}
	if v.role == graph.Main {
		return v.choiceOf(offers)
	}
	slices.Reverse(offers) // of two alike the newer wins, or a replacement could be made over and over
	return v.combine(offers)
}

// standsBy reports whether a session counts toward the backups or fills.
func (v *search) standsBy(s *graph.Session) bool {
	return v.role != graph.Candidate && s.Idle() && (s.Role() != graph.Candidate || v.probing == NotProbing)
}

// opening reports whether a link that is to stand by has yet to open.
func (v *search) opening() bool {
	return slices.ContainsFunc(v.host.Ups(), func(s *graph.Session) bool { return v.standsBy(s) && s.State != graph.Open })
}

// tidy closes a link that is of no use, or puts one that is kept into its role.
func (v *search) tidy(have choice) Change {
	h := v.host
	for _, s := range h.Ups() {
		kept := slices.IndexFunc(have.offers, func(o Offer) bool { return o.session == s })
		switch reason := v.useless(s); {
		case reason != "":
			return Change{Kind: Close, Session: s, Reason: reason}
		case v.role == graph.Main || !v.standsBy(s) || !v.settled():
		case s.State == graph.Held && v.ripe():
			return v.change(choice{offers: []Offer{{Relayer: s.Relayer}}})
		case kept >= 0 && s.Role() == graph.Candidate:
			return Change{Kind: Link, Host: h, Role: v.role, Offers: have.offers[kept : kept+1]}
		case kept < 0 && !v.opening() && (s.Relayer.Node.Online || len(h.Ups()) >= h.MaxUps()-1):
			// A relayer that is only cut off from the server keeps its link, unless links run short.
			return Change{Kind: Close, Session: s, Reason: "the host has a better link that stands by"}
		}
	}
	return Change{}
}

// useless says why a link that does not play is worse than none, or is empty.
func (v *search) useless(s *graph.Session) string {
	h, r := v.host, s.Relayer
	switch {
	case s.Role() == graph.Main || len(h.Feed()) > 0 && !v.settled():
	case s.Role() == graph.Fill:
		if n := r.Node; v.settled() && (n.Leaving || n.Drained || n.Ready && r.Source == nil) {
			return "the other dish no longer stands by"
		}
	case r.Unfit() != "" && (s.Idle() || s.State != graph.Open):
		return "its relayer can no longer take hosts"
	case !s.Idle():
	case r.Node.IsLastResort():
		if len(h.Mains()) > 0 {
			return "the host no longer needs the last resort"
		}
	case s.State == graph.Held && (!r.CanFeed() || len(h.Feed()) == 0):
		return "its place is no longer needed"
	case r.Node.Ready && r.Source == nil && (len(r.Feed()) == 0 || r.Depth() == graph.Unrooted && h.Depth() != graph.Unrooted) &&
		v.passed(r.DepthSince.Add(doubtAfter)):
		// The link would keep the relayer, and those above it, from being fed through this host.
		return "its relayer has no feed"
	}
	return ""
}

// worth reports whether a cheaper choice is to be taken now.
func (v *search) worth(best, have choice) bool {
	h := v.host
	switch {
	case v.role == graph.Backup && !v.ripe():
		return best.spare() && best.cost < costSearchBackup
	case v.role == graph.Backup || v.role == graph.Fill:
		return true
	case !best.complete():
		return false
	case len(h.Mains()) == 0 && len(h.Order()) == 0:
		return !v.betterPlaceComing(best)
	case have.cost >= costMustLeave || h.Mains()[0].Narrow() || best.local() && !have.local():
		return true
	}
	return best.cost < costLastResort && (best.depth() <= have.depth() || v.fitsUnder(best)) && (best.spare() || h.Depth() > v.limit)
}

// fitsUnder reports whether the host and all that it feeds would stay within the
// depth limit. That is not known while a relayer, or one above it, is moving.
func (v *search) fitsUnder(c choice) bool {
	for _, o := range c.offers {
		for above := o.Relayer; above != nil; above = above.Parent() {
			if len(above.Order()) > 0 {
				return false
			}
		}
	}
	return c.depth()+1+v.host.Height() <= v.limit
}
