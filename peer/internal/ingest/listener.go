package ingest

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"charms/internal/netio"
	"charms/peer/internal/multicast"
	"charms/peer/internal/sdp"
)

// purpose is what a port is for.
type purpose int

const (
	forMedia         purpose = iota
	forReports               // RTCP, without which a stream still plays
	forParity                // listened to only while it is wanted
	forAnnouncements         // heard on every interface, and mostly silent
)

// port is an address to receive at, on however many sockets that takes.
type port struct {
	multicast.Group
	purpose purpose
	// take may be called from several goroutines, and keeps nothing of the batch.
	take func(batch []netio.Datagram, dropped int)
	// wanted is set for parity.
	wanted func(now time.Time) bool

	// The listener's lock guards these.
	heardAt time.Time
	refused netip.Addr // the last sender that the filter kept out
}

func newPort(addr netip.AddrPort, filter sdp.Filter, purpose purpose, take func([]netio.Datagram, int)) *port {
	return &port{Group: multicast.Group{Addr: addr, Filter: filter}, purpose: purpose, take: take}
}

func (p *port) options() netio.Options {
	if p.purpose != forMedia {
		return netio.Options{}
	}
	// The kernel's times keep a stall of ours from looking like a silence at the dish.
	return netio.Options{Buffer: multicast.Buffer, Timestamps: true}
}

// socket is one of a port's sockets: its only one for unicast, or that on one interface.
type socket struct {
	port    *port
	conn    netio.PacketConn
	iface   string
	index   int
	reading bool
}

// listener keeps the sockets of some ports open, and reads them.
type listener struct {
	source *Source
	log    *slog.Logger
	ports  []*port

	// These belong to the goroutine that runs the listener.
	sockets   []*socket
	silences  map[netip.Addr]silence
	joinError string // the last one logged
	readers   sync.WaitGroup

	mu sync.Mutex
	// arrivals is the interface that each group is taken from.
	arrivals map[netip.Addr]arrival
}

// listen opens the ports. The result must be run or closed.
func (s *Source) listen(log *slog.Logger, ports []*port) (*listener, error) {
	l := &listener{source: s, log: log, ports: ports, arrivals: map[netip.Addr]arrival{}, silences: map[netip.Addr]silence{}}
	for _, p := range ports {
		if p.Addr.Addr().IsMulticast() || p.purpose == forParity {
			continue
		}
		conn, err := l.openUnicast(p)
		switch {
		case err == nil:
			l.sockets = append(l.sockets, &socket{port: p, conn: conn})
		case p.purpose == forReports:
			log.Warn("the sender's reports cannot be received, so the sound and picture of an RTP stream may drift apart", "error", err)
		default:
			l.close()
			return nil, err
		}
	}
	l.rejoin(time.Now())
	return l, nil
}

func (l *listener) openUnicast(p *port) (netio.PacketConn, error) {
	network := l.source.config.Network
	conn, err := network.ListenUDP(p.Addr, p.options())
	// Descriptions often give the sender's address, or ours as seen from outside a NAT.
	if err != nil && !l.source.isLocal(p.Addr.Addr()) {
		if p.purpose == forMedia || p.purpose == forAnnouncements {
			l.log.Warn(fmt.Sprintf("%s is neither a multicast group nor an address of this machine: listening on port %d of every address",
				p.Addr.Addr(), p.Addr.Port()))
		}
		conn, err = network.ListenUDP(netip.AddrPortFrom(netip.Addr{}, p.Addr.Port()), p.options())
	}
	if err != nil {
		return nil, fmt.Errorf("cannot listen on %s, which a player or another relayer may have open: %w", describe(p.Addr), err)
	}
	return conn, nil
}

// run reads until ctx ends, and closes the listener.
func (l *listener) run(ctx context.Context) {
	defer l.close()
	ctx, cancel := context.WithCancel(ctx) // close waits for the watcher, also after a panic
	defer cancel()
	l.readers.Go(func() { l.source.guard(func() { l.watch(ctx) }) })
	ticker := time.NewTicker(interfacePoll)
	defer ticker.Stop()
	for {
		for _, s := range l.sockets {
			if !s.reading {
				s.reading = true
				l.readers.Go(func() { l.source.guard(func() { l.read(s) }) })
			}
		}
		select {
		case <-ctx.Done():
			return
		case now := <-ticker.C:
			l.rejoin(now)
		}
	}
}

func (l *listener) close() {
	for _, s := range l.sockets {
		_ = s.conn.Close()
	}
	l.readers.Wait()
}

func (l *listener) read(s *socket) {
	var wanted []netio.Datagram
	var reported uint64
	for {
		batch, err := s.conn.ReadBatch()
		if err != nil {
			return
		}
		wanted = wanted[:0]
		var refused netip.Addr
		for _, d := range batch {
			switch {
			case l.source.config.Own(d.Addr, s.port.Addr):
			case !s.port.Filter.Admits(d.Addr.Addr()):
				refused = d.Addr.Addr()
			default:
				wanted = append(wanted, d)
			}
		}
		dropped := s.conn.Dropped()
		if l.admit(s, wanted, refused) {
			s.port.take(wanted, int(dropped-reported))
		}
		reported = dropped
	}
}

// admit notes a batch, and reports whether it is to be taken.
func (l *listener) admit(s *socket, batch []netio.Datagram, refused netip.Addr) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if refused.IsValid() {
		s.port.refused = refused
	}
	if len(batch) == 0 {
		return false
	}
	at := batch[len(batch)-1].At
	if s.iface != "" && !l.arrivesOn(s, at) {
		return false
	}
	s.port.heardAt = at
	if s.port.purpose == forMedia && !l.source.arrived.Load() {
		l.source.arrived.Store(true)
	}
	return true
}
