package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"charms/protocol"
)

// InviteID numbers an invite.
type InviteID int64

// Invite lets nodes join. Only a hash of its secret is kept.
type Invite struct {
	ID   InviteID          `json:"id"`
	Role protocol.NodeRole `json:"role"`
	// Streams are those that its nodes may publish and receive; none means all.
	Streams []protocol.StreamName `json:"streams,omitempty"`
	// Name is given to the nodes that join by it, and so are Tags.
	Name    string    `json:"name,omitempty"`
	Tags    []Tag     `json:"tags,omitempty"`
	Note    string    `json:"note"`
	Created time.Time `json:"created"`
	// Expires is zero for an invite that never does.
	Expires time.Time `json:"expires,omitzero"`
	// MaxUses is 0 for an invite that any number of nodes may use.
	MaxUses int  `json:"max_uses"`
	Uses    int  `json:"uses"`
	Revoked bool `json:"revoked"`
}

// InviteState says whether an invite can be used, or why not.
type InviteState string

// The states of an invite.
const (
	InviteOpen    InviteState = "open"
	InviteRevoked InviteState = "revoked"
	InviteExpired InviteState = "expired"
	InviteUsedUp  InviteState = "used-up"
)

// State returns the invite's state at the given time.
func (i Invite) State(now time.Time) InviteState {
	switch {
	case i.Revoked:
		return InviteRevoked
	case !i.Expires.IsZero() && !now.Before(i.Expires):
		return InviteExpired
	case i.MaxUses > 0 && i.Uses >= i.MaxUses:
		return InviteUsedUp
	}
	return InviteOpen
}

const selectInvites = "SELECT id, role, streams, note, created_at, expires_at, max_uses, uses, revoked, name, tags FROM invites "

func scanInvite(row scanner) (i Invite, err error) {
	err = row.Scan(&i.ID, &i.Role, asJSON(&i.Streams), &i.Note, stamp{&i.Created}, stamp{&i.Expires}, &i.MaxUses, &i.Uses, &i.Revoked, &i.Name, asJSON(&i.Tags))
	return i, err
}

// CreateInvite stores an invite with the Role, Streams, Name, Tags, Note,
// Expires and MaxUses of the given one. Its secret cannot be had again.
func (s *Store) CreateInvite(ctx context.Context, by Actor, invite Invite) (Invite, protocol.Secret, error) {
	secret := newSecret()
	err := s.write(ctx, func(ctx context.Context, tx *sql.Tx) error { return addInvite(ctx, tx, by, &invite, secret) })
	if err != nil {
		return Invite{}, "", err
	}
	return invite, secret, nil
}

// addInvite stores an invite, and fills in the rest of it.
func addInvite(ctx context.Context, tx *sql.Tx, by Actor, invite *Invite, secret protocol.Secret) error {
	id, err := nextID(ctx, tx, "invites")
	if err != nil {
		return err
	}
	invite.ID, invite.Created, invite.Uses, invite.Revoked = InviteID(id), now(), 0, false
	_, err = tx.ExecContext(ctx, `INSERT INTO invites (id, secret_hash, role, streams, note, created_at, expires_at, max_uses, uses, revoked, name, tags)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, 0, 0, $9, $10)`,
		id, hash(secret), invite.Role, asJSON(&invite.Streams), clean(invite.Note), at(invite.Created), at(invite.Expires), invite.MaxUses,
		invite.Name, asJSON(&invite.Tags))
	if err != nil {
		return err
	}
	return logEvent(ctx, tx, Event{Kind: kindInviteCreated, Actor: by, Detail: fmt.Sprintf("invite %d, for a %s", id, invite.Role)})
}

// Invites returns all invites, the newest first.
func (s *Store) Invites(ctx context.Context) ([]Invite, error) {
	invites, err := list(ctx, s.reader, scanInvite, selectInvites+"ORDER BY id DESC")
	return invites, s.explain(err)
}

// RevokeInvite ends an invite. Nodes that have joined by it stay.
func (s *Store) RevokeInvite(ctx context.Context, by Actor, id InviteID) error {
	return s.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		invite, err := scanInvite(tx.QueryRowContext(ctx, selectInvites+"WHERE id = $1", id))
		if errors.Is(err, sql.ErrNoRows) {
			return fail(ErrNotFound, "there is no invite %d: \"charms-server invite list\" shows them", id)
		}
		if err != nil || invite.Revoked {
			return err
		}
		return revokeInvite(ctx, tx, by, id)
	})
}

func revokeInvite(ctx context.Context, tx *sql.Tx, by Actor, id InviteID) error {
	if _, err := tx.ExecContext(ctx, "UPDATE invites SET revoked = 1 WHERE id = $1", id); err != nil {
		return err
	}
	return logEvent(ctx, tx, Event{Kind: kindInviteRevoked, Actor: by, Detail: fmt.Sprintf("invite %d", id)})
}

// usableInvite finds the invite with this secret, if it lets a node act in the role.
func usableInvite(ctx context.Context, q querier, secret protocol.Secret, role protocol.NodeRole) (Invite, error) {
	const advice = "ask the server's admin for a new one"
	invite, err := scanInvite(q.QueryRowContext(ctx, selectInvites+"WHERE secret_hash = $1", hash(secret)))
	if errors.Is(err, sql.ErrNoRows) {
		return invite, fail(ErrBadSecret, "the server does not know this invite's secret: check that it was pasted whole, or %s", advice)
	}
	if err != nil {
		return invite, err
	}
	switch invite.State(time.Now()) {
	case InviteRevoked:
		return invite, fail(ErrBadSecret, "this invite has been revoked: %s", advice)
	case InviteExpired:
		return invite, fail(ErrBadSecret, "this invite expired on %s: %s", invite.Expires.Format("2 January 2006 at 15:04 UTC"), advice)
	case InviteUsedUp:
		return invite, fail(ErrBadSecret, "this invite is used up (it allowed %d): %s", invite.MaxUses, advice)
	case InviteOpen:
	}
	if !covers(invite.Role, role) {
		return invite, forbidden(invite.Role, role)
	}
	return invite, nil
}

// covers reports whether a granted role allows acting in the wanted one.
func covers(granted, wanted protocol.NodeRole) bool {
	return wanted == "" || wanted == granted || granted == protocol.RoleRelayer && wanted == protocol.RoleHost
}

func forbidden(granted, wanted protocol.NodeRole) error {
	role := shorten(string(wanted), protocol.MaxNameLength)
	return fail(ErrForbidden, "a %s invite does not let this node act as a %s: join with one from \"charms-server invite --role %s\"", granted, role, role)
}
