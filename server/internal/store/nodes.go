package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

// Node is what is kept about a peer that has joined, connected or not.
type Node struct {
	ID   protocol.NodeID `json:"id"`
	Name string          `json:"name"`
	// Role is the most that the node may act as.
	Role protocol.NodeRole `json:"role"`
	// Streams are those that it may publish and receive; none means all.
	Streams []protocol.StreamName `json:"streams,omitempty"`
	// Footprints are the prefixes that it covers besides its own public address.
	Footprints []netip.Prefix `json:"footprints,omitempty"`
	// Domains are DNS suffixes. It also covers the addresses whose names end in one.
	Domains []string  `json:"domains,omitempty"`
	Tags    []Tag     `json:"tags,omitempty"`
	Drained bool      `json:"drained"`
	Revoked bool      `json:"revoked"`
	Invite  InviteID  `json:"invite"`
	Joined  time.Time `json:"joined"`
	// Uplink is the last that was known, or 0.
	Uplink protocol.Rate `json:"uplink_bps"`
	// Software is the version that it last ran.
	Software string `json:"software,omitempty"`
	// LastContact is when its last connection ended, or zero.
	LastContact time.Time `json:"last_contact,omitzero"`

	// wish is the name that the peer last asked for.
	wish string
	// named is set once an admin has chosen the name.
	named bool
	// behind is set by Join alone.
	behind bool
}

// Behind reports whether Join admitted the node without the name or invite of its Hello, for trouble with the database.
func (n Node) Behind() bool { return n.behind }

// Allows reports whether the node's invite covers a stream.
func (n Node) Allows(stream protocol.StreamName) bool {
	return len(n.Streams) == 0 || slices.Contains(n.Streams, stream)
}

// Plays reports whether the node can be booked.
func (n Node) Plays() bool {
	return !n.Revoked && (n.Role == protocol.RoleHost || n.Role == protocol.RoleRelayer)
}

const selectNodes = `SELECT id, name, role, streams, footprints, drained, revoked, invite_id, joined_at, coalesce(uplink, 0), wish, named,
	domains, tags, coalesce(software, ''), left_at
	FROM nodes LEFT JOIN measurements m ON m.node_id = id LEFT JOIN sightings s ON s.node_id = id WHERE deleted = 0 `

func scanNode(row scanner) (n Node, err error) {
	err = row.Scan(&n.ID, &n.Name, &n.Role, asJSON(&n.Streams), asJSON(&n.Footprints), &n.Drained, &n.Revoked,
		&n.Invite, stamp{&n.Joined}, &n.Uplink, &n.wish, &n.named, asJSON(&n.Domains), asJSON(&n.Tags), &n.Software, stamp{&n.LastContact})
	return n, err
}

func nodeByID(ctx context.Context, q querier, id protocol.NodeID) (Node, error) {
	n, err := scanNode(q.QueryRowContext(ctx, selectNodes+"AND id = $1", id))
	if errors.Is(err, sql.ErrNoRows) {
		err = fail(ErrNotFound, "there is no node %d: \"charms-server node list\" shows them", id)
	}
	return n, err
}

func saveNode(ctx context.Context, tx *sql.Tx, n Node) error {
	_, err := tx.ExecContext(ctx, `UPDATE nodes SET name = $1, name_key = $2, wish = $3, named = $4, role = $5, streams = $6,
		invite_id = $7, footprints = $8, drained = $9, revoked = $10, domains = $11, tags = $12 WHERE id = $13`,
		n.Name, nameKey(n.Name), n.wish, flag(n.named), n.Role, asJSON(&n.Streams),
		n.Invite, asJSON(&n.Footprints), flag(n.Drained), flag(n.Revoked), asJSON(&n.Domains), asJSON(&n.Tags), n.ID)
	return err
}

// Node returns one node, or ErrNotFound.
func (s *Store) Node(ctx context.Context, id protocol.NodeID) (Node, error) {
	n, err := nodeByID(ctx, s.reader, id)
	return n, s.explain(err)
}

