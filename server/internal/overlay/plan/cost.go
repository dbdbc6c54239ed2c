package plan

import (
	"time"

	"charms/internal/when"
	"charms/nat"
	"charms/protocol"
	"charms/server/internal/overlay/graph"
)

// Each drawback of a link costs points. The small ones are weighed against each
// other; each of the large ones outweighs all that are smaller.
const (
	// Where a main stands.
	costPerHop     = 20
	rttPerPoint    = 4 * time.Millisecond // so a hop is worth 80 ms
	costFullLoad   = 10
	costBrowsers   = 60  // browsers would have to make way
	costShared     = 200 // it carries only a part of what is needed
	costPerLink    = 24  // for each link after the first
	costReserve    = 300 // the host would take room that backups count on
	costTooDeep    = 600
	costNarrowPath = 800
	bonusFootprint = 45
	bonusNeighbour = 1200

	// Where a backup or fill stands.
	costBackupAbove = 4    // for each level that it is above the main
	costNewReserve  = 10   // its relayer must keep more room free than it did
	costSharedHop   = 15   // for each relayer that feeds both it and the main
	costUnderMain   = 100  // it is fed through a main
	costSameRain    = 150  // a dish at the same site
	costUnreserved  = 1000 // there is no room if the main's other hosts come too
	costNoRoom      = 200  // … nor for this host alone
	bonusNearBackup = 30

	// What speaks against taking a relayer anew, though not for leaving it.
	costUnsure       = 15  // the punch may fail
	costPerMiss      = 25  // its last punches did
	costAiling       = 150 // its own feed is in trouble
	costSearchBackup = 500 // a port search, for a link that can wait
	costTooYoung     = 700 // it may lack what the host has missed
	costDeaf         = 2000

	// What a change must save.
	bonusOpen     = 8    // a link to it is open already
	bonusOnlyFeed = 1000 // … and the host has nothing to play
	bonusMain     = 32   // more than a hop, or load, can give alone
	bonusBackup   = 60
	bonusFill     = 1000

	costDoubtful   = 5_000  // a backup whose relayer may be dead
	costLastResort = 10_000 // for a host that would have nothing else
	costStruck     = 15_000 // a punch by a host whose last ones all failed
	costSearch     = 20_000 // a port search, which takes seconds
	costMustLeave  = 30_000 // a choice that costs this much or more is left as soon as there is another
	costPoorMain   = 35_000 // it is the last resort, is overbooked, or the stream comes badly from it
	costNoRelief   = 38_000 // the host is leaving for bad quality, and this relayer's is bad too
	costUnfit      = 40_000
	costMissing    = 100_000 // for each sixteenth that nobody carries

	// strikesOut is how many failed punches in a row send a host to the last resort.
	strikesOut = 2
	// lostWithin is how long a main may have been silent before it is reported lost.
	lostWithin = 4 * time.Second
	// heldFor is how far back a relayer's buffer reaches.
	heldFor = 10 * time.Second
)

// priced is the cost function. It serves for links that the host has and for those that it could have.
func (v *search) priced(o Offer) Offer {
	var place, standing int
	switch v.role {
	case graph.Backup:
		place, o.spare = v.backupPlace(o)
	case graph.Fill:
		place, o.spare = v.fillPlace(o), true
	default:
		place, o.spare = v.mainPlace(o)
	}
	switch s := o.session; {
	case s != nil && s.Role() == graph.Main:
		standing = v.fault(o) - bonusMain
	case s != nil && v.role != graph.Main:
		standing = v.doubt(s)
	default:
		standing = v.risk(o)
	}
	if o.cost = place + standing; o.Share < v.most() {
		o.cost += costShared
	}
	return o
}

// depthCost is the cost of a main at a depth. Reserves are taken from the
// bottom up, since those near a dish protect the most hosts.
func (v *search) depthCost(depth int, spare bool) int {
	switch {
	case depth >= v.limit:
		return costTooDeep + costReserve + depth*costPerHop
	case spare:
		return min(depth*costPerHop, costReserve)
	}
	return costReserve + min((v.limit-depth)*costPerHop, costReserve)
}

