package store

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"slices"
	"strings"

	"charms/protocol"
)

// Tag names a group of nodes that events can book. It is in lower case.
type Tag string

// TagNodes gives each node the tags that retag makes of its own.
func (s *Store) TagNodes(ctx context.Context, by Actor, ids []protocol.NodeID, retag func(old []Tag) ([]Tag, error)) error {
	return s.announce(ctx, Change{Schedule: true}, func(ctx context.Context, tx *sql.Tx) error {
		for _, id := range ids {
			n, err := nodeByID(ctx, tx, id)
			if err != nil {
				return err
			}
			if n.Tags, err = retag(n.Tags); err != nil {
				return err
			}
			if err := saveNode(ctx, tx, n); err != nil {
				return err
			}
			if err := logEvent(ctx, tx, Event{Kind: kindTagged, Actor: by, Node: id, Detail: listWords(n.Tags)}); err != nil {
				return err
			}
		}
		return nil
	})
}

// listWords returns a list as the log shows it.
func listWords[T ~string](items []T) string {
	words := make([]string, len(items))
	for i, item := range items {
		words[i] = string(item)
	}
	return cmp.Or(strings.Join(words, ", "), "none")
}

// mergeTags returns the tags of both lists, sorted and each once.
func mergeTags(a, b []Tag) []Tag {
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(a, b))))
}

// rebook tells the leader that a node's tags or rights have changed, if some event books by those.
func rebook(ctx context.Context, tx *sql.Tx) error {
	var affected bool
	err := tx.QueryRowContext(ctx, "SELECT EXISTS (SELECT 1 FROM schedule WHERE ends_at > $1 AND cancelled = 0 AND (everyone = 1 OR tags IS NOT NULL))",
		at(now())).Scan(&affected)
	if err != nil || !affected {
		return err
	}
	return noteChange(ctx, tx, Change{Schedule: true})
}

// DeleteNode shuts a node out, takes it off every list and frees its name. History keeps that name.
func (s *Store) DeleteNode(ctx context.Context, by Actor, id protocol.NodeID) error {
	return s.announce(ctx, Change{Node: id}, func(ctx context.Context, tx *sql.Tx) error {
		if _, err := nodeByID(ctx, tx, id); err != nil {
			return err
		}
		// No name or hash holds a tab, so this key is free and matches nothing.
		_, err := tx.ExecContext(ctx, "UPDATE nodes SET deleted = 1, revoked = 1, name_key = $1, cookie_hash = $1 WHERE id = $2", fmt.Sprint("\t", id), id)
		if err != nil {
			return err
		}
		if _, err := tx.ExecContext(ctx, "DELETE FROM bookings WHERE node_id = $1", id); err != nil {
			return err
		}
		if err := noteChange(ctx, tx, Change{Schedule: true}); err != nil {
			return err
		}
		return logEvent(ctx, tx, Event{Kind: kindDeleted, Actor: by, Node: id})
	})
}

// IssuedInvite is an invite with the secret that is never had again.
type IssuedInvite struct {
	Invite
	Secret protocol.Secret
	// Earlier is the valid invite that had its name already, or 0.
	Earlier InviteID
}

// CreateNamedInvites stores invites, all or none. Where a valid invite has the
// name already, it is returned without a secret or, with replace, revoked.
func (s *Store) CreateNamedInvites(ctx context.Context, by Actor, invites []Invite, replace bool) ([]IssuedInvite, error) {
	var issued []IssuedInvite
	err := s.write(ctx, func(ctx context.Context, tx *sql.Tx) (err error) {
		if issued, err = planInvites(ctx, tx, invites, replace); err != nil {
			return err
		}
		for i := range issued {
			one := &issued[i]
			if one.ID != 0 {
				continue
			}
			if one.Earlier != 0 {
				if err := revokeInvite(ctx, tx, by, one.Earlier); err != nil {
					return err
				}
			}
			one.Secret = newSecret()
			if err := addInvite(ctx, tx, by, &one.Invite, one.Secret); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return issued, nil
}

// PlanNamedInvites returns what CreateNamedInvites would, but the new invites have no ID and no secret.
func (s *Store) PlanNamedInvites(ctx context.Context, invites []Invite, replace bool) ([]IssuedInvite, error) {
	planned, err := planInvites(ctx, s.reader, invites, replace)
	return planned, s.explain(err)
}

func planInvites(ctx context.Context, q querier, invites []Invite, replace bool) ([]IssuedInvite, error) {
	earlier, err := list(ctx, q, scanInvite, selectInvites+"WHERE name <> '' AND revoked = 0 ORDER BY id")
	if err != nil {
		return nil, err
	}
	byName := map[string]Invite{}
	for _, invite := range earlier {
		if invite.State(now()) != InviteExpired {
			byName[nameKey(invite.Name)] = invite
		}
	}
	planned := make([]IssuedInvite, len(invites))
	for i, invite := range invites {
		old, exists := byName[nameKey(invite.Name)]
		if exists && !replace {
			invite = old
		}
		planned[i] = IssuedInvite{Invite: invite, Earlier: old.ID}
	}
	return planned, nil
}

// Domains returns the nodes that have each DNS suffix in their footprint.
func (s *Store) Domains(ctx context.Context) (map[string][]protocol.NodeID, error) {
	nodes := map[string][]protocol.NodeID{}
	_, err := list(ctx, s.reader, func(row scanner) (id protocol.NodeID, err error) {
		var domains []string
		err = row.Scan(&id, asJSON(&domains))
		for _, domain := range domains {
			nodes[domain] = append(nodes[domain], id)
		}
		return id, err
	}, "SELECT id, domains FROM nodes WHERE domains IS NOT NULL AND revoked = 0")
	return nodes, s.explain(err)
}
