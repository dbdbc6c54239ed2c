// Package rtc opens WebRTC data channels to browsers, all on one UDP socket.
//
//	socket ─┬─ STUN ─► checks, and the socket's public address
//	        └─ DTLS ─► path, by the sender's address ─► SCTP ─► Channel
//
// The browser is the controlling ICE agent. This end only opens its NAT,
// answers checks, and sends to no address before that has answered one of its
// own. It asks no server but the one that it is given, and never uses mDNS.
package rtc

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/pion/dtls/v3/pkg/crypto/selfsign"

	"charms/internal/contain"
	"charms/internal/netio"
	"charms/nat"
	"charms/protocol"
)

const (
	// socketBuffer takes a keyframe for each of a hundred browsers.
	socketBuffer = 4 << 20
	// maxCandidates bounds the addresses that either end names.
	maxCandidates = 6
	// Ports below firstUserPort belong to services, which a browser must not aim checks at.
	firstUserPort = 1024
)

// Config sets up an Endpoint.
type Config struct {
	Network netio.Network
	// Port is the UDP port wanted. Any is taken if it is 0 or in use.
	Port uint16
	// Loopback keeps the endpoint to loopback.
	Loopback bool
	// STUN returns the IPv4 STUN server, or the zero value if none can be reached.
	STUN func() netip.AddrPort
	Log  *slog.Logger
}

// Endpoint is safe for concurrent use.
type Endpoint struct {
	config  Config
	socket  netio.PacketConn
	outbox  *outbox
	mapping mapping
	closed  chan struct{}

	mu sync.Mutex
	// byUser finds a path by its ICE user name, and byAddr by an address that has answered a check.
	byUser map[string]*path
	byAddr map[netip.AddrPort]*path
	checks map[checkID]check
}

// Listen opens the socket.
func Listen(config Config) (*Endpoint, error) {
	var local netip.Addr
	if config.Loopback {
		local = netip.AddrFrom4([4]byte{127, 0, 0, 1})
	}
	options := netio.Options{Buffer: socketBuffer}
	socket, err := config.Network.ListenUDP(netip.AddrPortFrom(local, config.Port), options)
	if err != nil && config.Port != 0 {
		socket, err = config.Network.ListenUDP(netip.AddrPortFrom(local, 0), options)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot open a UDP port for browsers: %w", err)
	}
	e := &Endpoint{
		config: config, socket: socket, outbox: newOutbox(socket), closed: make(chan struct{}), mapping: newMapping(),
		byUser: map[string]*path{}, byAddr: map[netip.AddrPort]*path{}, checks: map[checkID]check{},
	}
	go e.read()
	go e.outbox.run(e.closed)
	return e, nil
}

// Close ends the endpoint. Its channels must have been closed.
func (e *Endpoint) Close() {
	e.outbox.flush() // their farewells
	_ = e.socket.Close()
	<-e.closed
}

func (e *Endpoint) read() {
	defer close(e.closed)
	for {
		batch, err := e.socket.ReadBatch()
		if err != nil {
			return
		}
		contain.Do(e.config.Log, "a browser's datagram", func() {
			for _, d := range batch {
				e.handle(d)
			}
		})
	}
}

func (e *Endpoint) handle(d netio.Datagram) {
	if nat.IsSTUN(d.Data) {
		e.handleSTUN(d.Data, d.Addr)
		return
	}
	e.mu.Lock()
	p := e.byAddr[d.Addr]
	e.mu.Unlock()
	if p != nil {
		p.receive(d.Data, d.Addr)
	}
}

func (e *Endpoint) send(data []byte, to netip.AddrPort) {
	_ = e.socket.WriteBatch([]netio.Datagram{{Data: data, Addr: to}}) // as good as lost on the way
}

// Accept gives answer this end's part of the signalling, and waits until the
// browser has connected. ctx bounds only that wait.
func (e *Endpoint) Accept(ctx context.Context, offer protocol.WebRTC, answer func(protocol.WebRTC)) (*Channel, error) {
	if offer.User == "" || offer.Password == "" || len(offer.Certificate) != sha256.Size {
		return nil, errors.New("the browser's offer lacks its credentials")
	}
	certificate, err := selfsign.GenerateSelfSigned()
	if err != nil {
		return nil, err
	}
	interfaces, _ := e.config.Network.Addrs() // without any, the public address must do
	p := newPath(e, e.describe(ctx, certificate, interfaces), offer, interfaces)
	e.mu.Lock()
	e.byUser[p.ours.User] = p
	e.mu.Unlock()

	var channel *Channel
	if err = e.punch(ctx, p, func() { answer(p.ours) }); err == nil {
		channel, err = open(ctx, p, certificate)
	}
	if err != nil {
		_ = p.Close()
	}
	return channel, err
}

// describe makes this end's credentials for one browser.
func (e *Endpoint) describe(ctx context.Context, certificate tls.Certificate, interfaces []netip.Prefix) protocol.WebRTC {
	digest := sha256.Sum256(certificate.Certificate[0])
	ours := protocol.WebRTC{User: rand.Text()[:12], Password: protocol.Secret(rand.Text()), Certificate: digest[:]}
	if e.config.Loopback {
		ours.Candidates = []netip.AddrPort{e.socket.LocalAddr()}
		return ours
	}
	// The browser prefers them in this order: the LAN, then IPv6, then the NAT.
	slices.SortStableFunc(interfaces, func(a, b netip.Prefix) int { return a.Addr().BitLen() - b.Addr().BitLen() })
	for _, prefix := range interfaces {
		if prefix.Addr().IsGlobalUnicast() && len(ours.Candidates) < maxCandidates-1 {
			ours.Candidates = append(ours.Candidates, netip.AddrPortFrom(prefix.Addr(), e.socket.LocalAddr().Port()))
		}
	}
	if public := e.publicAddr(ctx, time.Now()); public.IsValid() && !slices.Contains(ours.Candidates, public) {
		ours.Candidates = append(ours.Candidates, public)
	}
	return ours
}

// forget takes a path out of the tables.
func (e *Endpoint) forget(p *path) {
	e.mu.Lock()
	defer e.mu.Unlock()
	delete(e.byUser, p.ours.User)
	for addr, id := range p.checks {
		delete(e.checks, id)
		if e.byAddr[addr] == p {
			delete(e.byAddr, addr)
		}
	}
}
