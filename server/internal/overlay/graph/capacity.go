package graph

import (
	"cmp"
	"slices"

	"charms/protocol"
	"charms/server/internal/live"
)

// This file counts what each relayer has promised.
//
// A relayer's reserve is the most that its backups would take from it when any
// one node dies. Browsers use what hosts leave, and take no room from them.
//
// A rehearsal stops when a real stream flows, so the two are counted apart. Hosts
// that wait on a silent stream thus leave a rehearsal the room that the lecture will have.

const (
	// assumedRate stands in until a dish has heard the stream.
	assumedRate protocol.Rate = 1_000_000
	// MaxRate bounds every rate that a node reports, which keeps sums in range.
	MaxRate protocol.Rate = 1_000_000_000_000
	// plenty stands for a count that has no limit.
	plenty = 1 << 24
)

func (st *Stream) rate() protocol.Rate { return cmp.Or(st.Rate, assumedRate) }

// Cost is what some sixteenths of the stream take of an uplink.
func (st *Stream) Cost(sixteenths int) protocol.Rate {
	return protocol.Rate(sixteenths) * (live.OnLink(st.rate()) / protocol.Rate(Whole))
}

// Budget is what the node's hosts may take of its uplink. The last resort's uplink is its cap.
func (n *Node) Budget() protocol.Rate {
	if n.IsLastResort() {
		return cmp.Or(n.Profile.Uplink, MaxRate)
	}
	return protocol.Rate(float64(n.Profile.Uplink) * n.uplinkShare)
}

// demand is a number of links that play, and the sixteenths of a stream that they send over the uplink.
type demand struct{ links, sixteenths int }

func demandOf(share protocol.Share, local bool) demand {
	if share == 0 || local {
		return demand{links: min(int(share), 1)}
	}
	return demand{1, int(share)}
}

func (d demand) plus(e demand) demand  { return demand{d.links + e.links, d.sixteenths + e.sixteenths} }
func (d demand) minus(e demand) demand { return demand{d.links - e.links, d.sixteenths - e.sixteenths} }

func (d demand) most(e demand) demand {
	return demand{max(d.links, e.links), max(d.sixteenths, e.sixteenths)}
}

// load is what a seat has promised as a relayer.
type load struct {
	// fed counts mains and orders, and staying what is left of that once the orders are taken up.
	fed, staying demand
	// standby holds what its backups would take, by the seat whose death would bring that.
	standby map[*Seat]demand
	reserve demand
	backups int
	// browsers counts a link for each, playing or not.
	browsers demand
}

// booking is what one session adds to its relayer's load.
type booking struct {
	fed, staying, browser demand
	standby               []standby
}

type standby struct {
	against *Seat
	demand
}

func (s *Session) booking() (b booking) {
	h, local := s.Host, s.Route.Local
	plays, ordered := h.mains.Of(s), h.order.Of(s)
	switch {
	case s.State == Closed:
	case h.Node.IsBrowser():
		b.browser = demand{1, demandOf(plays, local).sixteenths}
	case s.role == Backup:
		for _, p := range h.Feed() {
			b.standby = append(b.standby, standby{p.Relayer, demandOf(min(p.Share, s.Limit), local)})
		}
	case len(h.order) > 0:
		b.fed, b.staying = demandOf(max(plays, ordered), local), demandOf(ordered, local)
	default:
		b.fed, b.staying = demandOf(plays, local), demandOf(plays, local)
	}
	return b
}

func (b booking) against(s *Seat) demand {
	for _, entry := range b.standby {
		if entry.against == s {
			return entry.demand
		}
	}
	return demand{}
}

// Book brings a relayer's load up to date with a session, whose Route may have changed.
func (g *Graph) Book(s *Session) {
	was, is := s.booked, s.booking()
	if was.fed != is.fed || was.staying != is.staying || was.browser != is.browser || !slices.Equal(was.standby, is.standby) {
		s.booked = is
		s.Relayer.load.change(was, is)
		g.Refresh(s.Relayer.Node)
	}
}

