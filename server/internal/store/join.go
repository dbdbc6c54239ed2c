package store

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"database/sql"
	"encoding/base32"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"charms/protocol"
)

// updatePatience is how long a known node waits for a change that it can do
// without, such as a new name, while the database is locked.
const updatePatience = time.Second

// Join admits the sender of a Hello, which came from the given address.
//
// A known cookie names its node, and needs no write. Otherwise the secret is
// traded for a new node, and its cookie is returned. With both, the node takes
// the invite if that widens its rights, or keeps them and brings a name or tags.
// The same secret with the same unknown cookie is traded once, and gets the same
// answer ever after.
//
// A refusal is ErrBadSecret, ErrBadCookie, ErrRevoked or ErrForbidden, and its
// text is meant for the peer. After any other error the peer should try again.
func (s *Store) Join(ctx context.Context, hello protocol.Hello, from netip.Addr) (node Node, cookie protocol.Secret, err error) {
	hello.Name = strings.TrimSpace(shorten(hello.Name, protocol.MaxNameLength))
	if hello.Cookie != "" {
		node, err := nodeByCookie(ctx, s.reader, hello.Cookie)
		switch {
		case err == nil:
			node, err = s.rejoin(ctx, node, hello)
			return node, "", err
		case !errors.Is(err, sql.ErrNoRows):
			return Node{}, "", s.explain(err)
		case hello.Secret == "":
			return Node{}, "", fail(ErrBadCookie, "the server does not know this node's cookie, perhaps because its data was replaced: join again with --join and an invite")
		}
	}
	if hello.Secret == "" {
		return Node{}, "", fail(ErrBadSecret, "this node has not joined yet: give it an invite with --join")
	}
	cookie = cookieFor(hello)
	if node, err = s.trade(ctx, hello, cookie, from); err != nil {
		return Node{}, "", err
	}
	return node, cookie, nil
}

// cookieFor returns the cookie that a Hello's secret is traded for. A node that
// missed its Welcome repeats its Hello, and so comes to the same cookie.
func cookieFor(hello protocol.Hello) protocol.Secret {
	if hello.Cookie == "" {
		return newSecret()
	}
	mac := hmac.New(sha256.New, []byte(hello.Secret))
	mac.Write([]byte(hello.Cookie))
	return protocol.Secret(base32.StdEncoding.EncodeToString(mac.Sum(nil)[:20]))
}

// trade returns the node that has the cookie, and makes it if the invite allows.
func (s *Store) trade(ctx context.Context, hello protocol.Hello, cookie protocol.Secret, from netip.Addr) (Node, error) {
	// Strangers are turned away by reads, so that they cannot fill the queue. The
	// invite is read first, since an earlier try may use it up at any moment.
	_, refusal := usableInvite(ctx, s.reader, hello.Secret, hello.Role)
	switch node, err := nodeByCookie(ctx, s.reader, cookie); {
	case err == nil:
		return s.rejoin(ctx, node, hello)
	case !errors.Is(err, sql.ErrNoRows):
		return Node{}, s.explain(err)
	case refusal != nil:
		return Node{}, s.explain(refusal)
	}
	var joined Node
	err := s.write(ctx, func(ctx context.Context, tx *sql.Tx) (err error) {
		// An earlier try may have been ahead in the queue.
		if joined, err = nodeByCookie(ctx, tx, cookie); errors.Is(err, sql.ErrNoRows) {
			joined, err = addNode(ctx, tx, hello, cookie, from)
		}
		return err
	})
	if err != nil {
		return Node{}, err
	}
	return joined, nil
}

func nodeByCookie(ctx context.Context, q querier, cookie protocol.Secret) (Node, error) {
	return scanNode(q.QueryRowContext(ctx, selectNodes+"AND cookie_hash = $1", hash(cookie)))
}

func addNode(ctx context.Context, tx *sql.Tx, hello protocol.Hello, cookie protocol.Secret, from netip.Addr) (Node, error) {
	invite, err := spendInvite(ctx, tx, hello)
	if err != nil {
		return Node{}, err
	}
	if invite.Role == protocol.RoleLastResort {
		if n, err := adoptLastResort(ctx, tx, invite, cookie); !errors.Is(err, sql.ErrNoRows) {
			return n, err
		}
	}
	id, err := nextID(ctx, tx, "nodes")
	if err != nil {
		return Node{}, err
	}
	n := Node{ID: protocol.NodeID(id), Role: invite.Role, Streams: invite.Streams, Tags: invite.Tags, Invite: invite.ID, Joined: now(), wish: hello.Name}
	if invite.Name != "" {
		n.wish, n.named = invite.Name, true
	}
	if n.Name, err = freeName(ctx, tx, n); err != nil {
		return Node{}, err
	}
	_, err = tx.ExecContext(ctx, `INSERT INTO nodes (id, cookie_hash, name, name_key, wish, role, streams, invite_id, joined_at, named, tags)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)`,
		n.ID, hash(cookie), n.Name, nameKey(n.Name), n.wish, n.Role, asJSON(&n.Streams), n.Invite, at(n.Joined), flag(n.named), asJSON(&n.Tags))
	if err != nil {
		return Node{}, err
	}
	if err := rebook(ctx, tx); err != nil {
		return Node{}, err
	}
	detail := fmt.Sprintf("as a %s, by invite %d", n.Role, n.Invite)
	if from.IsValid() {
		detail += ", from " + from.Unmap().String()
	}
	return n, logEvent(ctx, tx, Event{Kind: kindAdmitted, Node: n.ID, Detail: detail})
}

