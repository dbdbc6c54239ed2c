package plan

import (
	"slices"
	"time"

	"charms/internal/when"
	"charms/server/internal/overlay/graph"
)

const (
	// hedgeAfter is when a second link is tried beside a first main that has not opened.
	hedgeAfter = 1500 * time.Millisecond
	// A host waits this long for a place that is about to appear: under a
	// neighbour, or near the top of a tree that is still growing.
	neighbourPatience = 2500 * time.Millisecond
	growthPatience    = 6 * time.Second
	// doubtAfter gives a suspect time to answer a ping, and a node time to reconnect.
	doubtAfter = time.Second
	// troubleAfter is how long bad quality must last to be the relayer's fault.
	troubleAfter = 4 * time.Second
	// moveEvery is the least time between moves of a host that are not forced.
	moveEvery = 30 * time.Second
	// compareEvery is how often links that work are compared with others.
	compareEvery = 25 * time.Second
	// narrowPathLasts is how long a path that was measured as narrow is avoided.
	narrowPathLasts = 15 * time.Minute

	// Hosts leave at most maxBlamed relayers of a stream in calmFor for bad quality, and one more for
	// each hundred seats. Trouble at more has a common cause, which moves would only make worse.
	maxBlamed = 3
	calmFor   = 10 * time.Second

	// DepthSlack is how much deeper than capacity requires a tree may grow for
	// the sake of reserves and short round trips.
	DepthSlack = 2
)

// pace spaces out the searches for one seat.
type pace struct {
	main, backup retry
	// moves counts the moves for bad quality that have followed each other.
	moves int
}

// retry is the wait after a search that changed nothing.
type retry struct {
	at    time.Time
	tries int
	// cost and revision are those of what the host had then.
	cost     int
	revision uint64
}

// mood is what the planner keeps of one stream.
type mood struct {
	blamed []blame
	// limit holds until the time, or until the stream outgrows the seats or changes its cost.
	limit, seats int
	unit         int64
	until        time.Time
}

type blame struct {
	relayer *graph.Seat
	until   time.Time
}

func entry[K comparable, V any](m map[K]*V, key K) *V {
	if m[key] == nil {
		m[key] = new(V)
	}
	return m[key]
}

func (v *search) pace() *pace { return entry(v.seats, v.host) }

func (v *search) retry() *retry {
	if v.role == graph.Main {
		return &v.pace().main
	}
	return &v.pace().backup
}

// passed reports whether a time has come. If not, the search's result asks to be made again then.
func (v *search) passed(t time.Time) bool {
	if v.g.Now.Before(t) {
		v.again = when.Sooner(v.again, t)
		return false
	}
	return true
}

// settled reports whether the host's working sessions may be rearranged after a restart.
func (v *search) settled() bool {
	return !slices.ContainsFunc(v.host.Ups(), func(s *graph.Session) bool { return s.Adopted }) || v.passed(v.g.Settling)
}

// ripe reports whether backups may be opened. They are booked with the first
// mains, so that a crowd cannot take their room, but are held back so that the
// host does not play them first.
func (v *search) ripe() bool {
	h := v.host
	return len(h.Mains()) > 0 || v.passed(h.Order()[0].Created.Add(hedgeAfter+2*h.Node.Profile.RTT))
}

// movable reports whether a host may be moved for a gain, its own or another's.
func (v *search) movable(h *graph.Seat) bool {
	n := h.Node
	return n.Present() && !n.Narrow() && !n.Profile.Overloaded && h.Depth() != graph.Unrooted && len(h.Order()) == 0 &&
		!h.Stream.Exchange.Involves(h) && v.passed(when.Later(h.MovedAt.Add(moveEvery), n.Net.RestUntil)) && v.mayBlame(nil)
}

// due reports whether to search now.
func (v *search) due(have choice) bool {
	h, r := v.host, v.retry()
	worse, news := have.cost >= r.cost+costUnreserved/2, r.revision != h.Revision
	switch {
	case v.role == graph.Candidate:
		return true
	case v.role != graph.Main:
		return !v.opening() && v.settled() && len(h.Ups())+v.maxLinks() <= h.MaxUps() && v.passed(h.Node.Net.RestUntil) && (worse || news || v.passed(r.at))
	case len(h.Mains()) == 0:
		return true
	case len(h.Order()) > 0:
		return false
	case have.cost >= costMustLeave:
		urgent := !have.complete() && v.settled() || slices.ContainsFunc(h.Mains(), func(p graph.Part) bool { return p.Relayer.Unfit() != "" })
		return (urgent || v.settled() && v.passed(h.Node.Net.RestUntil)) && (worse || news || v.passed(r.at))
	}
	return v.probing == NotProbing && v.settled() && v.movable(h) && (worse || v.passed(r.at))
}

// putOff sets the time of the next search: after 1, 2, 4 and then 8 s while something is amiss.
func (v *search) putOff(have choice) {
	h, r := v.host, v.retry()
	// Beyond 2,000 seats, a stream makes no more of the searches that can wait.
	crowd := 1 + h.Stream.Seats.Len()/2000
	wait, tries := time.Duration(crowd)*time.Second<<min(r.tries, 3), r.tries+1
	switch {
	case v.role == graph.Candidate || len(h.Mains()) == 0 && len(h.Order()) > 0 || h.Stream.Dishes.Len() == 0:
		return
	case v.role == graph.Main && len(h.Mains()) == 0:
		// Room stirs the queue, but failures expire without any event.
		wait, tries = min(time.Second+v.waited()/4, 8*time.Second), 0
	case v.role == graph.Main && have.cost < costMustLeave, v.role != graph.Main && have.spare() && have.cost < costDoubtful:
		wait, tries = time.Duration(crowd)*compareEvery, 0
	}
	*r = retry{v.g.Now.Add(h.Node.Spread(wait)), tries, have.cost, h.Revision}
	v.passed(r.at)
}

