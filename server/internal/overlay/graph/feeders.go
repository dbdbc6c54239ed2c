package graph

import (
	"net/netip"
	"slices"

	"charms/protocol"
	"charms/server/internal/overlay/reach"
)

// Class is how a relayer stands toward one more host beyond its LAN.
type Class int

// The classes of relayers, from the best to the worst.
const (
	unlisted Class = iota
	Roomy          // the whole stream fits beside its reserve
	Partial        // a share does
	Tight          // something fits only into its reserve
	Full
)

// listing is where a seat stands in its stream's Feeders.
type listing struct {
	class Class
	depth int
	free  protocol.Share
	// sites are set if it is listed for the hosts on its LAN.
	sites reach.Sites
}

// Feeders lists the seats of a stream that can be given hosts, so that a search looks at few of them.
type Feeders struct {
	// Covering holds those to which an admin gave a footprint.
	Covering Set[*Seat]

	levels [Full + 1][]*Set[*Seat]
	sites  map[netip.Prefix]*Set[*Seat]
}

// Levels returns the seats of a class by their depth.
func (f *Feeders) Levels(class Class) []*Set[*Seat] { return f.levels[class] }

// At returns the willing seats at a site, even before they have the stream. Nil is an empty set.
func (f *Feeders) At(site netip.Prefix) *Set[*Seat] { return f.sites[site] }

func (s *Seat) listing() (l listing) {
	n := s.Node
	if n.Unable() == "" && !n.IsLastResort() && (s.Source != nil || s.Wants()) {
		l.sites = n.Net.Sites
	}
	if !s.CanFeed() || s.Capacity() == 0 {
		return l
	}
	l.depth, l.free = s.depth, s.left(mainsOnly).fit(false, n.Shares())
	switch spare := s.left(withReserves).fit(false, n.Shares()); {
	case spare == Whole:
		l.class = Roomy
	case spare > 0:
		l.class = Partial
	case l.free > 0:
		l.class = Tight
	default:
		l.class = Full
	}
	return l
}

// update lists a seat anew, and reports whether it has gained room.
func (f *Feeders) update(s *Seat) bool {
	was, is := s.listed, s.listing()
	s.listed = is
	f.Covering.Put(s, is.class != unlisted && len(s.Node.Footprint) > 0)
	if was.class != is.class || was.depth != is.depth {
		f.moveLevel(s, was, is)
	}
	if was.sites != is.sites {
		f.moveSites(s, was.sites, is.sites)
	}
	return is.class != unlisted && (was.class == unlisted || is.class < was.class || is.free > was.free)
}

func (f *Feeders) moveLevel(s *Seat, was, is listing) {
	if was.class != unlisted {
		levels := f.levels[was.class]
		levels[was.depth].Remove(s)
		for len(levels) > 0 && levels[len(levels)-1].Len() == 0 {
			levels = slices.Delete(levels, len(levels)-1, len(levels))
		}
		f.levels[was.class] = levels
	}
	if is.class != unlisted {
		for len(f.levels[is.class]) <= is.depth {
			f.levels[is.class] = append(f.levels[is.class], &Set[*Seat]{})
		}
		f.levels[is.class][is.depth].Add(s)
	}
}

func (f *Feeders) moveSites(s *Seat, was, is reach.Sites) {
	if f.sites == nil {
		f.sites = map[netip.Prefix]*Set[*Seat]{}
	}
	for family := range is {
		if old := f.sites[was[family]]; old != nil {
			if old.Remove(s); old.Len() == 0 {
				delete(f.sites, was[family])
			}
		}
		if site := is[family]; site.IsValid() {
			if f.sites[site] == nil {
				f.sites[site] = &Set[*Seat]{}
			}
			f.sites[site].Add(s)
		}
	}
}
