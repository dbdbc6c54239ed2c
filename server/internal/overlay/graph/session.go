package graph

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/overlay/reach"
)

// Whole is all of a stream.
const Whole = protocol.WholeShare

// Role is what a session is to its host.
type Role int

// The roles of sessions.
const (
	Candidate Role = iota // opened to become a main, or to be measured
	Main                  // carries the stream, or a share of it
	Backup                // idle until the host asks
	Fill                  // a backup between two dishes, which is no part of the tree
)

// Wire returns the role as peers and views know it.
func (r Role) Wire() protocol.SessionRole {
	return [...]protocol.SessionRole{protocol.Candidate, protocol.Main, protocol.Backup, protocol.Backup}[r]
}

// State is how far a session has come.
type State int

// The states of a session, in their order.
const (
	Held    State = iota // it holds its place, and neither end knows of it
	Opening              // both ends have been told
	Open                 // by the host's word
	Closed
)

// Session is a link from a relayer to a host.
type Session struct {
	ID            protocol.SessionID
	Host, Relayer *Seat
	State         State
	// Route is how it is to be opened. Once it is open, Local says how it was.
	Route reach.Route
	// Limit is the most that the host may move onto it by itself.
	Limit protocol.Share
	// Adopted is set if it was open before the server knew of it.
	Adopted         bool
	Created, Opened time.Time
	Path            protocol.Path
	Channels        int
	// RelayerOpen is set once the relayer has the link, too.
	RelayerOpen bool
	Probe       Probe

	role   Role
	booked booking
}

// Probe is what was measured of a session's path.
type Probe struct {
	At        time.Time
	Available protocol.Rate
	RTT       time.Duration
}

// Role returns what it is to its host.
func (s *Session) Role() Role { return s.role }

// Idle reports whether it neither plays nor has been ordered to.
func (s *Session) Idle() bool { return s.role != Main && s.Host.order.Of(s) == 0 }

// Tunnel reports whether either end is the last resort.
func (s *Session) Tunnel() bool { return s.Host.Node.IsLastResort() || s.Relayer.Node.IsLastResort() }

// Narrow reports whether its path was measured to leave the stream no room for repair.
func (s *Session) Narrow() bool {
	return s.Probe.Available > 0 && s.Probe.Available < s.Host.Stream.rate()*9/8
}

// Wide reports whether its path was measured to carry the stream with ease.
func (s *Session) Wide() bool { return s.Probe.Available >= s.Host.Stream.rate()*3/2 }

// View returns it as plain data.
func (s *Session) View() live.Session {
	h, r := s.Host, s.Relayer
	v := live.Session{
		ID: s.ID, Stream: h.Stream.Name, Host: h.Node.ID, Relayer: r.Node.ID, HostName: h.Node.Name, RelayerName: r.Node.Name,
		Role: s.role.Wire(), Share: h.Feed().Of(s), State: protocol.Punching, Path: s.Path, Channels: s.Channels,
		Fill: s.role == Fill, LastResort: s.Tunnel(), Created: s.Created, Opened: s.Opened, Available: s.Probe.Available,
	}
	if s.State == Open {
		v.State = protocol.Active
	}
	if !v.Fill {
		v.Depth = max(r.depth, 0) + 1
	}
	if q := &h.Report; v.Share > 0 {
		v.Role = protocol.Main
		v.Quality = live.Quality{Health: q.Health, Rate: q.Rate, RTT: q.RTT, Jitter: q.Jitter, Loss: q.Loss, Thinning: q.Thinning}
	}
	return v
}

// Part is a main with its share.
type Part struct {
	*Session
	Share protocol.Share
}

// Parts are all the mains of a host.
type Parts []Part

// Of returns a session's share, which is 0 if it is not among them.
func (ps Parts) Of(s *Session) protocol.Share {
	for _, p := range ps {
		if p.Session == s {
			return p.Share
		}
	}
	return 0
}

// Sum adds up the shares.
func (ps Parts) Sum() (sum int) {
	for _, p := range ps {
		sum += int(p.Share)
	}
	return sum
}

// AllOpen reports whether every session is open.
func (ps Parts) AllOpen() bool {
	return !slices.ContainsFunc(ps, func(p Part) bool { return p.State != Open })
}

// Same reports whether both give each session the same share.
func (ps Parts) Same(other Parts) bool {
	return len(ps) == len(other) && !slices.ContainsFunc(ps, func(p Part) bool { return other.Of(p.Session) != p.Share })
}

// Without returns a copy that lacks a session.
func (ps Parts) Without(s *Session) Parts {
	return slices.DeleteFunc(slices.Clone(ps), func(p Part) bool { return p.Session == s })
}

