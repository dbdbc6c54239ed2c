package server

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"reflect"
	"slices"
	"sync/atomic"
	"time"

	"charms/internal/when"
	"charms/protocol"
)

// The server follows a change of its addresses by starting anew inside the
// process. Its sockets, its invites and what it tells peers all depend on them,
// and peers keep their sessions across a restart anyway.

// addressesEvery is how often the interfaces are read. A change counts when it
// is seen twice, since a new IPv6 address cannot be bound for a second.
const addressesEvery = 2 * time.Second

// movedError ends a run whose addresses are outdated.
type movedError struct {
	// was is the first of them, by which other servers knew this one.
	was string
}

func (movedError) Error() string { return "the server's addresses have changed" }

// runFollowing runs the server, and again whenever its addresses change.
func runFollowing(ctx context.Context, config Config) error {
	var latest atomic.Pointer[Info]
	ready, moved := config.Ready, config.Moved
	config.Ready = func(info Info) {
		current, tell := info, moved
		if latest.Swap(&current) == nil {
			tell = ready
		}
		info.Invite = func(role protocol.NodeRole) (string, error) { return latest.Load().Invite(role) }
		if tell != nil {
			tell(info)
		}
	}
	var move movedError
	for warned := ""; ; {
		before := latest.Load()
		err := run(ctx, config, move.was)
		switch info := latest.Load(); {
		case errors.As(err, &move):
			config.Port, config.PortalPort = info.Addr.Port(), info.Portal.Port() // which may have been any
			warned = ""
			continue
		case before == nil || info != before || ctx.Err() != nil:
			return err
		case warned != err.Error():
			// A network that has just changed may have no route to the database yet.
			warned = err.Error()
			cmp.Or(config.Log, slog.Default()).Warn("the server cannot listen at its new addresses yet, and keeps trying", "cause", err)
		}
		if err := when.Sleep(ctx, addressesEvery); err != nil {
			return err
		}
	}
}

// watchAddresses returns a movedError once the server's addresses are outdated.
func (s *server) watchAddresses(ctx context.Context) error {
	for seen := false; ; {
		if err := when.Sleep(ctx, addressesEvery); err != nil {
			return err
		}
		now, err := findAddresses(s.config)
		outdated := err == nil && s.addresses.outdatedBy(now)
		if outdated && seen {
			s.log.Warn("this machine's addresses have changed, so the server listens anew; peers that know neither "+
				"a remaining address nor a --public-name need a new invite", "were", s.addresses.public, "are", now.public)
			return movedError{was: s.addresses.servers(s.port)[0]}
		}
		seen = outdated
	}
}

// outdatedBy reports whether an address in use has gone, or a better kind has
// come. Another of the same kind, such as IPv6's next temporary one, is no reason.
func (a addresses) outdatedBy(now addresses) bool {
	gone := func(ip netip.Addr) bool { return !now.isLocal(ip) }
	better := func(ip netip.Addr) bool {
		return !slices.ContainsFunc(a.public, func(old netip.Addr) bool { return old.Is4() == ip.Is4() && scope(old) >= scope(ip) })
	}
	switch {
	case a.bind.IsValid():
		return false
	case advertisable(now.local)[0].IsLoopback():
		return false // the cable is out, and the same address may come back
	case a.given:
		return gone(a.inside()) || a.inside().IsLoopback() != now.inside().IsLoopback() || !reflect.DeepEqual(a.stunFamilies(), now.stunFamilies())
	}
	return slices.ContainsFunc(a.public, gone) || slices.ContainsFunc(now.public, better)
}

// scope ranks addresses by how far away they can be reached from.
func scope(ip netip.Addr) int {
	switch {
	case ip.IsLoopback():
		return 0
	case ip.IsPrivate():
		return 1
	}
	return 2
}
