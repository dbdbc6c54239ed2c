package overlay

import (
	"slices"
	"time"

	"charms/internal/when"
	"charms/nat"
	"charms/protocol"
)

// This file keeps one good backup for every host.

const (
	costBackupAbove = 4    // for each level that it is above the main
	costSharedHop   = 15   // for each relayer that feeds both it and the main
	costUnderMain   = 100  // it is fed through the main itself
	costNewReserve  = 10   // it must keep more room free than it did
	costUnreserved  = 1000 // it has no room if the main's other hosts come too
	costNoRoom      = 200  // … nor for this one alone
	costDoubtful    = 5000 // it may be dead
	bonusNearBackup = 30
	// backupGain is what a new backup must save.
	backupGain = 60

	// doubtAfter gives a suspect time to answer a ping, and a node time to reconnect.
	doubtAfter = time.Second
	// backupEvery is how often a good backup is compared with others.
	backupEvery = 30 * time.Second
	// enoughLooks ends a search that has found a backup with room.
	enoughLooks = 48
	// maxLocalBackups bounds the idle links that a relayer keeps alive on its LAN.
	maxLocalBackups = 64
)

func (o *Overlay) placeBackup(h *seat) {
	feed := h.feed()
	if feed == nil {
		o.dropBackups(h, func(s *session) bool { return !s.announced || o.useless(s) })
		return
	}
	if !o.settled(h) {
		return
	}
	o.dropBackups(h, o.useless)
	// A backup is planned with the first main, so that a crowd cannot take its
	// room, but is held back so that the host does not play it first.
	ripe := h.main != nil || o.reached(h, feed.created.Add(hedgeAfter))
	if h.main != nil && h.next != nil {
		return
	}
	v := o.backupSurvey(h)
	kept, opening := v.keepBest(ripe)
	if opening {
		return
	}
	if kept.price() >= costDoubtful && h.backupRetry.tries == 0 {
		h.backupRetry.at = time.Time{}
	}
	if len(h.ups) >= maxUps || !o.reached(h, when.Later(h.backupRetry.at, h.node.restUntil)) {
		return
	}
	c := v.findBackup()
	switch {
	case c.found() && c.cost+backupGain <= kept.price() && (ripe || c.reserved && c.route.plain()):
		s := o.plan(c.relayer, h, c.route, false)
		if ripe {
			o.announce(s)
		}
	case !ripe:
	case kept.reserved && kept.cost < costDoubtful:
		h.backupRetry = retry{at: o.now.Add(h.paced(backupEvery))}
		o.wake(h, h.backupRetry.at)
	default:
		if kept.found() && kept.cost < costDoubtful && h.backupRetry.tries > 0 {
			o.makeRoom(kept.relayer, h)
		}
		o.putOff(h, &h.backupRetry)
	}
}

func (o *Overlay) dropBackups(h *seat, drop func(*session) bool) {
	for _, s := range slices.Clone(h.ups) {
		if s.isBackup() && drop(s) {
			o.close(s, "it is of no more use as a backup")
		}
	}
}

// useless reports whether a backup is worse than none. One from a relayer that
// has no feed would keep that relayer from being fed through this host.
func (o *Overlay) useless(s *session) bool {
	r := s.relayer
	switch {
	case r.node.isLastResort():
		return s.host.main != nil
	case !s.announced:
		return !r.canFeed()
	case r.node.unfit() != "":
		return r.node.narrowUntil.IsZero()
	}
	return r.node.ready && !r.source && r.feed() == nil && o.reached(s.host, r.depthSince.Add(doubtAfter))
}

// doubtful reports whether a session's relayer cannot be counted on.
func (o *Overlay) doubtful(s *session) bool {
	r, n := s.relayer, s.relayer.node
	switch {
	case !n.ready:
		return o.reached(s.host, n.since.Add(doubtAfter))
	case n.suspect:
		return o.reached(s.host, n.suspectSince.Add(doubtAfter))
	case r.depth == unrooted:
		return o.reached(s.host, r.depthSince.Add(dryAfter))
	}
	return n.unfit() != "" || o.now.Before(s.host.node.failureWith(n).until)
}

// backupSurvey is a search for a backup.
type backupSurvey struct {
	*survey
	main *seat
	// path is the mark of the main and all that feed it.
	path uint64
}

func (o *Overlay) backupSurvey(h *seat) backupSurvey {
	v := backupSurvey{survey: o.survey(h), main: h.feed().relayer, path: o.next()}
	for s := v.main; s != nil; s = s.parent() {
		s.onPath = v.path
	}
	return v
}