func (l *load) change(was, is booking) {
	l.fed = l.fed.minus(was.fed).plus(is.fed)
	l.staying = l.staying.minus(was.staying).plus(is.staying)
	l.browsers = l.browsers.minus(was.browser).plus(is.browser)
	l.backups += min(len(is.standby), 1) - min(len(was.standby), 1)
	l.reserve = l.reserveWithout(was)
	for _, entry := range was.standby {
		l.standby[entry.against] = l.standby[entry.against].minus(entry.demand)
		if l.standby[entry.against].links == 0 {
			delete(l.standby, entry.against)
		}
	}
	for _, entry := range is.standby {
		if l.standby == nil {
			l.standby = map[*Seat]demand{}
		}
		l.standby[entry.against] = l.standby[entry.against].plus(entry.demand)
		l.reserve = l.reserve.most(l.standby[entry.against])
	}
}

func (l *load) reserveWithout(b booking) (reserve demand) {
	if len(b.standby) == 0 {
		return l.reserve
	}
	for against, group := range l.standby {
		reserve = reserve.most(group.minus(b.against(against)))
	}
	return reserve
}

// left is what the node has for this seat's stream, after what each of its seats takes.
func (s *Seat) left(taken func(*load) demand) demand {
	links, rate := cmp.Or(s.Node.Profile.MaxHosts, plenty), s.Node.Budget()
	for _, other := range s.Node.Seats {
		if other != s && other.Stream.Name.IsRehearsal() != s.Stream.Name.IsRehearsal() {
			continue
		}
		d := taken(&other.load)
		links -= d.links
		rate -= other.Stream.Cost(d.sixteenths)
	}
	unit := s.Stream.Cost(1)
	if rate < 0 {
		rate -= unit - 1 // round down
	}
	return demand{links, int(min(max(rate/unit, -plenty), plenty))}
}

func mainsOnly(l *load) demand    { return l.fed }
func withReserves(l *load) demand { return l.fed.plus(l.reserve) }
func withBrowsers(l *load) demand { return l.fed.plus(demand{sixteenths: l.browsers.sixteenths}) }

// fit returns the largest share that one more link may have. A stream is split only where both ends can.
func (d demand) fit(local, splits bool) protocol.Share {
	switch {
	case d.links < 1:
		return 0
	case local || d.sixteenths >= int(Whole):
		return Whole
	case splits:
		return protocol.Share(max(d.sixteenths, 0))
	}
	return 0
}

// Splits reports whether it can send a host less than the whole stream.
func (s *Seat) Splits(host *Seat) bool {
	return s.Node.Shares() && host.Node.Shares() && !s.Node.IsLastResort()
}

// Room is the largest share that a relayer can give a host.
type Room struct {
	// Free fits beside its mains, and Spare beside its reserves as well.
	Free, Spare protocol.Share
	// Unused fits beside its mains and its browsers.
	Unused protocol.Share
}

// RoomFor returns the room for a host. What the host's own session takes, unless that is nil, counts as free.
func (s *Seat) RoomFor(host *Seat, own *Session, local bool) Room {
	var b booking
	if own != nil {
		b = own.booked
	}
	splits := s.Splits(host)
	free := s.left(mainsOnly).plus(b.fed)
	spare := s.left(withReserves).plus(b.fed).plus(s.load.reserve).minus(s.load.reserveWithout(b))
	unused := s.left(withBrowsers).plus(b.fed).plus(b.browser)
	if host.Node.IsBrowser() {
		unused.links = s.Node.Profile.Browsers - s.Node.Load().Browsers + b.browser.links
		spare = demand{unused.links, unused.sixteenths - (free.sixteenths - spare.sixteenths)}
		free = unused
	}
	return Room{free.fit(local, splits), spare.fit(local, splits), unused.fit(local, splits)}
}