func spendInvite(ctx context.Context, tx *sql.Tx, hello protocol.Hello) (Invite, error) {
	invite, err := usableInvite(ctx, tx, hello.Secret, hello.Role)
	if invite.Role == protocol.RoleViewer {
		return invite, errViewerLink
	}
	if err == nil {
		_, err = tx.ExecContext(ctx, "UPDATE invites SET uses = uses + 1 WHERE id = $1", invite.ID)
	}
	return invite, err
}

// freeName returns the name that a node wishes for or, if another has it, that
// name with the node's number after it.
func freeName(ctx context.Context, tx *sql.Tx, n Node) (string, error) {
	base, attempt := n.wish, 0
	if base == "" {
		base, attempt = string(n.Role), 1
	}
	for ; ; attempt++ {
		var suffix string
		if attempt > 0 {
			suffix = fmt.Sprintf("-%d", n.ID)
		}
		if attempt > 1 {
			suffix += fmt.Sprintf("-%d", attempt)
		}
		name := shorten(base, protocol.MaxNameLength-len(suffix)) + suffix
		if taken, err := nameTaken(ctx, tx, name, n.ID); err != nil || !taken {
			return name, err
		}
	}
}

func nameTaken(ctx context.Context, tx *sql.Tx, name string, self protocol.NodeID) (taken bool, err error) {
	err = tx.QueryRowContext(ctx, "SELECT count(*) FROM nodes WHERE name_key = $1 AND id <> $2", nameKey(name), self).Scan(&taken)
	return taken, err
}

var errNodeRevoked = fail(ErrRevoked, "the server's admin has revoked this node: to join as a new one, ask for an invite and use an empty --state folder")

func (s *Store) rejoin(ctx context.Context, node Node, hello protocol.Hello) (Node, error) {
	if node.Revoked {
		return Node{}, errNodeRevoked
	}
	allowed, widen := covers(node.Role, hello.Role), false
	if hello.Secret != "" {
		invite, err := usableInvite(ctx, s.reader, hello.Secret, hello.Role)
		if err != nil && !allowed {
			return Node{}, s.explain(err)
		}
		node.behind = err != nil && !errors.Is(err, ErrBadSecret) && !errors.Is(err, ErrForbidden)
		widen = err == nil && (!allowed || widens(invite, node) || labels(invite, node))
	}
	if !allowed && !widen {
		return Node{}, forbidden(node.Role, hello.Role)
	}
	if !widen && !node.wishes(hello.Name) {
		return node, nil
	}
	if allowed {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, updatePatience)
		defer cancel()
	}
	var updated Node
	err := s.write(ctx, func(ctx context.Context, tx *sql.Tx) (err error) {
		updated, err = updateOnJoin(ctx, tx, node.ID, hello, widen)
		return err
	})
	switch {
	case err == nil:
		updated.behind = node.behind
		return updated, nil
	case allowed && !errors.Is(err, ErrRevoked):
		s.log.Warn("a node keeps its old name and rights until it next connects", "node", node.Name, "error", err)
		node.behind = true
		return node, nil
	}
	return Node{}, err
}

// wishes reports whether a node asks for a new name, and may have one.
func (n Node) wishes(name string) bool { return name != "" && name != n.wish && !n.named }

// widens reports whether an invite keeps a node's role and adds to its rights.
func widens(invite Invite, n Node) bool {
	if !covers(invite.Role, n.Role) {
		return false
	}
	if len(invite.Streams) == 0 {
		return len(n.Streams) > 0 || invite.Role != n.Role
	}
	return slices.ContainsFunc(invite.Streams, func(s protocol.StreamName) bool { return !n.Allows(s) })
}

// labels reports whether an invite that is new to a node names or tags it, and takes none of its rights away.
func labels(invite Invite, n Node) bool {
	keepsStreams := len(invite.Streams) == 0 ||
		len(n.Streams) > 0 && !slices.ContainsFunc(n.Streams, func(s protocol.StreamName) bool { return !slices.Contains(invite.Streams, s) })
	return invite.ID != n.Invite && (invite.Name != "" || len(invite.Tags) > 0) && covers(invite.Role, n.Role) && keepsStreams
}

func updateOnJoin(ctx context.Context, tx *sql.Tx, id protocol.NodeID, hello protocol.Hello, widen bool) (Node, error) {
	n, err := nodeByID(ctx, tx, id)
	if err != nil {
		return n, err
	}
	if n.Revoked {
		return n, errNodeRevoked
	}
	wish := ""
	if n.wishes(hello.Name) {
		wish = hello.Name
	}
	if widen {
		// Role and streams are replaced together: mixing two invites could let
		// a node publish a stream that it was only meant to receive.
		invite, err := spendInvite(ctx, tx, hello)
		if err != nil {
			return n, err
		}
		n.Role, n.Streams, n.Invite = invite.Role, invite.Streams, invite.ID
		n.Tags = mergeTags(n.Tags, invite.Tags)
		if invite.Name != "" {
			wish, n.named = invite.Name, true
		}
		if err := rebook(ctx, tx); err != nil {
			return n, err
		}
		detail := fmt.Sprintf("again, as a %s, by invite %d", n.Role, n.Invite)
		if err := logEvent(ctx, tx, Event{Kind: kindAdmitted, Node: id, Detail: detail}); err != nil {
			return n, err
		}
	}
	if wish != "" {
		old := n.Name
		n.wish = wish
		if n.Name, err = freeName(ctx, tx, n); err != nil {
			return n, err
		}
		if err := logEvent(ctx, tx, Event{Kind: kindRenamed, Node: id, Detail: renaming(old, n.Name)}); err != nil {
			return n, err
		}
	}
	return n, saveNode(ctx, tx, n)
}