// NodeByName returns one node, whatever the case of its name, or ErrNotFound.
func (s *Store) NodeByName(ctx context.Context, name string) (Node, error) {
	n, err := scanNode(s.reader.QueryRowContext(ctx, selectNodes+"AND name_key = $1", nameKey(clean(name))))
	if errors.Is(err, sql.ErrNoRows) {
		err = fail(ErrNotFound, "there is no node named %q: \"charms-server node list\" shows them", name)
	}
	return n, s.explain(err)
}

// Nodes returns every node that has joined and was not deleted, by name.
func (s *Store) Nodes(ctx context.Context) ([]Node, error) {
	nodes, err := list(ctx, s.reader, scanNode, selectNodes+"ORDER BY name_key")
	return nodes, s.explain(err)
}

// RenameNode gives a node a name, which wins over the peer's wish from then on.
func (s *Store) RenameNode(ctx context.Context, by Actor, id protocol.NodeID, name string) error {
	return s.changeNode(ctx, by, id, kindRenamed, func(ctx context.Context, tx *sql.Tx, n *Node) (string, error) {
		taken, err := nameTaken(ctx, tx, name, id)
		if taken {
			err = fail(ErrConflict, "another node is named %q: choose another name, or rename that one first", name)
		}
		detail := renaming(n.Name, name)
		n.Name, n.named = name, true
		return detail, err
	})
}

func renaming(from, to string) string { return fmt.Sprintf("from %q to %q", from, to) }

// DrainNode says whether a node is to be kept from feeding hosts.
func (s *Store) DrainNode(ctx context.Context, by Actor, id protocol.NodeID, drained bool) error {
	kind := kindUndrained
	if drained {
		kind = kindDrained
	}
	return s.changeNode(ctx, by, id, kind, func(_ context.Context, _ *sql.Tx, n *Node) (string, error) {
		n.Drained = drained
		return "", nil
	})
}

// RevokeNode shuts a node out for good.
func (s *Store) RevokeNode(ctx context.Context, by Actor, id protocol.NodeID) error {
	return s.changeNode(ctx, by, id, kindRevoked, func(_ context.Context, _ *sql.Tx, n *Node) (string, error) {
		n.Revoked = true
		return "", nil
	})
}

// SetFootprints replaces the prefixes and DNS suffixes that a node covers.
func (s *Store) SetFootprints(ctx context.Context, by Actor, id protocol.NodeID, prefixes []netip.Prefix, domains ...string) error {
	return s.changeNode(ctx, by, id, kindFootprints, func(_ context.Context, _ *sql.Tx, n *Node) (string, error) {
		n.Footprints, n.Domains = prefixes, domains
		var all []string
		for _, prefix := range prefixes {
			all = append(all, prefix.String())
		}
		return listWords(append(all, domains...)), nil
	})
}

// changeNode saves what edit does to a node, and logs the detail that it returns.
func (s *Store) changeNode(ctx context.Context, by Actor, id protocol.NodeID, kind live.EventKind, edit func(context.Context, *sql.Tx, *Node) (string, error)) error {
	return s.announce(ctx, Change{Node: id}, func(ctx context.Context, tx *sql.Tx) error {
		n, err := nodeByID(ctx, tx, id)
		if err != nil {
			return err
		}
		detail, err := edit(ctx, tx, &n)
		if err != nil {
			return err
		}
		if err := saveNode(ctx, tx, n); err != nil {
			return err
		}
		return logEvent(ctx, tx, Event{Kind: kind, Actor: by, Node: id, Detail: detail})
	})
}

// Member returns what the overlay needs to know of the node.
func (n Node) Member() live.Member {
	return live.Member{
		ID: n.ID, Name: n.Name, Role: n.Role, Streams: n.Streams,
		Drained: n.Drained, Revoked: n.Revoked, Footprint: n.Footprints, Uplink: n.Uplink,
	}
}
