// Package air keeps what is on the air: which nodes offer a stream and which
// ask for it, at what rate, and whether it has been ended.
package air

import (
	"fmt"
	"slices"
	"time"

	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/overlay/graph"
	"charms/server/internal/overlay/post"
	"charms/server/internal/overlay/programme"
	"charms/server/internal/overlay/session"
)

const (
	// linger spares a subscribed node a new set-up when one host follows another.
	linger = 3 * time.Second
	// MaxCatalog listings fit a message even if every character must be escaped.
	MaxCatalog = 400
)

// Seats gives nodes their seats in streams, and takes them away.
type Seats struct {
	g         *graph.Graph
	post      *post.Post
	keeper    *session.Keeper
	Programme programme.Programme
	Endings   programme.Endings
	// dropped is told of each seat that goes.
	dropped func(*graph.Seat)
	// idleSince holds the subscribed seats that feed nobody.
	idleSince map[*graph.Seat]time.Time
}

// New returns Seats with an empty programme.
func New(g *graph.Graph, post *post.Post, keeper *session.Keeper, dropped func(*graph.Seat)) *Seats {
	return &Seats{g: g, post: post, keeper: keeper, Endings: programme.Endings{}, dropped: dropped, idleSince: map[*graph.Seat]time.Time{}}
}

// admit returns the node's seat in a stream, or refuses it.
func (a *Seats) admit(n *graph.Node, name protocol.StreamName) *graph.Seat {
	if err := name.Check(); err != nil {
		a.refuse(n, name, protocol.CodeMalformed, err.Error())
		return nil
	}
	if !n.Allows(name) {
		a.refuse(n, name, protocol.CodeForbidden, fmt.Sprintf("this node's invite does not cover the stream %q: ask the admin for one that does", name))
		return nil
	}
	fresh, s := a.g.Stream(name) == nil, a.g.Seat(n, name)
	if s == nil {
		a.refuse(n, name, protocol.CodeForbidden, fmt.Sprintf("a node can take part in at most %d streams", graph.MaxSeats))
	} else if fresh {
		s.Stream.Ended = a.Endings.Of(a.g.Now, name).Reason
	}
	return s
}

func (a *Seats) refuse(n *graph.Node, name protocol.StreamName, code protocol.ErrorCode, reason string) {
	if name.Check() != nil {
		name = ""
	}
	a.post.Tell(n, &protocol.Error{Code: code, Reason: reason, Stream: name})
	a.post.Record(a.g.Now, n, live.Event{Kind: live.EventRefused, Stream: name, Detail: reason})
}

// Request takes in a Request, and returns the seat unless it is refused.
func (a *Seats) Request(n *graph.Node, name protocol.StreamName) *graph.Seat {
	s := a.admit(n, name)
	if s != nil {
		s.Requested, s.Wait = true, graph.Wait{}
		a.g.Refresh(n)
		a.g.Touch(s)
	}
	return s
}

// Release takes in a Release. From a subscribed node, it answers an earlier Subscribe Off.
func (a *Seats) Release(s *graph.Seat) {
	if s.Requested = false; s.Source == nil && !s.Subscribed {
		a.Vacate(s, s.Node.Name+" no longer wants the stream")
	}
}

// Resume takes in the offers and requests of a Resume. carried names the streams
// whose sessions the node has carried over a restart of the server.
func (a *Seats) Resume(n *graph.Node, m *protocol.Resume, carried map[protocol.StreamName]bool) {
	offers, requests := m.Offers[:min(len(m.Offers), graph.MaxSeats+1)], m.Requests[:min(len(m.Requests), graph.MaxSeats+1)]
	for _, s := range slices.Clone(n.Seats) {
		name := s.Stream.Name
		if slices.ContainsFunc(offers, func(m protocol.Offer) bool { return m.Source && m.Stream == name }) {
			s.Requested = false
		} else if a.Withdraw(s); !slices.Contains(requests, protocol.Request{Stream: name}) {
			a.Vacate(s, n.Name+" no longer has the stream")
			a.DropIfIdle(s)
		}
	}
	for _, request := range requests {
		if s := a.Request(n, request.Stream); s != nil && (s.Subscribed || n.IsLastResort()) {
			a.Subscribe(s)
		}
	}
	for i := range offers {
		a.offer(n, &offers[i], occasion{carried: carried[offers[i].Stream]})
	}
}

// EnforceRights takes a node out of the streams that it may not be in.
func (a *Seats) EnforceRights(n *graph.Node) {
	for _, s := range slices.Clone(n.Seats) {
		if !n.Allows(s.Stream.Name) || s.Source != nil && n.Acts != protocol.RoleRelayer {
			a.Vacate(s, n.Name+" may no longer have this stream")
			a.DropIfIdle(s)
		}
	}
}

// Vacate ends all that a seat does. The seat goes at its next review.
func (a *Seats) Vacate(s *graph.Seat, reason string) {
	s.Requested, s.Subscribed, s.WaitingSince = false, false, time.Time{}
	a.keeper.CloseAll(s, reason)
	a.Withdraw(s)
	s.Stream.Waiting.Remove(s)
}

// DropIfIdle removes a seat that has nothing left to do, and reports whether it did.
func (a *Seats) DropIfIdle(s *graph.Seat) bool {
	if len(s.Ups())+len(s.Downs()) > 0 || s.Node.Online && (s.Source != nil || s.Wants()) {
		return false
	}
	a.Withdraw(s)
	a.keeper.StepExchange(s)
	a.g.Drop(s)
	delete(a.idleSince, s)
	a.dropped(s)
	return true
}

// Subscribe has a node take a stream for the sake of others, for as long as it feeds any.
func (a *Seats) Subscribe(s *graph.Seat) {
	s.Subscribed = true
	a.g.Refresh(s.Node)
	a.post.Tell(s.Node, &protocol.Subscribe{Stream: s.Stream.Name})
}

// Unsubscribe lets a subscribed seat go once it has fed nobody for a while. Until then it returns when that will be.
func (a *Seats) Unsubscribe(s *graph.Seat) time.Time {
	n, load := s.Node, s.Load()
	if !s.Subscribed || load.Hosts+load.Browsers > 0 || n.IsLastResort() && len(s.Downs()) > 0 {
		delete(a.idleSince, s)
		return time.Time{}
	}
	a.idleSince[s] = when.Sooner(a.idleSince[s], a.g.Now)
	if due := when.Later(a.idleSince[s].Add(linger), a.g.Settling); a.g.Now.Before(due) {
		return due
	}
	// Any other node says by itself whether it still wants the stream.
	if s.Subscribed = false; !s.Wants() && s.Source == nil {
		a.Vacate(s, "nobody needs the stream from "+n.Name)
	}
	a.Book(n.ID, s.Stream.Name, slices.Contains(a.Programme.BookedFor(n.ID), s.Stream.Name))
	return time.Time{}
}

// Catalog lists the streams on air that a node may request.
func (a *Seats) Catalog(n *graph.Node) *protocol.Catalog {
	var list []protocol.Listing
	for _, st := range a.g.Streams() {
		if st.OnAir() && n.Allows(st.Name) && !st.Name.IsRehearsal() && len(list) < MaxCatalog {
			list = append(list, protocol.Listing{Name: st.Name, Title: st.Media.Title, Rate: st.Rate})
		}
	}
	return &protocol.Catalog{Streams: list}
}