func (v *search) mainPlace(o Offer) (cost int, spare bool) {
	h, r, s := v.host, o.Relayer, o.session
	room := graph.Room{Free: o.Share, Spare: o.Share, Unused: o.Share}
	if o.Share > h.Mains().Of(s) {
		room = v.room(r, s, o.Route.Local)
	}
	spare, load := o.Share <= room.Spare, r.Load()
	switch {
	case r == v.taker:
		return -bonusNeighbour, true
	case o.Route.Local:
		return v.depthCost(max(r.Depth(), 0), spare) + (load.Hosts+load.Browsers)/16 - bonusNeighbour, spare
	}
	cost = v.depthCost(max(r.Depth(), 0), spare) + int(min(roundTrip(r.Node, h.Node, s), time.Second)/rttPerPoint)
	cost += int(min(costFullLoad, costFullLoad*load.Rate/max(r.Stream.Cost(r.Capacity()), 1)))
	if o.Share > room.Unused {
		cost += costBrowsers
	}
	if r.Node.Covers(h.Node) {
		cost -= bonusFootprint
	}
	// Away from a narrow path, only one that is known to be wide is a gain.
	leavesNarrow := v.role == graph.Main && len(h.Mains()) == 1 && h.Mains()[0].Narrow() && (s == nil || !s.Wide())
	if leavesNarrow || s != nil && s.Narrow() {
		cost += costNarrowPath
	}
	return cost, spare
}

// roundTrip is that of a link if it has been measured. Otherwise each landmark
// bounds it, by the sum of the two nodes' distances and by their difference.
// One landmark alone cannot tell like distances from nearness.
func roundTrip(r, h *graph.Node, s *graph.Session) time.Duration {
	if s != nil && s.Probe.RTT > 0 {
		return s.Probe.RTT
	}
	most, least, common := r.Profile.RTT+h.Profile.RTT, (r.Profile.RTT - h.Profile.RTT).Abs(), false
	for _, a := range r.Profile.Landmarks {
		for _, b := range h.Profile.Landmarks {
			if a.Node == b.Node {
				most, least, common = min(most, a.RTT+b.RTT), max(least, (a.RTT-b.RTT).Abs()), true
			}
		}
	}
	if !common {
		return most
	}
	return (most + least) / 2
}

func (v *search) levelCost(depth int) int {
	main := max(v.host.Feed()[0].Relayer.Depth(), 0)
	return max(costPerHop*(depth-main), costBackupAbove*(main-depth))
}

func (v *search) backupPlace(o Offer) (cost int, spare bool) {
	h, r := v.host, o.Relayer
	safe, reserved := r.StandbyFor(h, o.session, o.Route.Local)
	cost = v.levelCost(max(r.Depth(), 0))
	switch {
	case o.Share > safe && o.Share > v.room(r, o.session, o.Route.Local).Free:
		cost += costUnreserved + costNoRoom
	case o.Share > safe:
		cost += costUnreserved
	case o.Share > reserved && o.session == nil:
		cost += costNewReserve
	}
	if o.Route.Local {
		cost -= bonusNearBackup
	}
	main := h.Feed()[0].Relayer
	if shared := commonFeeder(r, main); shared == main {
		cost += costUnderMain
	} else if shared != nil {
		cost += costSharedHop * min(max(shared.Depth(), 0)+1, 4)
	}
	return cost, o.Share <= safe
}

// commonFeeder returns the lowest seat through which two get most of the stream, or nil.
func commonFeeder(a, b *graph.Seat) *graph.Seat {
	for a != b {
		if a.Depth() < b.Depth() {
			a, b = b, a
		}
		if a = a.Parent(); a == nil {
			return nil
		}
	}
	return a
}

func (v *search) fillPlace(o Offer) int {
	cost := int(min(o.Relayer.Node.Profile.RTT, time.Second) / rttPerPoint)
	if o.Route.Local {
		cost += costSameRain
	}
	if o.Relayer.Capacity() < int(graph.Whole) {
		cost += costReserve
	}
	return cost
}

