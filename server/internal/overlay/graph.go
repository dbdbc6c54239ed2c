package overlay

import (
	"slices"
	"time"
)

// This file keeps the shape of a stream. Its mains form trees. All its
// sessions but the fills, open or not, form a graph without loops, so no loop
// can come of hosts switching while the server is away.

// reroot sets the depth of a seat, and of those that it feeds.
func (o *Overlay) reroot(s *seat) {
	depth := unrooted
	switch {
	case s.source:
		depth = 0
	case s.main != nil && s.main.relayer.depth != unrooted:
		depth = s.main.relayer.depth + 1
	}
	if depth == s.depth {
		return
	}
	s.depth, s.depthSince = depth, o.now
	o.refresh(s.node)
	for _, down := range s.downs.items {
		if down == down.host.main {
			o.reroot(down.host)
		}
		if depth == unrooted {
			o.wake(down.host, o.now.Add(dryAfter))
		}
	}
}

// markBelow marks a seat and all that could ever be fed through it, and returns the mark.
func (o *Overlay) markBelow(top *seat) uint64 {
	o.marked = o.next()
	top.markBelow(o.marked)
	return o.marked
}

func (s *seat) markBelow(mark uint64) {
	s.below = mark
	for _, down := range s.downs.items {
		if !down.fill && down.host.below != mark {
			down.host.markBelow(mark)
		}
	}
}

// wouldLoop reports whether a session from relayer to host would close a loop.
func (o *Overlay) wouldLoop(relayer, host *seat) bool {
	return relayer == host || o.chain(host, relayer) != nil
}

// chain returns sessions by which top could feed another seat, or nil.
func (o *Overlay) chain(top, bottom *seat) []*session {
	if top.downs.len() == 0 {
		return nil
	}
	o.marked = o.next()
	return bottom.chainFrom(top, o.marked)
}

func (s *seat) chainFrom(top *seat, mark uint64) []*session {
	s.below = mark
	for _, up := range s.ups {
		if up.fill || up.relayer.below == mark {
			continue
		}
		if up.relayer == top {
			return []*session{up}
		}
		if chain := up.relayer.chainFrom(top, mark); chain != nil {
			return append(chain, up)
		}
	}
	return nil
}

// parent returns the relayer of the seat's main, or nil.
func (s *seat) parent() *seat {
	if s.main == nil {
		return nil
	}
	return s.main.relayer
}

// height is the most mains between a seat and a host that it feeds, or is about to.
func (s *seat) height() int {
	height := 0
	for _, down := range s.downs.items {
		if down == down.host.main || down == down.host.next {
			height = max(height, down.host.height()+1)
		}
	}
	return height
}

// fitsUnder reports whether a seat and all that it feeds stay within a depth
// under a relayer. That is not known while the relayer, or one above it, is moving.
func (s *seat) fitsUnder(r *seat, limit int) bool {
	for above := r; above != nil; above = above.parent() {
		if above.next != nil {
			return false
		}
	}
	return r.depth+1+s.height() <= limit
}

// depthSlack is how much deeper than capacity requires a tree may grow for
// the sake of reserves and short round trips.
const depthSlack = 2

// depthLimit caches maxDepth.
type depthLimit struct {
	depth, seats int
	until        time.Time
}

// maxDepth is the depth beyond which a host is placed only for want of any
// other room. It is depthSlack more than that of the tree in which the
// strongest relayers are on top and every slot is taken.
func (o *Overlay) maxDepth(st *stream) int {
	if l := st.limit; o.now.Before(l.until) && st.seats.len() <= l.seats+l.seats/8 {
		return l.depth
	}
	var open int64
	var hosts []int
	for _, s := range st.seats.items {
		if slots := s.slots(o.config.UplinkShare); s.source {
			open += int64(slots)
		} else if !s.node.isLastResort() {
			hosts = append(hosts, -slots)
		}
	}
	slices.Sort(hosts)
	depth := 0
	for ; len(hosts) > 0 && open > 0; depth++ {
		placed := int(min(open, int64(len(hosts))))
		open = 0
		for _, slots := range hosts[:placed] {
			open -= int64(slots)
		}
		hosts = hosts[placed:]
	}
	st.limit = depthLimit{max(depth, 1) + depthSlack, st.seats.len(), o.now.Add(time.Second)}
	return st.limit.depth
}