func (v *search) waited() time.Duration {
	return v.g.Now.Sub(when.Sooner(v.host.WaitingSince, v.g.Now))
}

// betterPlaceComing reports whether a host without the stream should wait a moment for a much better place.
func (v *search) betterPlaceComing(best choice) bool {
	h, since := v.host, v.g.Now.Add(-v.waited())
	if best.local() || !h.OfferedAt.IsZero() || h.Node.IsBrowser() || h.Node.IsLastResort() || best.cost >= costLastResort && best.cost < costStruck {
		return false
	}
	for _, site := range h.Node.Net.Sites {
		for r := range h.Stream.Feeders.At(site).Sample(0, looksPerList) {
			if r != h && len(r.Feed()) > 0 && !r.Has() && v.route(r).Local && !v.passed(since.Add(neighbourPatience)) {
				return !v.passed(v.g.Now.Add(100 * time.Millisecond))
			}
		}
	}
	crowded := !best.spare() || len(best.offers) > 1 || best.depth() >= v.limit
	return crowded && h.Stream.Opening() > 0 && v.waited() < growthPatience && !v.passed(v.g.Now.Add(h.Node.Spread(500*time.Millisecond)))
}

// troubled reports whether the host's bad quality has lasted, and may be its
// relayer's fault. Where that is in trouble too, it gets time to be moved first.
func (v *search) troubled() bool {
	h := v.host
	if h.TroubleFrom.IsZero() || h.Node.Profile.Overloaded {
		return false
	}
	patience := troubleAfter
	if !h.Parent().TroubleFrom.IsZero() {
		patience *= 4
	}
	// A move that did not help makes the next wait longer: the fault may be the host's own.
	rest := troubleAfter << min(v.pace().moves, 7)
	return h.TroubleTo.Sub(h.TroubleFrom) >= patience && v.passed(h.MovedAt.Add(rest)) && v.mayBlame(h.Parent())
}

// mayBlame reports whether hosts may leave a relayer for bad quality now. With nil, it reports whether the stream is calm.
func (v *search) mayBlame(r *graph.Seat) bool {
	st := v.host.Stream
	blamed := entry(v.streams, st).blamed
	most := maxBlamed + st.Seats.Len()/100
	return len(blamed) < most || slices.ContainsFunc(blamed, func(b blame) bool { return b.relayer == r }) || v.passed(blamed[len(blamed)-most].until)
}

// note records why the host is leaving what it has.
func (v *search) note(have choice) {
	h, now := v.host, v.g.Now
	if v.role != graph.Main || len(h.Mains()) == 0 {
		return
	}
	v.pace().main = retry{}
	switch old := h.Mains()[0]; {
	case have.cost < costMustLeave:
		if h.MovedAt = now; old.Narrow() {
			h.Node.Net.Avoid(now, &old.Relayer.Node.Net, narrowPathLasts, "the path from it is too narrow for the stream")
		}
	case !old.Tunnel() && v.troubled():
		if now.Sub(h.MovedAt) > 20*time.Minute {
			v.pace().moves = 0
		}
		h.MovedAt = now
		v.pace().moves++
		h.Node.Net.Avoid(now, &old.Relayer.Node.Net, moveEvery, "the stream came badly from it")
		v.blame(old.Relayer)
	}
	for _, p := range h.Mains() {
		if p.Relayer.Node.Narrow() {
			v.blame(p.Relayer)
		}
	}
}

func (v *search) blame(r *graph.Seat) {
	m := entry(v.streams, r.Stream)
	m.blamed = slices.DeleteFunc(m.blamed, func(b blame) bool { return !v.g.Now.Before(b.until) })
	if !slices.ContainsFunc(m.blamed, func(b blame) bool { return b.relayer == r }) {
		m.blamed = append(m.blamed, blame{r, v.g.Now.Add(calmFor)})
	}
}

// depthLimit is the depth beyond which a host is placed only for want of any
// other room. It is DepthSlack more than that of the tree in which the
// strongest relayers are on top and all their room is taken.
func (p *Planner) depthLimit(st *graph.Stream) int {
	m, unit := entry(p.streams, st), int64(st.Cost(1))
	if p.g.Now.Before(m.until) && st.Seats.Len() <= m.seats+m.seats/8 && unit == m.unit {
		return m.limit
	}
	var room int64
	var hosts []int
	for _, s := range st.Seats.Items() {
		if s.Source != nil {
			room += int64(s.Capacity())
		} else if !s.Node.IsLastResort() && !s.Node.IsBrowser() {
			hosts = append(hosts, s.Capacity())
		}
	}
	slices.Sort(hosts)
	depth := 0
	for ; len(hosts) > 0 && room >= int64(graph.Whole); depth++ {
		rest := len(hosts) - int(min(room/int64(graph.Whole), int64(len(hosts))))
		for _, capacity := range hosts[rest:] {
			room += int64(capacity) - int64(graph.Whole)
		}
		hosts = hosts[:rest]
	}
	m.limit, m.seats, m.unit, m.until = max(depth, 1)+DepthSlack, st.Seats.Len(), unit, p.g.Now.Add(time.Second)
	return m.limit
}
