// Package bandwidth is a bandwidth server: a node that joins as a peer does,
// and answers the uplink probes that the server sends its way.
package bandwidth

import (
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
	"charms/protocol"
	"charms/server/internal/udp"
)

const (
	// welcomeWithin is longer than the server waits for its database.
	welcomeWithin = 15 * time.Second
	// The pause between connections starts short, for a change of leader.
	firstPause, longestPause = 250 * time.Millisecond, 5 * time.Second
)

// Config is server.ProbeConfig with its defaults filled in.
type Config struct {
	Join        string
	StateDir    string
	Name        string
	Listen      netip.AddrPort
	PublicIPs   []netip.Addr
	SystemRoots bool
	Log         *slog.Logger
	Network     netio.Network
}

type node struct {
	Config
	identity identity
	secret   protocol.Secret
	probes   bwprobe.Server
	local    netip.AddrPort
}

// Run serves until ctx ends, and then returns nil. It fails if the server refuses it for good.
func Run(ctx context.Context, config Config) error {
	if config.StateDir == "" {
		return errors.New("a bandwidth server needs a folder for its identity: give --state")
	}
	lock, err := statedir.Acquire(config.StateDir)
	if err != nil {
		return err
	}
	defer lock.Close()
	n := &node{Config: config}
	if n.identity, n.secret, err = loadIdentity(config.StateDir, config.Join); err != nil {
		return err
	}
	if n.Name == "" {
		n.Name, _ = os.Hostname() // without one the server makes one up
	}
	if n.Listen.Addr().IsUnspecified() {
		n.Listen = netip.AddrPortFrom(netip.Addr{}, n.Listen.Port())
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

func (n *node) stayConnected(ctx context.Context) error {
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
		select {
		case <-time.After(pause + rand.N(pause)):
		case <-ctx.Done():
			return nil
		}
	}
}

// connect serves one control connection, and returns why it ended.
func (n *node) connect(ctx context.Context) error {
	conn, err := control.Dial(ctx, control.Options{
		Network: n.Network, Servers: n.identity.Servers, Fingerprint: n.identity.Fingerprint, SystemRoots: n.SystemRoots,
	})
	if err != nil {
		return err
	}
	defer conn.Close()
	conn.Send(&protocol.Hello{Secret: n.secret, Cookie: protocol.Secret(n.identity.Cookie), Name: n.Name, Role: protocol.RoleProbe, Software: version.Short()})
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
func (n *node) profile() *protocol.Profile {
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