// risk weighs a relayer that the host would take anew.
func (v *search) risk(o Offer) int {
	h, r, open := v.host, o.Relayer, o.session != nil && o.session.State == graph.Open
	cost := min(r.Node.Net.Misses, 4) * costPerMiss
	if o.Route.Verdict == nat.Try {
		cost += costUnsure
	}
	switch {
	case r.Source != nil && r.Stream.Sounding && !r.Hears():
		cost += costDeaf
	case !r.TroubleFrom.IsZero() || r.Source != nil && r.Report.Health == protocol.Degraded:
		cost += costAiling
		if v.role == graph.Main && len(h.Mains()) > 0 && v.troubled() {
			cost += costNoRelief
		}
	}
	if v.role == graph.Backup {
		cost = min(cost, costAiling) // a fade passes
	}
	cost += v.youth(r)
	switch unfed := len(h.Mains()) == 0 && v.role != graph.Fill; {
	case open && unfed:
		cost -= bonusOpen + bonusOnlyFeed
	case open:
		cost -= bonusOpen
	case r.Node.IsLastResort():
		cost += costLastResort
	case o.Route.Verdict == nat.Search && (unfed || v.role == graph.Main):
		cost += costSearch
	case o.Route.Verdict == nat.Search:
		cost += costSearchBackup
	case unfed && v.role == graph.Main && h.Node.Net.Strikes >= strikesOut:
		cost += costStruck
	}
	return cost
}

// youth weighs that a relayer may lack what the host has missed. Its main may
// have died without a word as yet, so that counts for a backup too.
func (v *search) youth(r *graph.Seat) int {
	switch h := v.host; {
	case r.Source != nil:
	case h.LostMain != "":
		// A host that stood still has missed more than the server saw.
		short := min(max(heldFor-h.DepthSince.Sub(r.OfferedAt), 0), heldFor-lostWithin)
		return int(costTooYoung * short / (heldFor - lostWithin))
	case v.role == graph.Backup && len(h.Mains()) > 0 && r.OfferedAt.After(when.Later(v.g.Now.Add(-lostWithin), h.DepthSince.Add(time.Second))):
		return costTooYoung
	}
	return 0
}

// fault weighs what forces a host away from one of its mains.
func (v *search) fault(o Offer) int {
	h, r := v.host, o.Relayer
	// Rates waver. Shares are easily moved, and fill an uplink to the brim, so they get less leeway.
	leeway := protocol.Rate(20)
	if o.Share < graph.Whole {
		leeway = 10
	}
	dry := r.Node.Ready && r.Source == nil && len(r.Mains()) == 0
	switch {
	case r.Unfit() != "" || r.Node.Narrow() && v.mayBlame(r):
		return costUnfit
	case !v.settled():
		return 0
	case dry && v.passed(r.DepthSince.Add(graph.DryAfter)):
		return costUnfit
	case r.Node.IsLastResort() && !h.Node.IsBrowser(), r == h.Parent() && v.troubled():
		return costPoorMain
	case r.Node.Overbooked(leeway) && o.Share > v.room(r, o.session, o.Route.Local).Free:
		return costPoorMain
	}
	return 0
}

// doubt weighs a link that stands by.
func (v *search) doubt(s *graph.Session) int {
	r, n := s.Relayer, s.Relayer.Node
	bonus, grace := bonusBackup, doubtAfter+min(n.Profile.RTT, 10*time.Second)
	if v.role == graph.Fill {
		bonus = bonusFill
	}
	switch {
	case !n.Ready && v.passed(n.Since.Add(grace)),
		n.Suspect() && v.passed(n.SuspectSince.Add(grace)),
		r.Depth() == graph.Unrooted && v.passed(r.DepthSince.Add(graph.DryAfter)),
		n.Narrow(), v.host.Node.Net.Avoids(v.g.Now, &n.Net):
		return costDoubtful + costUnreserved
	}
	return -bonus
}
