package store

import (
	"context"
	"database/sql"
	"errors"

	"charms/protocol"
	"charms/server/internal/live"
)

const (
	settingViewers                = "viewers"
	kindViewers    live.EventKind = "viewers-set"
)

// errViewerLink keeps a viewer's secret from making a node.
var errViewerLink = fail(ErrForbidden, `a viewer's link only plays in a browser: join with an invite from "charms-server invite --role host"`)

// ViewerLink returns the viewer's invite that has this secret, in whatever state, or ErrBadSecret.
func (s *Store) ViewerLink(ctx context.Context, secret protocol.Secret) (Invite, error) {
	ctx, cancel := context.WithTimeout(ctx, readTimeout) // strangers ask this, and must not pile up
	defer cancel()
	invite, err := scanInvite(s.reader.QueryRowContext(ctx, selectInvites+"WHERE secret_hash = $1 AND role = $2", hash(secret), protocol.RoleViewer))
	if errors.Is(err, sql.ErrNoRows) {
		return Invite{}, fail(ErrBadSecret, "the server does not know this link")
	}
	return invite, s.explain(err)
}

// AnyoneMayWatch reports whether the admin lets browsers watch without a link.
// That takes effect only while the programme is public.
func (s *Store) AnyoneMayWatch(ctx context.Context) (bool, error) {
	value, err := setting(ctx, s.reader, settingViewers)
	return value == "anyone", s.explain(err)
}

// SetAnyoneMayWatch lets browsers watch without a link, or makes them need one.
func (s *Store) SetAnyoneMayWatch(ctx context.Context, by Actor, anyone bool) error {
	value := "invited"
	if anyone {
		value = "anyone"
	}
	return s.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		if err := putSetting(ctx, tx, settingViewers, value); err != nil {
			return err
		}
		return logEvent(ctx, tx, Event{Kind: kindViewers, Actor: by, Detail: value})
	})
}

// Audience is the browsers that play one stream from one node, by one link.
type Audience struct {
	Stream protocol.StreamName
	// Node is 0 for those that wait, and Invite for those that have no link.
	Node   protocol.NodeID
	Invite InviteID
}

// SetBrowsers replaces the counts in the view of browsers.
func (s *Store) SetBrowsers(ctx context.Context, counts map[Audience]int) error {
	ctx, cancel := s.bounded(ctx)
	defer cancel()
	return s.explain(s.transact(ctx, unsynced, func(ctx context.Context, tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, "DELETE FROM live_browsers")
		for a, count := range counts {
			if err == nil {
				_, err = tx.ExecContext(ctx, "INSERT INTO live_browsers (stream, node_id, invite_id, browsers) VALUES ($1, $2, $3, $4)",
					a.Stream, a.Node, a.Invite, count)
			}
		}
		return err
	}))
}
