package viewers

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"charms/protocol"
	"charms/server/internal/guard"
	"charms/server/internal/store"
)

// refusal is why a browser may not watch. The page has words for each.
type refusal string

const (
	refusedUnknown refusal = "unknown" // no such link
	refusedRevoked refusal = "revoked"
	refusedExpired refusal = "expired"
	refusedNoLink  refusal = "noLink" // watching is not open to anyone
	refusedStream  refusal = "stream" // the link does not cover it
	refusedFull    refusal = "full"   // the link is in use by as many browsers as it allows
	refusedBusy    refusal = "busy"   // try again
)

func (r refusal) Error() string { return "the browser was refused: " + string(r) }

// grant is a link that is in use, or the leave to watch without one.
type grant struct {
	secret protocol.Secret
	invite store.Invite // zero without a link
	// valid ends with a refusal as its cause.
	valid context.Context
	end   context.CancelCauseFunc
	users int
}

func (g *grant) allows(stream protocol.StreamName) bool {
	return !stream.IsRehearsal() && (len(g.invite.Streams) == 0 || slices.Contains(g.invite.Streams, stream))
}

// access checks links, and goes on checking those that are in use.
type access struct {
	store   *store.Store
	open    func(context.Context) (bool, error)
	guesses guard.Guesses

	mu     sync.Mutex
	grants map[protocol.Secret]*grant
}

// admit returns a grant, to be given back with leave, or a refusal. A link that
// is in use needs no database, and works for an address that has guessed too much.
func (a *access) admit(ctx context.Context, secret protocol.Secret, from netip.Addr) (*grant, error) {
	if g, err := a.take(secret, nil); g != nil || err != nil {
		return g, err
	}
	if secret != "" && !a.guesses.Allowed(from) {
		return nil, refusedBusy
	}
	invite, err := a.check(ctx, secret)
	if errors.Is(err, refusedUnknown) {
		a.guesses.Wrong(from)
	}
	if err != nil {
		return nil, err
	}
	return a.take(secret, &invite)
}

// take counts a user of a secret's grant. It makes the grant only if it is given the invite.
func (a *access) take(secret protocol.Secret, invite *store.Invite) (*grant, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	g := a.grants[secret]
	switch {
	case g == nil && invite == nil:
		return nil, nil
	case g == nil:
		g = &grant{secret: secret, invite: *invite}
		g.valid, g.end = context.WithCancelCause(context.Background())
		a.grants[secret] = g
	case g.invite.MaxUses > 0 && g.users >= g.invite.MaxUses:
		return nil, refusedFull
	}
	g.users++
	return g, nil
}

func (a *access) leave(g *grant) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if g.users--; g.users == 0 {
		delete(a.grants, g.secret)
	}
}

// check asks the database. Its error is a refusal.
func (a *access) check(ctx context.Context, secret protocol.Secret) (store.Invite, error) {
	if secret == "" {
		switch open, err := a.open(ctx); {
		case err != nil:
			return store.Invite{}, refusedBusy
		case !open:
			return store.Invite{}, refusedNoLink
		}
		return store.Invite{}, nil
	}
	invite, err := a.store.ViewerLink(ctx, secret)
	switch state := invite.State(time.Now()); {
	case errors.Is(err, store.ErrBadSecret):
		return invite, refusedUnknown
	case err != nil:
		return invite, refusedBusy
	case state == store.InviteRevoked:
		return invite, refusedRevoked
	case state == store.InviteExpired:
		return invite, refusedExpired
	}
	return invite, nil
}

// review ends the grants that no longer hold. Trouble with the database ends none.
func (a *access) review(ctx context.Context) {
	a.mu.Lock()
	grants := slices.Collect(maps.Values(a.grants))
	a.mu.Unlock()
	for _, g := range grants {
		if _, err := a.check(ctx, g.secret); err != nil && !errors.Is(err, refusedBusy) {
			g.end(err)
		}
	}
}