func (ps Parts) sorted() Parts {
	return slices.SortedStableFunc(slices.Values(ps), func(a, b Part) int { return cmp.Compare(b.Share, a.Share) })
}

// usableBy reports whether they are distinct sessions of a host, with shares that their ends understand.
func (ps Parts) usableBy(h *Seat) bool {
	for i, p := range ps {
		if p.Host != h || p.State == Closed || p.role == Fill || p.Share == 0 || ps[:i].Of(p.Session) > 0 || p.Share < Whole && !h.Node.Shares() {
			return false
		}
	}
	return ps.Sum() <= int(Whole)
}

// What the graph refuses.
var (
	ErrInTheWay = errors.New("the session would close a loop, repeat another or be one too many")
	ErrParts    = errors.New("the shares do not make up the stream")
	ErrNoRoom   = errors.New("a relayer has no room for its share")
)

// Obstacles returns sessions of which one must go before a relayer can be linked to a host, or none.
func (g *Graph) Obstacles(relayer, host *Seat, role Role) []*Session {
	switch {
	case host.UpFrom(relayer) != nil:
		return []*Session{host.UpFrom(relayer)}
	case len(host.ups) >= host.MaxUps():
		return host.ups
	case role == Fill:
		return nil
	}
	return g.Below(host).chain(relayer)
}

// Link adds a session, in any role but Main.
func (g *Graph) Link(s *Session, role Role) error {
	if s.Relayer == s.Host || role == Main || len(g.Obstacles(s.Relayer, s.Host, role)) > 0 {
		return ErrInTheWay
	}
	s.role, s.Created = role, g.Now
	s.Host.ups = append(s.Host.ups, s)
	s.Relayer.downs.Add(s)
	g.Book(s)
	return nil
}

// Unlink removes a session, and with it any order that it is part of.
func (g *Graph) Unlink(s *Session) {
	h, order := s.Host, s.Host.order
	s.State = Closed
	h.ups = slices.DeleteFunc(h.ups, func(up *Session) bool { return up == s })
	s.Relayer.downs.Remove(s)
	g.Book(s)
	if order.Of(s) > 0 {
		order = nil
	}
	if s.role == Main {
		h.LostMain = s.Relayer.Node.Name
	}
	g.setFeed(h, h.mains.Without(s), order)
	g.Touch(s.Relayer)
}

// SetRole makes an idle session a Backup or a Candidate.
func (g *Graph) SetRole(s *Session, role Role) {
	if s.Idle() && s.role != Fill && (role == Backup || role == Candidate) {
		s.role = role
		g.Book(s)
	}
}

// Order books the mains that a host is to change to. With none, it takes the order back.
func (g *Graph) Order(h *Seat, order Parts) error {
	if len(order) > 0 && (order.Sum() != int(Whole) || !order.usableBy(h)) {
		return ErrParts
	}
	for _, p := range order {
		if p.Share > max(h.mains.Of(p.Session), p.Relayer.RoomFor(h, p.Session, p.Route.Local).Free) {
			return ErrNoRoom
		}
	}
	g.setFeed(h, h.mains, order.sorted())
	return nil
}

// SetMains records what a host plays. That is a fact, so it need not fit any
// room. Its other mains become backups, and an order that it fulfils is done.
func (g *Graph) SetMains(h *Seat, mains Parts) error {
	if !mains.usableBy(h) || !mains.AllOpen() {
		return ErrParts
	}
	order := h.order
	if order.Same(mains) {
		order = nil
	}
	g.setFeed(h, mains.sorted(), order)
	return nil
}

func (g *Graph) setFeed(h *Seat, mains, order Parts) {
	if !mains.Same(h.mains) {
		h.TroubleFrom = time.Time{}
	}
	if len(mains) == 0 && len(h.mains) > 0 {
		h.DepthSince = g.Now
	}
	h.Stream.opening -= h.opening()
	h.mains, h.order = mains, order
	h.Stream.opening += h.opening()
	for _, s := range h.ups {
		switch {
		case mains.Of(s) > 0:
			s.role = Main
		case order.Of(s) > 0:
			s.role = Candidate
		case s.role == Main:
			s.role = Backup
		}
		g.Book(s)
	}
	if len(h.Feed()) > 0 {
		h.Stream.Waiting.Remove(h)
		h.Wait = Wait{}
	}
	if len(mains) > 0 {
		h.WaitingSince = time.Time{}
	}
	h.Revision++
	g.reroot(h)
	g.Refresh(h.Node)
	g.Touch(h)
}

// opening is what the seat adds to Stream.Opening.
func (s *Seat) opening() int {
	if len(s.mains) == 0 && len(s.order) > 0 {
		return 1
	}
	return 0
}