// keepBest returns the best open backup, and closes the others. It also
// reports whether one is still to open.
func (v backupSurvey) keepBest(ripe bool) (kept choice, opening bool) {
	o, h := v.o, v.host
	for _, s := range h.ups {
		switch {
		case !s.isBackup():
		case s.state != protocol.Active:
			if ripe && !s.announced {
				o.announce(s)
			}
			opening = true
		default:
			c := v.price(s.relayer, route{local: s.local}, s)
			if o.doubtful(s) {
				c.cost += costDoubtful
			}
			// Of two alike the newer wins, or a replacement could be made over and over.
			if c.cost <= kept.price() {
				kept = c
			}
		}
	}
	// A relayer that is only cut off from the server keeps its link, unless links run short.
	o.dropBackups(h, func(s *session) bool {
		return s.state == protocol.Active && s.relayer != kept.relayer && (s.relayer.node.online || len(h.ups) >= maxUps-1)
	})
	return kept, opening
}

func (v backupSurvey) findBackup() choice {
	f := &v.host.stream.feeders
	if len(v.host.node.network.locals) > 0 {
		v.scan(f.sites[v.host.node.network.site], v.weigh)
	}
	for _, r := range []room{tight, roomy, full} {
		least := 0
		if r == full {
			least = costUnreserved
		}
		// From the main's level up, and then down.
		for i := range max(len(f.levels[r]), v.main.depth+1) {
			depth := i
			if i <= v.main.depth {
				depth = v.main.depth - i
			}
			if v.best.price() > least+v.levelCost(depth) && (!v.best.reserved || v.looked <= enoughLooks) {
				v.scan(f.level(r, depth), v.weigh)
			}
		}
	}
	if !v.best.found() || !v.best.reserved && v.searched.reserved {
		return v.searched
	}
	return v.best
}

func (v backupSurvey) levelCost(depth int) int {
	return max(costPerHop*(depth-v.main.depth), costBackupAbove*(v.main.depth-depth))
}

func (v backupSurvey) weigh(r *seat) bool {
	o, h := v.o, v.host
	if !r.canFeed() || h.upFrom(r) != nil {
		return false
	}
	way, slots := o.route(r.node, h.node), r.slots(o.config.UplinkShare)
	switch {
	case way.barred != "" || h.main != nil && h.main.tunnel && way.verdict == nat.Search:
		return false
	case way.local && (r.load.backups >= maxLocalBackups || h.main == nil && h.next.local):
		return false // the second is a hedge against not being on that LAN after all
	case !way.local && (slots == 0 || r.load.backups >= 2*slots+4):
		return false
	case v.loops(r):
		return false
	}
	c := v.price(r, way, nil)
	c.cost += min(r.riskCost(way), costAiling) + r.youthCost(h)
	v.keep(c)
	return c.reserved && way.plain()
}

// price weighs a relayer as the host's backup, which it is already if s is set.
func (v backupSurvey) price(r *seat, way route, s *session) choice {
	share, group := v.o.config.UplinkShare, r.load.standby[v.host.against()]
	if s == nil {
		group = group.plus(demandOf(way.local))
	}
	c := choice{relayer: r, route: way, reserved: r.spare(share, true).holds(group), cost: v.levelCost(max(r.depth, 0))}
	switch {
	case !r.spare(share, false).holds(demandOf(way.local)):
		c.cost += costUnreserved + costNoRoom
	case !c.reserved:
		c.cost += costUnreserved
	case !r.load.reserve.holds(group):
		c.cost += costNewReserve
	}
	if way.local {
		c.cost -= bonusNearBackup
	}
	for shared := r; shared != nil; shared = shared.parent() {
		if shared == v.main {
			c.cost += costUnderMain
			break
		}
		if shared.onPath == v.path {
			c.cost += costSharedHop * min(max(shared.depth, 0)+1, 4)
			break
		}
	}
	return c
}

// makeRoom moves one host away from a relayer that has too little room for
// the backup of another, if that host has a good place to go.
func (o *Overlay) makeRoom(r, needy *seat) {
	if r.load.departing.hosts > 0 || !r.canFeed() {
		return
	}
	const triesPerRelayer = 8
	limit := o.maxDepth(r.stream)
	var mover *seat
	var to choice
	for down := range r.downs.sample(o.next(), triesPerRelayer) {
		h := down.host
		if down != h.main || h == needy || down.local || down.tunnel || !o.movable(h) || mover != nil && h.load.fed.hosts >= mover.load.fed.hosts {
			continue
		}
		if c := o.findMain(h).best; c.reserved && c.cost < costReserve && h.fitsUnder(c.relayer, limit) {
			mover, to = h, c
		}
	}
	if mover != nil {
		mover.movedAt = o.now
		o.take(mover, to)
	}
}
