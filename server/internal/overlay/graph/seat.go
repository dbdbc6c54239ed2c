package graph

import (
	"iter"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

// Unrooted is the depth of a seat that its mains do not join to a dish.
const Unrooted = -1

// Stream is a lecture under a name.
type Stream struct {
	Name  protocol.StreamName
	Media protocol.Media
	// Rate is 0 until known; LowSince is set while the dishes report less.
	Rate     protocol.Rate
	LowSince time.Time
	// Sounding is set while some dish hears it, and FewestMissing is the fewest tracks that such a dish lacks.
	Sounding      bool
	FewestMissing int
	// Since is when it went on air. Ended says why it is held off the air, or is empty.
	Since time.Time
	Ended string

	Seats, Dishes Set[*Seat]
	Feeders       Feeders
	Waiting       Queue
	// Exchange is the one that is under way, or nil.
	Exchange *Exchange

	opening int
}

// OnAir reports whether it has a source, and has not been ended.
func (st *Stream) OnAir() bool { return st.Dishes.Len() > 0 && st.Ended == "" }

// Opening counts the hosts whose first mains are being opened, each of which may bring room.
func (st *Stream) Opening() int { return st.opening }

// Exchange gives the place of one host to another, once the new links of both are open.
//
//	relayer ─► giver      becomes      relayer ─► taker ─► giver
type Exchange struct {
	Taker, Giver *Seat
	// Takes and Gets are the new mains of the two. A giver that is stopping gets none.
	Takes, Gets Parts
}

// Involves may be called on nil.
func (x *Exchange) Involves(s *Seat) bool { return x != nil && (s == x.Taker || s == x.Giver) }

// Source is what a dish has said of its stream.
type Source struct {
	protocol.Offer
	// Carried is set for a dish that had sessions when the server started.
	Carried bool
	// Lacks counts the tracks that it misses, and those that only other dishes list.
	Lacks int
}

// Wait is why a host has no main.
type Wait struct {
	Cause  live.WaitCause
	Reason string
}

// Seat is one node's part in one stream.
type Seat struct {
	Node   *Node
	Stream *Stream
	// Source is set for a dish.
	Source *Source
	// Requested is the node's own wish for the stream, and Subscribed the server's.
	Requested, Subscribed bool
	// OfferedAt is set once a host has said that it has the stream.
	OfferedAt time.Time

	Report protocol.StreamReport
	// TroubleFrom and TroubleTo are the first and last of a run of reports that say Degraded or Silent.
	TroubleFrom, TroubleTo time.Time
	// WaitingSince is set while it asks for the stream and has no main; Wait is what it was told.
	WaitingSince time.Time
	Wait         Wait
	// LostMain names the relayer of a main that ended, until the host says what it did then.
	LostMain string
	// MovedAt is when it last changed its mains without need, or by itself.
	MovedAt time.Time
	// DepthSince is when its depth, or its having a main, last changed.
	DepthSince time.Time
	// Revision grows whenever a search for it might come out otherwise.
	Revision uint64

	ups   []*Session
	downs Set[*Session]
	// mains are playing, and order is to take their place.
	mains, order Parts
	depth        int
	load         load
	listed       listing
	mark         mark
	slot         slot
}

// Ups are its sessions as the host. The caller must not change the list.
func (s *Seat) Ups() []*Session { return s.ups }

// Downs are its sessions as the relayer. The caller must not change the list.
func (s *Seat) Downs() []*Session { return s.downs.Items() }

// SampleDowns yields at most limit of its Downs, from a place that depends on seed.
func (s *Seat) SampleDowns(seed uint64, limit int) iter.Seq[*Session] {
	return s.downs.Sample(seed, limit)
}

// Mains are the sessions that it plays, the largest share first.
func (s *Seat) Mains() Parts { return s.mains }

// Order holds the mains that it has been told to change to, if any.
func (s *Seat) Order() Parts { return s.order }

// Feed is its mains or, without any, its order.
func (s *Seat) Feed() Parts {
	if len(s.mains) > 0 {
		return s.mains
	}
	return s.order
}

// Depth is the most mains between it and a dish, or Unrooted.
func (s *Seat) Depth() int { return s.depth }

// UpFrom returns its session from a relayer, or nil.
func (s *Seat) UpFrom(r *Seat) *Session {
	for _, up := range s.ups {
		if up.Relayer == r {
			return up
		}
	}
	return nil
}

// MaxUps bounds its sessions as a host: mains and backups, the successors of
// both, a candidate, and one whose relayer is offline.
func (s *Seat) MaxUps() int {
	if s.Node.Shares() {
		return 40
	}
	return 6
}

// Wants reports whether it is to be fed.
func (s *Seat) Wants() bool {
	return s.Source == nil && (s.Subscribed || s.Requested && !s.Node.IsLastResort())
}

// Has reports whether others can be placed under it. Before a stream's first
// packet open mains are enough, so that a whole tree can be punched.
func (s *Seat) Has() bool {
	return s.Source != nil || len(s.mains) > 0 && (!s.OfferedAt.IsZero() || !s.Stream.Sounding)
}

// Hears reports whether it is a dish that receives anything.
func (s *Seat) Hears() bool {
	return s.Source != nil && s.Source.Rate > 0 && s.Report.Health != protocol.Silent
}

// LacksTrack reports whether it is a dish with fewer tracks than another.
func (s *Seat) LacksTrack() bool { return s.Source != nil && s.Source.Lacks > s.Stream.FewestMissing }

// Unfit says why it is to feed nobody, or is empty.
func (s *Seat) Unfit() string {
	if s.LacksTrack() {
		return "its source lacks a track that another dish has"
	}
	return s.Node.Unfit()
}

// CanFeed reports whether hosts can be placed under it, room apart.
func (s *Seat) CanFeed() bool {
	return s.depth != Unrooted && s.Has() && !s.Node.IsLastResort() && s.Node.Unable() == "" && s.Unfit() == ""
}

// HealthOrder runs from the best to the worst.
var HealthOrder = []protocol.Health{protocol.Healthy, protocol.Repairing, protocol.Degraded, protocol.Narrow, protocol.Silent}
