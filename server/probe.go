package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"sync"
	"time"

	"charms/bwprobe"
	"charms/internal/control"
	"charms/internal/netio"
	"charms/internal/statedir"
	"charms/internal/version"
	"charms/protocol"
	"charms/server/internal/udp"
)

// ProbeConfig sets up a bandwidth server: a machine that takes uplink probes
// off the server. Only StateDir is needed, and Join the first time.
type ProbeConfig struct {
	// Join is an invite URL of the role protocol.RoleProbe.
	Join string
	// StateDir keeps the node's identity.
	StateDir string
	// Name is the node's name; the machine's by default.
	Name string
	// Listen is the UDP address; by default, port 3478 on all addresses.
	// An address with port 0 takes a free port.
	Listen netip.AddrPort
	// PublicIPs are the addresses at which peers reach it; by default, those
	// from which the server sees it.
	PublicIPs []netip.Addr
	// SystemRoots also accepts a server certificate that the system trusts.
	SystemRoots bool
	// Proxy is the HTTP proxy on the way to the server, as [USER:PASSWORD@]HOST:PORT
	// or a URL, or "off". By default it is HTTPS_PROXY.
	Proxy string

	// Log is slog.Default() if nil.
	Log *slog.Logger
	// Network replaces the system's in this module's tests.
	Network netio.Network
}

// probeServer joins as a peer does, and answers the uplink probes that the server sends its way.
type probeServer struct {
	ProbeConfig
	identity probeIdentity
	first    control.FirstJoin
	secret   protocol.Secret
	probes   bwprobe.Server
	local    netip.AddrPort
}

// RunProbe runs a bandwidth server until ctx ends, and then returns nil. It
// fails if the server refuses it for good.
func RunProbe(ctx context.Context, config ProbeConfig) error {
	if config.StateDir == "" {
		return errors.New("a bandwidth server needs a folder for its identity: give --state")
	}
	lock, err := statedir.Acquire(config.StateDir)
	if err != nil {
		return err
	}
	defer lock.Close()
	n := &probeServer{ProbeConfig: config.complete(), first: control.FirstJoin{Dir: config.StateDir}}
	if n.identity, n.secret, err = loadProbeIdentity(config.StateDir, config.Join); err != nil {
		return err
	}
	socket, err := n.Network.ListenUDP(n.Listen, udp.ProbeSocket())
	if err != nil {
		return fmt.Errorf("cannot take probes on UDP port %d (%w): choose another with --listen", n.Listen.Port(), err)
	}
	n.local = socket.LocalAddr()
	var reader sync.WaitGroup
	defer reader.Wait()
	defer socket.Close()
	reader.Go(func() { udp.ServeBandwidth(&n.probes, socket, n.Log) })
	return control.Client{Options: n.dialOptions, Hello: n.hello, Serve: n.converse, Log: n.Log}.Run(ctx)
}

// complete fills in the defaults.
func (c ProbeConfig) complete() ProbeConfig {
	switch {
	case !c.Listen.IsValid():
		c.Listen = netip.AddrPortFrom(netip.Addr{}, cmp.Or(c.Listen.Port(), defaultSTUNPort))
	case c.Listen.Addr().IsUnspecified():
		c.Listen = netip.AddrPortFrom(netip.Addr{}, c.Listen.Port())
	}
	if c.Name == "" {
		c.Name, _ = os.Hostname() // without one the server makes one up
	}
	if c.Network == nil {
		c.Network = netio.System()
	}
	c.Log = cmp.Or(c.Log, slog.Default())
	return c
}

func (n *probeServer) dialOptions() control.Options {
	return control.Options{
		Network: n.Network, Servers: n.identity.Servers, Fingerprint: n.identity.Fingerprint, SystemRoots: n.SystemRoots, Proxy: n.Proxy,
	}
}

func (n *probeServer) hello() *protocol.Hello {
	cookie := n.identity.Cookie
	if cookie == "" {
		cookie = n.first.Cookie(n.identity.Fingerprint)
	}
	return &protocol.Hello{Secret: n.secret, Cookie: cookie, Name: n.Name, Role: protocol.RoleProbe, Software: version.Short()}
}

// converse follows one connection to its end.
func (n *probeServer) converse(ctx context.Context, conn *control.Conn, welcome *protocol.Welcome) error {
	n.identity.welcomed(welcome)
	if err := n.identity.save(n.StateDir); err != nil {
		n.Log.Warn("the bandwidth server's identity was not saved: it goes on, but after a restart it may need its invite again", "error", err)
	} else {
		n.first.Done()
	}
	conn.Send(&protocol.Resume{})
	var finder sync.WaitGroup
	defer finder.Wait()
	finding, stop := context.WithCancel(ctx)
	defer stop()
	finder.Go(func() { n.tellAddresses(finding, conn, welcome.STUN) })
	n.Log.Info("taking uplink probes", "port", n.local.Port())
	return conn.Follow(ctx, func(body protocol.Body) {
		switch m := body.(type) {
		case *protocol.Error:
			n.Log.Warn("the server refused a message", "reason", m.Reason)
		case *protocol.MeasureGrant:
			n.probes.Admit(m.Ticket, time.Now().Add(m.Valid))
		}
	})
}
