package overlay

import (
	"net/netip"
	"slices"
	"time"

	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/guard"
)

// This file queues uplink probes, so that they do not measure each other: a
// bandwidth server takes a few at once, and a site sends one at a time.

const (
	// turnLength is a few times what a probe needs; most turns end early.
	turnLength = 15 * time.Second
	ticketSize = 16
)

// meters is the queue for the bandwidth servers.
type meters struct {
	// remote holds the bandwidth servers on other machines. With any, the server's own rests.
	remote set[*node]
	// queues holds dishes, then nodes that were never measured, then the rest.
	queues [3][]*node
	queued map[*node]int
	turns  map[*node]*turn
	// stirred is set when a turn may have become possible.
	stirred bool
}

type turn struct {
	// at is the bandwidth server, or nil for the server's own.
	at    *node
	site  netip.Prefix
	until time.Time
}

func (o *Overlay) queueTurn(n *node) {
	m := &o.meters
	if _, queued := m.queued[n]; queued || n.acts == protocol.RoleProbe {
		return
	}
	o.endTurn(n)
	rank := 2
	switch {
	case n.profile.Uplink > 0:
	case n.acts == protocol.RoleRelayer:
		rank = 0
	default:
		rank = 1
	}
	if m.queued == nil {
		m.queued, m.turns = map[*node]int{}, map[*node]*turn{}
	}
	m.queued[n], m.queues[rank], m.stirred = rank, append(m.queues[rank], n), true
}

// endTurn ends a node's turn, or its wait for one.
func (o *Overlay) endTurn(n *node) {
	m := &o.meters
	if rank, queued := m.queued[n]; queued {
		m.queues[rank] = slices.DeleteFunc(m.queues[rank], func(other *node) bool { return other == n })
		delete(m.queued, n)
	}
	if m.turns[n] != nil {
		delete(m.turns, n)
		m.stirred = true
	}
}

// grantTurns fills the free slots, and returns when the first turn runs out.
func (o *Overlay) grantTurns() time.Time {
	m := &o.meters
	for n, t := range m.turns {
		if !o.now.Before(t.until) {
			o.endTurn(n)
		}
	}
	for m.stirred && len(m.queued) > 0 && o.grantTurn() {
	}
	m.stirred = false
	var next time.Time
	for _, t := range m.turns {
		next = when.Sooner(next, t.until)
	}
	return next
}

func (o *Overlay) grantTurn() bool {
	m := &o.meters
	taken, busy := map[*node]int{}, map[netip.Prefix]bool{}
	for _, t := range m.turns {
		taken[t.at]++
		busy[t.site] = true
	}
	var at *node
	for _, n := range m.remote.items {
		if len(n.profile.Reach.Endpoints) > 0 && !n.Drained && (at == nil || taken[n] < taken[at]) {
			at = n
		}
	}
	if taken[at] >= o.config.ProbeSlots {
		return false
	}
	for _, queue := range m.queues {
		for _, n := range queue {
			if site := guard.SiteOf(n.seen); !busy[site] {
				o.endTurn(n)
				m.turns[n] = &turn{at: at, site: site, until: o.now.Add(turnLength)}
				o.grant(n, at)
				return true
			}
		}
	}
	return false
}

func (o *Overlay) grant(n, at *node) {
	grant := &protocol.MeasureGrant{Ticket: o.random(ticketSize), Max: o.config.MaxProbeRate, Valid: turnLength}
	if at == nil {
		grant.Addrs = o.config.ProbeAddrs
		o.out.AdmitProbe(grant)
	} else {
		for _, e := range at.profile.Reach.Endpoints {
			grant.Addrs = append(grant.Addrs, e.Addr)
		}
		o.send(at, grant)
	}
	o.send(n, grant)
}
