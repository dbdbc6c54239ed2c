package server

import (
	"context"
	"errors"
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

var errMoved = errors.New("the server's addresses have changed")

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
	for {
		if err := run(ctx, config); !errors.Is(err, errMoved) {
			return err
		}
		info := latest.Load()
		config.Port, config.PortalPort = info.Addr.Port(), info.Portal.Port() // which may have been any
	}
}

// watchAddresses returns errMoved once the server's addresses are outdated.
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
			return errMoved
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
