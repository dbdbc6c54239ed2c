package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"os"
	"sync"
	"time"

	"charms/bwprobe"
	"charms/internal/control"
	"charms/internal/netio"
	"charms/internal/statedir"
	"charms/internal/version"
	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/udp"
)

const (
	// welcomeWithin is longer than the server waits for its database.
	welcomeWithin = 15 * time.Second
	// The pause between connections starts short, for a change of leader.
	firstPause, longestPause = 250 * time.Millisecond, 5 * time.Second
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
	// PublicIPs are the addresses at which peers reach it; by default, the one
	// from which the server sees it.
	PublicIPs []netip.Addr
	// SystemRoots also accepts a server certificate that the system trusts.
	SystemRoots bool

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
	reader.Go(func() { udp.Each(socket, func(d netio.Datagram) { udp.AnswerProbe(&n.probes, socket, d) }) })
	return n.stayConnected(ctx)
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

func (n *probeServer) stayConnected(ctx context.Context) error {
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		began := time.Now()
		err := n.connect(ctx)
		refusal, refused := errors.AsType[*protocol.Error](err)
		switch {
		case ctx.Err() != nil:
			return nil
		case refused && refusal.Code != protocol.CodeBusy, errors.Is(err, errNotSaved),
			errors.Is(err, control.ErrFingerprint) && n.identity.Cookie == "":
			return fmt.Errorf("cannot join the server: %w", err)
		case time.Since(began) > longestPause:
			pause = firstPause
		}
		if pause < longestPause {
			n.Log.Warn("no connection to the server; trying again", "cause", err)
		}
		if when.Sleep(ctx, pause+rand.N(pause)) != nil {
			return nil
		}
	}
}

// connect serves one control connection, and returns why it ended.
func (n *probeServer) connect(ctx context.Context) error {
	conn, err := control.Dial(ctx, control.Options{
		Network: n.Network, Servers: n.identity.Servers, Fingerprint: n.identity.Fingerprint, SystemRoots: n.SystemRoots,
	})
	if err != nil {
		return err
	}
	defer conn.Close()
	cookie := n.identity.Cookie
	if cookie == "" {
		cookie = n.first.Cookie(n.identity.Fingerprint)
	}
	conn.Send(&protocol.Hello{Secret: n.secret, Cookie: cookie, Name: n.Name, Role: protocol.RoleProbe, Software: version.Short()})
	impatient := time.AfterFunc(welcomeWithin, conn.CloseNow)
	defer impatient.Stop()
	for {
		body, err := conn.Receive(ctx)
		if err != nil && !errors.Is(err, control.ErrMalformed) {
			return err
		}
		switch m := body.(type) {
		case *protocol.Error:
			return m
		case *protocol.Welcome:
			impatient.Stop()
			if err := n.identity.update(n.StateDir, m); err != nil {
				return err
			}
			n.first.Done()
			conn.Send(&protocol.Resume{})
			conn.Send(n.profile())
			n.Log.Info("joined, and taking uplink probes", "name", m.Name, "server", conn.Server(), "port", n.local.Port())
		case *protocol.MeasureGrant:
			n.probes.Admit(m.Ticket, time.Now().Add(m.Valid))
		}
	}
}

// profile gives the addresses of the probe port. The server puts the address
// from which it sees the node in place of an unspecified one.
func (n *probeServer) profile() *protocol.Profile {
	ips := n.PublicIPs
	if len(ips) == 0 {
		ips = []netip.Addr{netip.IPv4Unspecified()}
	}
	reach := protocol.Reach{UDP: true, Mapping: protocol.Unknown, Filtering: protocol.Unknown}
	for _, ip := range ips {
		reach.Endpoints = append(reach.Endpoints, protocol.Endpoint{Addr: netip.AddrPortFrom(ip, n.local.Port()), Public: true})
	}
	return &protocol.Profile{Reach: reach}
}
