package graph

import "time"

// DryAfter is how long a relayer may be without a main before its hosts look
// elsewhere. It is usually placed again at once, and they need not move.
const DryAfter = 3 * time.Second

// trueDepth works a seat's depth out from its mains.
func (s *Seat) trueDepth() int {
	if s.Source != nil {
		return 0
	}
	depth := Unrooted
	for _, p := range s.mains {
		if p.Relayer.depth == Unrooted {
			return Unrooted
		}
		depth = max(depth, p.Relayer.depth+1)
	}
	return depth
}

// reroot sets the depth of a seat, and of those that it feeds.
func (g *Graph) reroot(top *Seat) {
	for todo := []*Seat{top}; len(todo) > 0; todo = todo[1:] {
		s := todo[0]
		depth := s.trueDepth()
		if depth == s.depth {
			continue
		}
		s.depth, s.DepthSince = depth, g.Now
		g.Refresh(s.Node)
		for _, down := range s.Downs() {
			if down.role == Main {
				todo = append(todo, down.Host)
			}
			if depth == Unrooted {
				g.Due.Add(down.Host, g.Now.Add(DryAfter))
			}
		}
	}
}

// Parent returns the relayer of the seat's largest main, or nil.
func (s *Seat) Parent() *Seat {
	if len(s.mains) == 0 {
		return nil
	}
	return s.mains[0].Relayer
}

// Height is the most mains between the seat and a host that it feeds, or is about to.
func (s *Seat) Height() int { return s.height(map[*Seat]int{}) }

func (s *Seat) height(known map[*Seat]int) int {
	height, ok := known[s]
	if !ok {
		for _, down := range s.Downs() {
			if !down.Idle() && !down.Host.Node.IsBrowser() {
				height = max(height, down.Host.height(known)+1)
			}
		}
		known[s] = height
	}
	return height
}

// Below is the set of a seat and of all that could ever be fed through it. It
// is worked out as it is asked, and holds until the graph changes.
type Below struct {
	top  *Seat
	walk uint64
}

// mark is the answer that a Below has found for a seat.
type mark struct {
	walk uint64
	// via leads toward the top, and is nil if nothing does.
	via *Session
}

// Below returns the seats from which a session to top would close a loop.
func (g *Graph) Below(top *Seat) Below { return Below{top, g.Serial()} }

// Has reports whether a seat is in the set.
func (b Below) Has(s *Seat) bool {
	if s == b.top || b.top.downs.Len() == 0 {
		return s == b.top
	}
	if s.mark.walk != b.walk {
		s.mark = mark{walk: b.walk}
		for _, up := range s.ups {
			if up.role != Fill && b.Has(up.Relayer) {
				s.mark.via = up
				break
			}
		}
	}
	return s.mark.via != nil
}

// chain returns sessions by which the top could feed a seat, or none.
func (b Below) chain(s *Seat) (chain []*Session) {
	for ; s != b.top && b.Has(s); s = s.mark.via.Relayer {
		chain = append(chain, s.mark.via)
	}
	return chain
}
