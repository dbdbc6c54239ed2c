package store

import (
	"context"
	"database/sql"
	"net/netip"
	"slices"
	"strings"
	"time"

	"charms/nat"
	"charms/protocol"
	"charms/server/internal/guard"
	"charms/server/internal/readiness"
)

// This file holds what is known of dishes and hosts before an event.

// Source is a dish that has offered a stream at some time.
type Source struct {
	Stream protocol.StreamName
	Node   protocol.NodeID
	// Rate is the last that it heard, or 0.
	Rate    protocol.Rate
	Offered time.Time
}

// NoteSources remembers that dishes offer streams. A rate of 0 leaves the last known.
func (s *Store) NoteSources(ctx context.Context, sources []Source) error {
	var rows [][]any
	for _, source := range sources {
		rows = append(rows, []any{clean(source.Stream), source.Node, source.Rate, at(source.Offered)})
	}
	return s.writeBehind(ctx, func(ctx context.Context, tx *sql.Tx) error {
		return s.insertRows(ctx, tx, "INSERT INTO sources (stream, node_id, rate, offered_at)",
			replacing("stream, node_id", "offered_at")+", rate = coalesce(nullif(excluded.rate, 0), sources.rate)", rows)
	})
}

// Sources returns every dish that has offered a stream, the latest first.
func (s *Store) Sources(ctx context.Context) ([]Source, error) {
	sources, err := list(ctx, s.reader, func(row scanner) (source Source, err error) {
		err = row.Scan(&source.Stream, &source.Node, &source.Rate, stamp{&source.Offered})
		return source, err
	}, "SELECT stream, node_id, rate, offered_at FROM sources ORDER BY offered_at DESC, node_id")
	return sources, s.explain(err)
}

// Prospects returns what readiness needs to know of each node that is not revoked.
func (s *Store) Prospects(ctx context.Context) (map[protocol.NodeID]readiness.Node, error) {
	started, err := s.leading(ctx)
	if err != nil {
		return nil, s.explain(err)
	}
	nodes := map[protocol.NodeID]readiness.Node{}
	_, err = list(ctx, s.reader, func(row scanner) (id protocol.NodeID, err error) {
		var n readiness.Node
		var address, mapping, filtering, features string
		var drained bool
		err = row.Scan(&n.ID, &n.Name, &n.Role, &drained, &n.Online, &n.Relays, &n.Capacity, &n.MaxHosts,
			stamp{&n.LastContact}, &address, &n.UDP, &mapping, &filtering, &features, &n.NarrowAt)
		n.Online, n.Relays = n.Online && !started.IsZero(), n.Relays && !drained
		if !n.Relays {
			n.Capacity = 0
		}
		if addr, err := netip.ParseAddr(address); err == nil {
			n.Site = guard.SiteOf(addr).String()
		}
		n.NAT = nat.Type{Mapping: nat.Behaviour(mapping), Filtering: nat.Behaviour(filtering)}
		n.Shares = slices.Contains(strings.Fields(features), string(protocol.FeatureShares))
		nodes[n.ID] = n
		return n.ID, err
	}, `SELECT n.id, n.name, coalesce(l.role, n.role), n.drained, coalesce(l.online, 0), coalesce(l.relay, 0), coalesce(l.capacity, 0), coalesce(l.max_hosts, 0),
		s.left_at, coalesce(s.address, ''), coalesce(s.udp, 0), coalesce(s.mapping, ''), coalesce(s.filtering, ''), coalesce(s.features, ''), coalesce(w.rate, 0)
		FROM nodes n LEFT JOIN live_nodes l ON l.node_id = n.id LEFT JOIN sightings s ON s.node_id = n.id LEFT JOIN narrow_links w ON w.node_id = n.id
		WHERE n.revoked = 0`)
	return nodes, s.explain(err)
}

// ShowReadiness replaces the contents of v_readiness.
func (s *Store) ShowReadiness(ctx context.Context, events map[ScheduleID][]readiness.Host) error {
	var rows [][]any
	for id, hosts := range events {
		for _, host := range hosts {
			rows = append(rows, []any{id, host.ID, host.Verdict, orNull(host.Reason)})
		}
	}
	return s.writeBehind(ctx, func(ctx context.Context, tx *sql.Tx) error {
		if _, err := tx.ExecContext(ctx, "DELETE FROM live_readiness"); err != nil {
			return err
		}
		return s.insertRows(ctx, tx, "INSERT INTO live_readiness (event_id, node_id, verdict, reason)", "ON CONFLICT DO NOTHING", rows)
	})
}
