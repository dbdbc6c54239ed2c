package server

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"charms/internal/control"
	"charms/internal/netio"
	"charms/internal/statedir"
	"charms/internal/watchdog"
	"charms/internal/witness"
	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/hub"
	"charms/server/internal/metrics"
	"charms/server/internal/monitor"
	"charms/server/internal/overlay"
	"charms/server/internal/recordings"
	"charms/server/internal/store"
	"charms/server/internal/udp"
	"charms/server/internal/viewers"
)

const (
	defaultUplinkShare                = 0.8
	defaultMaxProbeRate protocol.Rate = 100_000_000
	defaultProbeSlots                 = 2

	// actor names the server in the log of admin actions.
	actor store.Actor = "server"
)

// server is the parts of a running server.
type server struct {
	config    Config
	log       *slog.Logger
	addresses addresses
	// formerly is its first address before the machine's changed, or empty.
	formerly string

	store       *store.Store
	mirror      *store.Mirror
	journal     *metrics.Journal
	monitor     *monitor.Monitor
	tls         *tls.Config
	fingerprint protocol.Fingerprint
	signer      witness.Signer
	udp         *udp.Service
	hub         *hub.Hub
	past        *recordings.Broker
	admin       *admin.Service
	viewers     *viewers.Service

	// port is the TLS port, and servers the addresses of all servers of the database.
	port    uint16
	servers atomic.Pointer[[]string]
}

