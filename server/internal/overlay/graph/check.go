package graph

import (
	"fmt"
	"slices"
)

// Check works out afresh all that the graph keeps up step by step, and returns
// the first difference or broken invariant. It is for tests and simulations.
func (g *Graph) Check() error {
	for _, st := range g.Streams() {
		opening := 0
		for _, s := range st.Seats.Items() {
			opening += s.opening()
			if problem := g.problemOf(s); problem != "" {
				return fmt.Errorf("%s in %s: %s", s.Node.Name, st.Name, problem)
			}
		}
		if opening != st.opening {
			return fmt.Errorf("%d hosts of %s are opening, and %d are counted", opening, st.Name, st.opening)
		}
	}
	return nil
}

func (g *Graph) problemOf(s *Seat) string {
	var l load
	for _, down := range s.Downs() {
		l.change(booking{}, down.booking())
	}
	below := g.Below(s)
	switch {
	case l.fed != s.load.fed || l.staying != s.load.staying || l.reserve != s.load.reserve || l.browsers != s.load.browsers:
		return fmt.Sprintf("its load is %+v, and %+v is booked", l, s.load)
	case s.depth != s.trueDepth():
		return fmt.Sprintf("its depth is %d, not %d", s.trueDepth(), s.depth)
	case s.listed != s.listing():
		return fmt.Sprintf("it is listed as %v, not as %v", s.listed, s.listing())
	case slices.ContainsFunc(s.ups, func(up *Session) bool { return up.role != Fill && below.Has(up.Relayer) }):
		return "a loop runs through it"
	case slices.ContainsFunc(s.ups, func(up *Session) bool { return (up.role == Main) != (s.mains.Of(up) > 0) }):
		return "a session's role disagrees with its mains"
	case len(s.ups) > s.MaxUps():
		return "it has too many sessions"
	case !s.mains.AllOpen():
		return "a main is not open"
	case s.Node.Revoked && len(s.ups)+s.downs.Len() > 0:
		return "it is revoked, and has sessions"
	case g.nodes[s.Node.ID] != s.Node && !s.Node.IsBrowser():
		return "its node is forgotten"
	}
	return ""
}
