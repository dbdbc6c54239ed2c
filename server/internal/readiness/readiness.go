// Package readiness estimates, before an event, which of its classrooms will
// get the stream. It needs only what the database holds, so that a subcommand
// gives the same answer as the server. A rehearsal is the real test.
//
//	dishes ─► pool of uplink ─► the strongest site that one of them can reach
//	               ▲                          │
//	               └──────── its uplink ◄─────┘
package readiness

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"charms/nat"
	"charms/protocol"
	"charms/server/internal/live"
)

// Node is what is known of a node before the event.
type Node struct {
	ID   protocol.NodeID
	Name string
	Role protocol.NodeRole
	// Online nodes alone have the fields after LastContact.
	Online      bool
	LastContact time.Time
	// Site is equal for the nodes behind one public address, which share one copy of a stream.
	Site string
	UDP  bool
	NAT  nat.Type
	// Capacity is what its hosts may take of its uplink: 0 if it is drained, unmeasured or does not relay.
	Capacity protocol.Rate
	MaxHosts int
	// Relays is set if it is willing to feed hosts, and Shares if it can send part of a stream.
	Relays, Shares bool
	// NarrowAt is a rate that its own link was seen not to carry, or 0.
	NarrowAt protocol.Rate
}

// Verdict says whether a classroom will get the stream.
type Verdict string

// The verdicts, of which Verdicts has the order.
const (
	Offline     Verdict = "offline"
	NoDish      Verdict = "no-dish"
	Unreachable Verdict = "unreachable"
	NoRoom      Verdict = "no-room"
	Thinned     Verdict = "thinned"
	LastResort  Verdict = "last-resort" // no relayer can reach it, so the server will carry its stream
	Ready       Verdict = "ready"
)

// Verdicts lists them from the worst to the best.
func Verdicts() []Verdict {
	return []Verdict{Offline, NoDish, Unreachable, NoRoom, Thinned, LastResort, Ready}
}

// Host is the verdict on one booked node.
type Host struct {
	ID      protocol.NodeID `json:"id"`
	Name    string          `json:"name"`
	Verdict Verdict         `json:"verdict"`
	// Reason is written for a person, and is empty for most that are ready.
	Reason string `json:"reason,omitempty"`
}

// Forecast is the estimate for one event.
type Forecast struct {
	// Hosts holds the worst first.
	Hosts []Host `json:"hosts"`
	// Needed is the uplink that the connected sites take together, and Available what can be brought to bear.
	Needed    protocol.Rate `json:"needed_bps"`
	Available protocol.Rate `json:"available_bps"`
	// UplinksSuffice is set if a dish is connected and no connected host lacks room.
	UplinksSuffice bool `json:"uplinks_suffice"`
}

// Event is what Estimate goes by.
type Event struct {
	Rate protocol.Rate
	// Dishes will have the stream from a source of their own.
	Dishes, Booked []Node
	// LastResort is the capacity of the connected last resort, or 0.
	LastResort protocol.Rate

	// besides is the rate of the other streams that each node passes on meanwhile.
	besides map[protocol.NodeID]protocol.Rate
}

// RunBeside takes in an event at the same time, and reports whether some node
// is in both. Such a node divides its uplink between the streams by their rates.
func (e *Event) RunBeside(other Event) (shared bool) {
	theirs := map[protocol.NodeID]bool{}
	for _, n := range slices.Concat(other.Dishes, other.Booked) {
		theirs[n.ID] = true
	}
	if e.besides == nil {
		e.besides = map[protocol.NodeID]protocol.Rate{}
	}
	for _, n := range slices.Concat(e.Dishes, e.Booked) {
		if theirs[n.ID] {
			delete(theirs, n.ID) // a dish may be booked too
			e.besides[n.ID] += other.Rate
			shared = true
		}
	}
	return shared
}

// Estimate says how each booked node would fare if the event began now.
func Estimate(e Event) Forecast {
	p := plan{Event: e, cost: live.OnLink(e.Rate), verdicts: map[protocol.NodeID]Host{}, fedSites: map[string]bool{}, relayers: map[nat.Type]bool{}}
	var waiting []Node
	for _, dish := range e.Dishes {
		if dish.Online {
			p.dishes++
			p.feed(dish, Ready, "it has a dish of its own")
			p.addUplink(dish)
		}
	}
	for _, n := range e.Booked {
		switch _, isDish := p.verdicts[n.ID]; {
		case isDish:
		case !n.Online:
			p.judge(n, Offline, offlineWords(n))
		case p.dishes == 0:
			p.judge(n, NoDish, "no dish of this stream is connected")
		default:
			waiting = append(waiting, n)
		}
	}
	// The strongest go nearest to the dishes, as the overlay places them.
	slices.SortStableFunc(waiting, func(a, b Node) int { return cmp.Compare(b.Capacity, a.Capacity) })
	for waiting = p.placeAll(waiting); len(waiting) > 0; {
		before := p.available
		p.fallBack(waiting[0])
		if waiting = waiting[1:]; p.available > before { // it passes on what the last resort brings
			waiting = p.placeAll(waiting)
		}
	}
	return p.forecast()
}

