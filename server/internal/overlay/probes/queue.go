// Package probes orders the measurements of uplinks and of paths, so that they do not measure each other.
package probes

import (
	"net/netip"
	"slices"
	"time"

	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/guard"
	"charms/server/internal/overlay/graph"
	"charms/server/internal/overlay/post"
)

const (
	// TurnLength is a few times what a probe needs; most turns end early.
	TurnLength = 15 * time.Second
	ticketSize = 16
)

// Config describes the bandwidth servers.
type Config struct {
	// Addrs are those of the server's own.
	Addrs []netip.AddrPort
	// Each takes Slots probes at once, at up to MaxRate.
	MaxRate protocol.Rate
	Slots   int
}

// Queue gives out turns at the bandwidth servers. Each takes a few probes at once, and a site sends one at a time.
type Queue struct {
	config Config
	post   *post.Post
	// remote holds the bandwidth servers on other machines. With any, the server's own rests.
	remote  graph.Set[*graph.Node]
	waiting []*graph.Node
	turns   []turn
	// stirred is set when a turn may have become possible.
	stirred bool
}

type turn struct {
	// at is the bandwidth server, or nil for the server's own.
	node, at *graph.Node
	until    time.Time
}

// NewQueue returns an empty Queue.
func NewQueue(config Config, post *post.Post) *Queue { return &Queue{config: config, post: post} }

// Enlist notes whether a node is now a bandwidth server that is ready.
func (q *Queue) Enlist(n *graph.Node) {
	if n.Acts == protocol.RoleProbe {
		q.remote.Put(n, n.Ready && len(n.Net.Reach.Endpoints) > 0)
		q.stirred = true
	}
}

// Landmarks lists the bandwidth servers to which peers are to measure their round trips.
func (q *Queue) Landmarks() (list []protocol.Landmark) {
	for _, n := range q.remote.Items() {
		list = append(list, protocol.Landmark{Node: n.ID, Addr: n.Net.Reach.Endpoints[0].Addr})
	}
	slices.SortFunc(list, func(a, b protocol.Landmark) int { return int(a.Node - b.Node) })
	return list[:min(len(list), protocol.MaxLandmarks)]
}

// Ask queues a node, in place of any turn that it has.
func (q *Queue) Ask(n *graph.Node) {
	if n.Acts != protocol.RoleProbe && !slices.Contains(q.waiting, n) {
		q.End(n)
		q.waiting, q.stirred = append(q.waiting, n), true
	}
}

// End ends a node's turn, or its wait for one.
func (q *Queue) End(n *graph.Node) {
	q.stirred = q.stirred || q.Measures(n)
	q.waiting = slices.DeleteFunc(q.waiting, func(other *graph.Node) bool { return other == n })
	q.turns = slices.DeleteFunc(q.turns, func(t turn) bool { return t.node == n })
}

// Measures reports whether a node has a turn.
func (q *Queue) Measures(n *graph.Node) bool {
	return slices.ContainsFunc(q.turns, func(t turn) bool { return t.node == n })
}

// Run fills the free slots, and returns when the first turn runs out.
func (q *Queue) Run(now time.Time) (next time.Time) {
	before := len(q.turns)
	q.turns = slices.DeleteFunc(q.turns, func(t turn) bool { return !now.Before(t.until) })
	if q.stirred || len(q.turns) < before {
		for q.grant(now) {
		}
	}
	q.stirred = false
	for _, t := range q.turns {
		next = when.Sooner(next, t.until)
	}
	return next
}

// rank puts those first whose result opens room the soonest: dishes, then
// hosts that have a stream to pass on, then others that were never measured.
func rank(n *graph.Node) int {
	switch {
	case n.Profile.Uplink > 0:
		return 3
	case n.Acts == protocol.RoleRelayer:
		return 0
	case slices.ContainsFunc(n.Seats, func(s *graph.Seat) bool { return len(s.Feed()) > 0 }):
		return 1
	}
	return 2
}

func (q *Queue) grant(now time.Time) bool {
	taken, busy := map[*graph.Node]int{}, map[netip.Prefix]bool{}
	for _, t := range q.turns {
		taken[t.at]++
		busy[guard.SiteOf(t.node.Net.Addr)] = true
	}
	var at, next *graph.Node
	for _, n := range q.remote.Items() {
		if !n.Drained && (at == nil || taken[n] < taken[at]) {
			at = n
		}
	}
	if taken[at] >= q.config.Slots {
		return false
	}
	for _, n := range q.waiting {
		if (next == nil || rank(n) < rank(next)) && !busy[guard.SiteOf(n.Net.Addr)] {
			next = n
		}
	}
	if next == nil {
		return false
	}
	q.End(next)
	// Each train of a probe waits for its answer.
	valid := TurnLength + 4*min(next.Profile.RTT, 5*time.Second).Truncate(time.Second)
	q.turns = append(q.turns, turn{next, at, now.Add(valid)})
	grant := &protocol.MeasureGrant{Ticket: q.post.Random(ticketSize), Max: q.config.MaxRate, Valid: valid}
	if at == nil {
		grant.Addrs = q.config.Addrs
		q.post.AdmitProbe(grant)
	} else {
		for _, e := range at.Net.Reach.Endpoints {
			grant.Addrs = append(grant.Addrs, e.Addr)
		}
		q.post.Tell(at, grant)
	}
	q.post.Tell(next, grant)
	return true
}