// StandbyFor returns the largest share that it could take over for a host when
// any one of that host's mains dies: at all, and within the reserve that it keeps already.
func (s *Seat) StandbyFor(host *Seat, own *Session, local bool) (safe, reserved protocol.Share) {
	if host.Node.IsBrowser() {
		safe = s.RoomFor(host, own, local).Free
		return safe, safe
	}
	safe, reserved = Whole, Whole
	room, splits := s.left(withReserves).plus(s.load.reserve), s.Splits(host)
	for _, p := range host.Feed() {
		others := s.load.standby[p.Relayer]
		if own != nil {
			others = others.minus(own.booked.against(p.Relayer))
		}
		if share := room.minus(others).fit(local, splits); share < p.Share {
			safe = min(safe, share)
		}
		if share := s.load.reserve.minus(others).fit(local, splits); share < p.Share {
			reserved = min(reserved, share)
		}
	}
	return safe, reserved
}

// usable cuts what is left down to the sixteenths that the node can give away.
func (s *Seat) usable(d demand) int {
	sixteenths := max(min(d.sixteenths, min(d.links, plenty)*int(Whole)), 0)
	if !s.Node.Shares() {
		sixteenths -= sixteenths % int(Whole)
	}
	return sixteenths
}

// Capacity is the sixteenths that it could send over its uplink, with this stream alone.
func (s *Seat) Capacity() int {
	if s.Unfit() != "" || s.Node.Narrow() || !s.Node.Net.Reach.UDP && s.Source == nil {
		return 0
	}
	return s.usable(s.left(func(*load) demand { return demand{} }))
}

// Vacancy is the sixteenths that it could send beside its mains.
func (s *Seat) Vacancy() int { return min(s.Capacity(), s.usable(s.left(mainsOnly))) }

// Load is what a relayer has promised.
type Load struct {
	// Hosts counts its mains, open or ordered, and Departing those of them that are being replaced.
	Hosts, Departing int
	Backups          int
	// Browsers counts those that play from it or stand by.
	Browsers int
	// Rate is what its mains and browsers take of its uplink.
	Rate protocol.Rate
}

// Load returns what it has promised in this stream.
func (s *Seat) Load() Load {
	l := &s.load
	return Load{l.fed.links, l.fed.links - l.staying.links, l.backups, l.browsers.links, s.Stream.Cost(withBrowsers(l).sixteenths)}
}

// Load returns what it has promised in all streams.
func (n *Node) Load() (sum Load) {
	for _, s := range n.Seats {
		l := s.Load()
		sum = Load{sum.Hosts + l.Hosts, sum.Departing + l.Departing, sum.Backups + l.Backups, sum.Browsers + l.Browsers, sum.Rate + l.Rate}
	}
	return sum
}

// Overbooked reports whether it must shed hosts beyond those that are going.
// Its budget may be passed by some percent, so that rates can waver, but not its uplink.
func (n *Node) Overbooked(percent protocol.Rate) bool {
	type booked struct {
		links int
		rate  protocol.Rate
	}
	var streams, rehearsal booked
	for _, s := range n.Seats {
		sum := &streams
		if s.Stream.Name.IsRehearsal() {
			sum = &rehearsal
		}
		sum.links += s.load.staying.links
		sum.rate += s.Stream.Cost(s.load.staying.sixteenths)
	}
	p, links, rate := &n.Profile, max(streams.links, rehearsal.links), max(streams.rate, rehearsal.rate)
	return n.Ready && (p.MaxHosts > 0 && links > p.MaxHosts || p.Uplink > 0 && rate > min(p.Uplink, n.Budget()*(100+percent)/100))
}

// SurplusBrowser returns the session of the newest browser for which it no longer has room, or nil.
func (s *Seat) SurplusBrowser() (newest *Session) {
	n := s.Node
	if s.load.browsers.links == 0 {
		return nil
	}
	tooMany, tooMuch := !n.Ready || n.Load().Browsers > n.Profile.Browsers, s.left(withBrowsers).sixteenths < 0
	if !tooMany && !tooMuch {
		return nil
	}
	for _, down := range s.Downs() {
		b := down.booked.browser
		if (b.links > 0 && tooMany || b.sixteenths > 0) && (newest == nil || down.Host.Node.Since.After(newest.Host.Node.Since)) {
			newest = down
		}
	}
	return newest
}
