package server_test

import (
	"errors"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/netio"
	"charms/internal/simnet"
	"charms/internal/testenv/postgres"
	"charms/protocol"
	"charms/server"
)

// leased is a machine that has only the address which it was last given. It can bind nothing while it is not ready.
type leased struct {
	*simnet.Machine
	addr     atomic.Pointer[netip.Addr]
	notReady atomic.Bool
}

func newLeased() (m *leased, next netip.Addr) {
	m = &leased{Machine: simnet.New(1).Machine(simnet.SiteConfig{})}
	m.addr.Store(new(m.Addr()))
	return m, m.AddAddr()
}

func (m *leased) Addrs() ([]netip.Prefix, error) {
	return []netip.Prefix{netip.PrefixFrom(*m.addr.Load(), 24)}, nil
}

func (m *leased) ListenUDP(local netip.AddrPort, options netio.Options) (netio.PacketConn, error) {
	if m.notReady.Load() {
		return nil, errors.New("cannot assign the address")
	}
	return m.Machine.ListenUDP(local, options)
}

// moveTo starts a server, changes its address, and returns a function that gives the addresses in its next invite.
func (m *leased) moveTo(t *testing.T, next netip.Addr, config server.Config) (servers func() []string) {
	moved := make(chan server.Info, 1)
	config.Data, config.Network, config.Moved = t.TempDir(), m, func(info server.Info) { moved <- info }
	r := start(t, config)
	m.notReady.Store(true)
	m.addr.Store(&next)
	return func() []string {
		m.notReady.Store(false)
		select {
		case <-moved:
		case <-time.After(time.Minute):
			t.Fatal("the server has not followed")
		}
		return r.invite(protocol.RoleHost).Servers
	}
}

func TestAServerWaitsUntilItsNewAddressWorks(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		machine, next := newLeased()
		servers := machine.moveTo(t, next, server.Config{})
		time.Sleep(time.Minute)
		if got := servers(); !slices.Equal(got, []string{next.String() + ":7443"}) {
			t.Errorf("invites name %v", got)
		}
	})
}

func TestInvitesOfASharedDatabaseLoseAServersOldAddress(t *testing.T) {
	t.Parallel()
	machine, next := newLeased()
	if got := machine.moveTo(t, next, server.Config{DB: postgres.Schema(t)})(); !slices.Equal(got, []string{next.String() + ":7443"}) {
		t.Errorf("invites name %v", got)
	}
}
