package store

import (
	"context"
	"database/sql"
	"errors"

	"charms/protocol"
)

// A server has one last resort, whatever becomes of its data folder. Its invite
// bears the server's name, and has one node. A server without the secret takes
// its own invite over, or one that no other server has, and a peer that trades
// that invite takes the node over.

// LastResortInvite returns the invite for this server's last resort, with a new secret. Call Register first.
func (s *Store) LastResortInvite(ctx context.Context, by Actor) (Invite, protocol.Secret, error) {
	invite, secret := Invite{Role: protocol.RoleLastResort, Note: "for the peer that runs beside the server"}, newSecret()
	err := s.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		old, err := scanInvite(tx.QueryRowContext(ctx, selectInvites+`WHERE role = $1 AND revoked = 0
			AND coalesce(server, '') NOT IN (SELECT name FROM servers WHERE name <> $2)
			ORDER BY CASE WHEN server = $2 THEN 0 ELSE 1 END, id DESC LIMIT 1`, invite.Role, *s.self.Load()))
		switch {
		case err == nil:
			invite = old
			invite.Created = now() // whoever kept the old secret can tell by the time
		case errors.Is(err, sql.ErrNoRows):
			err = addInvite(ctx, tx, by, &invite, secret)
		}
		if err != nil {
			return err
		}
		_, err = tx.ExecContext(ctx, "UPDATE invites SET secret_hash = $1, created_at = $2, server = $3 WHERE id = $4",
			hash(secret), at(invite.Created), *s.self.Load(), invite.ID)
		return err
	})
	if err != nil {
		return Invite{}, "", err
	}
	return invite, secret, nil
}

// KeepLastResortInvite marks an invite as this server's. It writes only if that is news.
func (s *Store) KeepLastResortInvite(ctx context.Context, id InviteID) error {
	ctx, cancel := context.WithTimeout(ctx, updatePatience) // a start must not wait for a lock that someone holds
	defer cancel()
	var server string
	err := s.reader.QueryRowContext(ctx, "SELECT coalesce(server, '') FROM invites WHERE id = $1", id).Scan(&server)
	if err != nil || server == *s.self.Load() {
		return s.explain(err)
	}
	return s.write(ctx, func(ctx context.Context, tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, "UPDATE invites SET server = $1 WHERE id = $2", *s.self.Load(), id)
		return err
	})
}

// adoptLastResort gives the node of a last resort's invite a new cookie. It returns sql.ErrNoRows if there is none.
func adoptLastResort(ctx context.Context, tx *sql.Tx, invite Invite, cookie protocol.Secret) (Node, error) {
	n, err := scanNode(tx.QueryRowContext(ctx, selectNodes+"AND invite_id = $1 AND revoked = 0 ORDER BY id DESC LIMIT 1", invite.ID))
	if err == nil {
		_, err = tx.ExecContext(ctx, "UPDATE nodes SET cookie_hash = $1 WHERE id = $2", hash(cookie), n.ID)
	}
	return n, err
}