// plan is an Estimate under way.
type plan struct {
	Event
	// cost is what one copy of the stream takes of an uplink.
	cost     protocol.Rate
	dishes   int
	verdicts map[protocol.NodeID]Host
	// fedSites have a node that passes the stream on over their LAN.
	fedSites map[string]bool
	// relayers holds the kinds of network from which some node can send the stream.
	relayers          map[nat.Type]bool
	needed, available protocol.Rate
	// tunnelled is the uplink of nodes without UDP, which can feed only the last resort.
	tunnelled protocol.Rate
	short     bool
}

// placeAll returns the nodes that find no place, also once the others have added their uplinks.
func (p *plan) placeAll(waiting []Node) []Node {
	for before := -1; before != len(waiting); {
		before = len(waiting)
		waiting = slices.DeleteFunc(waiting, p.place)
	}
	return waiting
}

// place feeds a node from its own site or from the pool, if it can.
func (p *plan) place(n Node) bool {
	switch {
	case p.fedSites[n.Site]:
	case p.reachable(n) && p.available-p.needed >= p.cost:
		p.needed += p.cost
		if !p.narrow(n) {
			p.addUplink(n)
		}
	default:
		return false
	}
	p.feed(n, Ready, "")
	return true
}

// fallBack judges a node that no relayer will feed.
func (p *plan) fallBack(n Node) {
	why := "its NAT and those of the relayers cannot be joined"
	if !n.UDP {
		why = "its network blocks UDP"
	} else if len(p.relayers) == 0 {
		why = "the dish's network blocks UDP"
	}
	switch {
	case p.fedSites[n.Site]:
		p.feed(n, Ready, "")
	case p.reachable(n) || len(p.relayers) == 0 && p.tunnelled < p.cost:
		p.needed, p.short = p.needed+p.cost, true
		p.judge(n, NoRoom, "the uplinks have no room left for it")
	case p.LastResort >= p.cost:
		p.LastResort -= p.cost
		p.feed(n, LastResort, why+", so the server will carry its stream")
		if !p.narrow(n) {
			p.addUplink(n)
		}
	default:
		p.judge(n, Unreachable, why+", and the last resort is off or full")
	}
}

func (p *plan) reachable(n Node) bool {
	for kind := range p.relayers {
		if n.UDP && nat.Compatible(kind, n.NAT) != nat.Impossible {
			return true
		}
	}
	return false
}

// addUplink adds what a node can send to the pool. One uplink serves a whole site, so it counts once.
func (p *plan) addUplink(n Node) {
	capacity := n.Capacity
	if n.MaxHosts > 0 {
		capacity = min(capacity, protocol.Rate(n.MaxHosts)*p.cost)
	}
	if besides := p.besides[n.ID]; besides > 0 {
		capacity = protocol.Rate(float64(capacity) * float64(p.Rate) / float64(p.Rate+besides))
	}
	unit := p.cost
	if n.Shares {
		unit = max(p.cost/protocol.Rate(protocol.WholeShare), 1)
	}
	capacity -= capacity % unit
	if !n.UDP {
		p.tunnelled += capacity
	} else if capacity > 0 {
		p.available += capacity
		p.relayers[n.NAT] = true
	}
}

// narrow allows for a stream's rate to vary by a tenth from one day to the next.
func (p *plan) narrow(n Node) bool { return n.NarrowAt > 0 && p.Rate >= n.NarrowAt-n.NarrowAt/10 }

func (p *plan) feed(n Node, verdict Verdict, reason string) {
	if n.Relays && n.Site != "" && !p.narrow(n) {
		p.fedSites[n.Site] = true
	}
	switch {
	case p.narrow(n):
		verdict, reason = Thinned, fmt.Sprintf("its own link was too narrow for %v", n.NarrowAt)
	case n.NarrowAt > 0 && reason == "":
		reason = fmt.Sprintf("its own link was too narrow for %v: rehearse at this rate to be sure", n.NarrowAt)
	}
	p.judge(n, verdict, reason)
}

func (p *plan) judge(n Node, verdict Verdict, reason string) {
	p.verdicts[n.ID] = Host{n.ID, n.Name, verdict, reason}
}

func (p *plan) forecast() Forecast {
	f := Forecast{Hosts: []Host{}, Needed: p.needed, Available: p.available, UplinksSuffice: p.dishes > 0 && !p.short}
	for _, n := range p.Booked {
		f.Hosts = append(f.Hosts, p.verdicts[n.ID])
	}
	order := Verdicts()
	slices.SortFunc(f.Hosts, func(a, b Host) int {
		return cmp.Or(cmp.Compare(slices.Index(order, a.Verdict), slices.Index(order, b.Verdict)),
			cmp.Compare(strings.ToLower(a.Name), strings.ToLower(b.Name)))
	})
	return f
}

func offlineWords(n Node) string {
	if n.LastContact.IsZero() {
		return "it is not connected"
	}
	return "it was last connected on " + n.LastContact.UTC().Format("2 Jan 2006 at 15:04 UTC")
}
