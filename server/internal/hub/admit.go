package hub

import (
	"cmp"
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

// admission is the outcome of a Hello that is accepted.
type admission struct {
	live.Member
	// cookie is set if the Hello's secret was traded for one.
	cookie protocol.Secret
	// pass holds only as much of the Hello as the store has taken in.
	pass pass
}

// admit checks a Hello. A cookie is looked up even for an address that has
// guessed too much, since a whole school may share that.
func (t *term) admit(hello protocol.Hello, from netip.Addr) (admission, *protocol.Error) {
	t.mu.Lock()
	p, known := t.passes[digestOf(hello.Cookie)]
	member := t.overlay.Member(p.node)
	t.mu.Unlock()

	throttled := !t.hub.guesses.Allowed(from)
	if throttled {
		if hello.Secret = ""; hello.Cookie == "" {
			return admission{}, tooManyGuesses()
		}
	}
	// Only a new name, role or invite needs the store.
	known = known && member.ID != 0 && !member.Revoked && (hello.Role == "" || hello.Role == p.role)
	if known && (hello.Name == "" || hello.Name == p.name) && (hello.Secret == "" || digestOf(hello.Secret) == p.secret) {
		return admission{Member: member, pass: p}, nil
	}
	ctx, cancel := context.WithTimeout(t.ctx, joinWithin)
	defer cancel()
	node, cookie, err := t.hub.config.Join(ctx, hello, from)
	if err == nil {
		p = pass{node: node.ID, role: hello.Role}
		if !node.Behind() {
			p.secret, p.name = digestOf(hello.Secret), hello.Name
		}
		return admission{node.Member(), cookie, p}, nil
	}
	refusal := refusalOf(err)
	var loud bool
	if t.hub.complain.Do(func() { loud = true }); loud && t.ctx.Err() == nil {
		t.hub.config.Log.Warn("a node could not join", "address", from, "cause", err)
	}
	switch {
	case refusal.Code == protocol.CodeBusy && known:
		return admission{Member: member, pass: p}, nil
	case throttled && refusal.Code != protocol.CodeRevoked:
		refusal = tooManyGuesses() // its invite, which was not looked at, may yet admit it
	case refusal.Code == protocol.CodeBadSecret || refusal.Code == protocol.CodeBadCookie:
		t.hub.guesses.Wrong(from)
	}
	return admission{}, refusal
}

func tooManyGuesses() *protocol.Error {
	return &protocol.Error{Code: protocol.CodeBusy, Reason: "too many wrong invites or cookies came from this address: the server takes more in a moment"}
}

// remember needs t.mu.
func (t *term) remember(hello protocol.Hello, a admission) {
	if t.passes == nil {
		t.passes = passes{}
	}
	t.passes[digestOf(cmp.Or(a.cookie, hello.Cookie))] = a.pass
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