// Run serves until ctx ends, and then returns nil. Peers keep their sessions
// when it stops, and hand them back to the next server.
func Run(ctx context.Context, config Config) error {
	err := runFollowing(ctx, config)
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func run(ctx context.Context, config Config, formerly string) error {
	config, err := config.complete()
	if err != nil {
		return err
	}
	s := &server{config: config, log: config.Log, formerly: formerly}
	if s.addresses, err = findAddresses(config); err != nil {
		return err
	}
	lock, err := statedir.Acquire(config.Data)
	if err != nil {
		return err
	}
	defer lock.Close()
	s.store, err = store.Open(ctx, store.Options{Dir: config.Data, URL: config.DB, Create: true, Retention: config.Retention, Log: s.log})
	if err != nil {
		return err
	}
	defer s.store.Close()
	if err := s.loadKeys(ctx); err != nil {
		return err
	}
	if s.udp, err = udp.Listen(config.Network, s.addresses.stunFamilies(), [2]uint16{config.STUNPort, config.AltSTUNPort}, s.signer, s.log); err != nil {
		return err
	}
	defer s.udp.Close()
	s.assemble()
	return s.serve(ctx)
}

// complete checks a Config, and fills in its defaults.
func (c Config) complete() (Config, error) {
	c.UplinkShare = cmp.Or(c.UplinkShare, defaultUplinkShare)
	c.MaxProbeRate = cmp.Or(c.MaxProbeRate, defaultMaxProbeRate)
	c.ProbeSlots = cmp.Or(c.ProbeSlots, defaultProbeSlots)
	c.Log = cmp.Or(c.Log, slog.Default())
	if c.Network == nil {
		c.Network = netio.System()
	}
	if !c.AnyPorts {
		c.Port, c.STUNPort = cmp.Or(c.Port, defaultPort), cmp.Or(c.STUNPort, defaultSTUNPort)
		c.AltSTUNPort = cmp.Or(c.AltSTUNPort, c.STUNPort+1)
	}
	switch {
	case c.Data == "":
		return c, errors.New("the server needs a folder for its data: give --data")
	case !(c.UplinkShare > 0 && c.UplinkShare <= 1):
		return c, fmt.Errorf("an uplink share of %v cannot be: it must be above 0 and at most 1", c.UplinkShare)
	case c.MaxProbeRate < 0 || c.ProbeSlots < 0 || c.Retention < 0:
		return c, errors.New("the probe rate, the probe slots and the retention cannot be negative")
	case !c.AnyPorts && c.AltSTUNPort == 0:
		return c, fmt.Errorf("STUN needs a second port, and there is none above %d: give --alt-stun-port", c.STUNPort)
	case c.STUNPort != 0 && c.STUNPort == c.AltSTUNPort:
		return c, fmt.Errorf("STUN needs two different ports, and both are %d", c.STUNPort)
	case (c.CertFile == "") != (c.KeyFile == ""):
		return c, errors.New("a certificate and its key go together: give both --tls-cert and --tls-key")
	}
	return c, nil
}

func (s *server) loadKeys(ctx context.Context) error {
	key, err := s.store.ServerKey(ctx, control.NewKey)
	if err != nil {
		return err
	}
	s.signer = witness.NewSigner(key)
	pinned, err := control.LoadKey(key)
	if err != nil {
		return err
	}
	s.fingerprint, s.tls = protocol.FingerprintOf(pinned.Leaf), control.ServerTLS(pinned, nil)
	if s.config.CertFile == "" {
		return nil
	}
	own := &certificate{certFile: s.config.CertFile, keyFile: s.config.KeyFile, pinned: pinned, log: s.log}
	s.tls.GetCertificate = own.get
	return own.load()
}

func (s *server) assemble() {
	s.mirror = s.store.NewMirror()
	s.monitor = monitor.New(s.store, s.mirror, s.log)
	s.journal = metrics.NewJournal(s.monitor)
	s.past = recordings.New(s.store, rand.Reader, s.log)
	s.viewers = viewers.New(viewers.Config{
		Store: s.store, STUN: s.udp.Primaries,
		WatchingIsOpen: func(ctx context.Context) (bool, error) { return s.admin.WatchingIsOpen(ctx) },
	})
	s.hub = hub.New(hub.Config{
		Overlay: overlay.Config{
			UplinkShare: s.config.UplinkShare, PublicIPs: s.addresses.public,
			ProbeAddrs: s.udp.Primaries(), MaxProbeRate: s.config.MaxProbeRate, ProbeSlots: s.config.ProbeSlots,
			Rand: rand.Reader, Recorder: s.journal,
		},
		Join: s.store.Join, Directions: s.directions, Probes: &s.udp.Probes, Past: s.past, Viewers: s.viewers, Log: s.log,
		Proven: func(proofs []protocol.Proof) []protocol.Proof { return s.signer.Proven(proofs, time.Now()) },
	})
	s.admin = admin.New(s.store, s.hub)
}

// serve opens the TCP ports, and runs until ctx ends or one of them fails.
func (s *server) serve(ctx context.Context) error {
	token, err := admin.EnsureToken(ctx, s.store, s.config.Data)
	if err != nil {
		return err
	}
	keepCertified, err := s.openACME(ctx)
	if err != nil {
		return err
	}
	listener, err := s.listen(ctx)
	if err != nil {
		return err
	}
	defer listener.Close()
	plain, err := s.listenPlain()
	if err != nil {
		return err
	}
	info := Info{Addr: addrOf(listener), Servers: *s.servers.Load(), AdminToken: token}
	if plain != nil {
		defer plain.Close()
		info.Portal = addrOf(plain)
	}
	if !s.config.NoLastResort {
		if info.LastResort, err = s.lastResortInvite(ctx); err != nil {
			s.log.Warn("the last resort cannot run, so hosts that can reach no relayer must wait", "cause", err)
		}
	}
	info.Invite = func(role protocol.NodeRole) (string, error) {
		invite, err := s.admin.CreateInvite(ctx, actor, admin.InviteRequest{Role: role})
		return invite.URL, err
	}

	var workers sync.WaitGroup
	defer watchdog.Await(ctx, "the stopping of the server", workers.Wait)
	running, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	leading := make(chan struct{})
	workers.Go(func() { s.journal.Run(running, s.log) })
	workers.Go(func() { stop(s.lead(running, sync.OnceFunc(func() { close(leading) }))) })
	if s.config.DB == "" { // alone, it leads at once, and no peer need be turned away
		select {
		case <-leading:
		case <-running.Done():
			return context.Cause(running)
		}
	}
	secure, local := s.routes()
	workers.Go(func() { stop(serveHTTP(running, tls.NewListener(listener, s.tls), secure, s.log)) })
	if plain != nil {
		workers.Go(func() { stop(serveHTTP(running, plain, local, s.log)) })
	}
	workers.Go(func() { keepCertified(running) })
	s.announce(info)
	watchdog.Watch(running, "the overlay", func() { s.hub.Snapshot() })
	workers.Go(func() { stop(s.watchAddresses(running)) })
	<-running.Done()
	return context.Cause(running)
}

// listen opens the TLS port. Where its number is known, the server is
// registered first, so that invites can be made as soon as the port is open.
func (s *server) listen(ctx context.Context) (net.Listener, error) {
	register := func(port uint16) error {
		s.port = port
		servers := s.addresses.servers(port)
		s.servers.Store(&servers)
		if s.formerly != "" && s.formerly != servers[0] {
			if err := s.store.Unregister(ctx, s.formerly); err != nil {
				return err
			}
		}
		return s.store.Register(ctx, store.Contact{Servers: servers, Fingerprint: s.fingerprint})
	}
	if s.config.Port != 0 {
		if err := register(s.config.Port); err != nil {
			return nil, err
		}
	}
	listener, err := s.config.Network.ListenTCP(netip.AddrPortFrom(s.addresses.bind, s.config.Port))
	if err != nil {
		return nil, fmt.Errorf("cannot listen on TCP port %d (%w): stop the program that has it, or choose another with --port", s.config.Port, err)
	}
	if s.config.Port == 0 {
		if err := register(addrOf(listener).Port()); err != nil {
			_ = listener.Close()
			return nil, err
		}
	}
	s.refreshServers(ctx)
	return listener, nil
}

// listenPlain returns nil if there is to be no plain port.
func (s *server) listenPlain() (net.Listener, error) {
	c := s.config
	if c.NoPlainPortal {
		return nil, nil
	}
	if c.PortalPort == 0 && !c.AnyPorts {
		if listener, err := c.Network.ListenTCP(netip.AddrPortFrom(loopback, defaultPortalPort)); err == nil {
			return listener, nil
		}
		s.log.Info("the portal's usual port is taken, so it gets a free one", "port", defaultPortalPort)
	}
	listener, err := c.Network.ListenTCP(netip.AddrPortFrom(loopback, c.PortalPort))
	if err != nil {
		return nil, fmt.Errorf("cannot serve the portal on TCP port %d (%w): choose another with --portal-port", c.PortalPort, err)
	}
	return listener, nil
}

func addrOf(listener net.Listener) netip.AddrPort {
	addr, _ := netip.ParseAddrPort(listener.Addr().String())
	return addr
}

func (s *server) announce(info Info) {
	s.log.Info("the server is listening", "addresses", s.addresses.servers(s.port), "stun", s.udp.Primaries(), "database", s.store.Name())
	if info.Portal.IsValid() {
		s.log.Info(`the portal is open; "charms-server token" prints the token to sign in with`, "url", "http://"+info.Portal.String())
	}
	if a := s.addresses; !a.given && !a.bind.IsValid() && (a.public[0].IsPrivate() || a.public[0].IsLoopback()) {
		s.log.Warn("this machine has no public IPv4 address: peers elsewhere need --public-ip to name the one at which they reach it")
	}
	if s.config.Ready != nil {
		s.config.Ready(info)
	}
}

// directions tells a node where the servers are. One on this machine is also
// given the address that it used, since a router may not loop the others back.
func (s *server) directions(beside netip.Addr) ([]string, []netip.AddrPort) {
	servers, stun := *s.servers.Load(), s.udp.Primaries()
	if !beside.IsValid() {
		return servers, stun
	}
	if used := netip.AddrPortFrom(beside, s.port).String(); !beside.IsLoopback() && !slices.Contains(servers, used) {
		servers = append([]string{used}, servers...)
	}
	for i, primary := range stun {
		if !s.addresses.isLocal(primary.Addr()) && primary.Addr().Is4() == beside.Is4() {
			stun[i] = netip.AddrPortFrom(beside, primary.Port())
		}
	}
	return servers, stun
}

// refreshServers learns of the other servers. If it cannot, the old list serves.
func (s *server) refreshServers(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, serversEvery) // the next look is due then
	defer cancel()
	if contact, err := s.store.Contact(ctx); err == nil {
		s.servers.Store(&contact.Servers)
	}
}
