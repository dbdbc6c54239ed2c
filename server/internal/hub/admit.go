package hub

import (
	"context"
	"crypto/sha256"
	"errors"
	"net/netip"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/store"
)

// joinWithin bounds the wait for the database, so that the peer hears why and tries again.
const joinWithin = 8 * time.Second

type digest [sha256.Size]byte

func digestOf(secret protocol.Secret) digest { return sha256.Sum256([]byte(secret)) }

// pass is a Hello that the store has accepted. The same Hello is accepted
// again from memory, so that no trouble with the database stops a reconnect.
type pass struct {
	node   protocol.NodeID
	secret digest
	name   string
	role   protocol.NodeRole
}

// passes holds one for each node that has connected in this term, by its cookie.
type passes map[digest]pass

// admit checks a Hello. The cookie is set if its secret was traded for one.
func (t *term) admit(hello protocol.Hello, from netip.Addr) (member live.Member, cookie protocol.Secret, refusal *protocol.Error) {
	t.mu.Lock()
	p, known := t.passes[digestOf(hello.Cookie)]
	member = t.overlay.Member(p.node)
	t.mu.Unlock()

	// Only a new name, role or invite needs the store.
	known = known && member.ID != 0 && !member.Revoked && (hello.Role == "" || hello.Role == p.role)
	if known && (hello.Name == "" || hello.Name == p.name) && (hello.Secret == "" || digestOf(hello.Secret) == p.secret) {
		return member, "", nil
	}
	if !known && !t.hub.guesses.Allowed(from) {
		return live.Member{}, "", &protocol.Error{Code: protocol.CodeBusy, Reason: "too many wrong invites or cookies came from this address: the server takes more in a moment"}
	}
	ctx, cancel := context.WithTimeout(t.ctx, joinWithin)
	defer cancel()
	node, cookie, err := t.hub.config.Join(ctx, hello, from)
	if err == nil {
		return node.Member(), cookie, nil
	}
	refusal = refusalOf(err)
	var loud bool
	if t.hub.complain.Do(func() { loud = true }); loud && t.ctx.Err() == nil {
		t.hub.config.Log.Warn("a node could not join", "address", from, "cause", err)
	}
	switch refusal.Code {
	case protocol.CodeBadSecret, protocol.CodeBadCookie:
		t.hub.guesses.Wrong(from)
	case protocol.CodeBusy:
		if known {
			return member, "", nil
		}
	}
	return live.Member{}, "", refusal
}

// remember needs t.mu.
func (t *term) remember(id protocol.NodeID, hello protocol.Hello, cookie protocol.Secret) {
	if cookie == "" {
		cookie = hello.Cookie
	}
	if t.passes == nil {
		t.passes = passes{}
	}
	t.passes[digestOf(cookie)] = pass{node: id, secret: digestOf(hello.Secret), name: hello.Name, role: hello.Role}
}

func refusalOf(err error) *protocol.Error {
	for kind, code := range map[error]protocol.ErrorCode{
		store.ErrBadSecret: protocol.CodeBadSecret, store.ErrBadCookie: protocol.CodeBadCookie,
		store.ErrRevoked: protocol.CodeRevoked, store.ErrForbidden: protocol.CodeForbidden,
	} {
		if errors.Is(err, kind) {
			return &protocol.Error{Code: code, Reason: err.Error()}
		}
	}
	// The database's own words, with its paths, are not for a stranger.
	return &protocol.Error{Code: protocol.CodeBusy, Reason: "the server cannot use its database just now: its log says why"}
}
