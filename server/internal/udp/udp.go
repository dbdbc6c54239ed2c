// Package udp is the server's UDP side. STUN and uplink probes share the
// primary port, and are told apart by their first byte.
package udp

import (
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"charms/bwprobe"
	"charms/internal/contain"
	"charms/internal/netio"
	"charms/internal/witness"
	"charms/nat"
)

const (
	// probeBuffer holds a train at 100 Mbit/s while the reader is not scheduled.
	probeBuffer = 4 << 20
	// portTries is how often to look for a port that is free on every address.
	portTries = 10
	// traceEvery keeps datagrams that always cause a panic from filling the log.
	traceEvery = time.Minute
)

// Address is a public address, and the local one to bind for it.
type Address struct{ Public, Local netip.Addr }

// Service answers on its sockets until Close.
type Service struct {
	// Probes admits the tickets of uplink probes.
	Probes bwprobe.Server

	log     *slog.Logger
	signer  witness.Signer
	stun    []nat.Server
	sockets map[netip.AddrPort]netio.PacketConn // by public address
	readers sync.WaitGroup
}

// Listen serves each family, which has one address or two, on two ports. A
// port that is 0 takes a free one.
func Listen(network netio.Network, families [][]Address, ports [2]uint16, signer witness.Signer, log *slog.Logger) (s *Service, err error) {
	for range portTries {
		s = &Service{log: log, signer: signer, sockets: map[netip.AddrPort]netio.PacketConn{}}
		if err = s.bind(network, families, ports); err == nil {
			break
		}
		s.Close()
		if ports[0] != 0 && ports[1] != 0 {
			break
		}
	}
	if err != nil {
		return nil, err
	}
	for _, server := range s.stun {
		for _, at := range server.Sockets() {
			s.readers.Go(func() { s.answer(server, at) })
		}
	}
	return s, nil
}

func (s *Service) bind(network netio.Network, families [][]Address, ports [2]uint16) error {
	for _, family := range families {
		for i, address := range family {
			for j := range ports {
				var options netio.Options
				if i == 0 && j == 0 {
					options = ProbeSocket()
				}
				local := netip.AddrPortFrom(address.Local, ports[j])
				conn, err := network.ListenUDP(local, options)
				if err != nil {
					return fmt.Errorf("cannot listen for STUN on UDP %v (%w): stop the program that has the port, or choose another with --stun-port", local, err)
				}
				ports[j] = conn.LocalAddr().Port()
				s.sockets[netip.AddrPortFrom(address.Public, ports[j])] = conn
			}
		}
		s.stun = append(s.stun, nat.Server{
			Primary:   netip.AddrPortFrom(family[0].Public, ports[0]),
			Alternate: netip.AddrPortFrom(family[len(family)-1].Public, ports[1]),
		})
	}
	return nil
}

// ProbeSocket returns the options of a socket that takes uplink probes.
func ProbeSocket() netio.Options { return netio.Options{Buffer: probeBuffer, Timestamps: true} }

// Primaries returns the address at which each family is asked first.
func (s *Service) Primaries() []netip.AddrPort {
	var primaries []netip.AddrPort
	for _, server := range s.stun {
		primaries = append(primaries, server.Primary)
	}
	return primaries
}

// Close closes the sockets, and waits for their readers.
func (s *Service) Close() {
	for _, conn := range s.sockets {
		_ = conn.Close()
	}
	s.readers.Wait()
}

func (s *Service) answer(server nat.Server, at netip.AddrPort) {
	conn := s.sockets[at]
	each(conn, s.log, func(d netio.Datagram) {
		if nat.IsSTUN(d.Data) {
			s.answerSTUN(server, at, d)
		} else if at == server.Primary {
			answerProbe(&s.Probes, conn, d)
		}
	})
}

func (s *Service) answerSTUN(server nat.Server, at netip.AddrPort, d netio.Datagram) {
	client := d.Addr.Addr()
	if call, to := witness.CallBack(d.Data, client); call != nil {
		send(s.sockets[netip.AddrPortFrom(at.Addr(), server.Alternate.Port())], call, to)
	} else if reply, via := server.Answer(d.Data, d.Addr, at); reply != nil {
		send(s.sockets[via], s.signer.Sign(d.Data, reply, client, time.Now()), d.Addr)
	}
}

// ServeBandwidth answers on a bandwidth server's one socket until it is closed:
// probes, and the STUN requests by which peers time their way to a landmark.
func ServeBandwidth(probes *bwprobe.Server, conn netio.PacketConn, log *slog.Logger) {
	at := conn.LocalAddr()
	server := nat.Server{Primary: at, Alternate: netip.AddrPortFrom(at.Addr(), 0)}
	each(conn, log, func(d netio.Datagram) {
		if !nat.IsSTUN(d.Data) {
			answerProbe(probes, conn, d)
		} else if reply, via := server.Answer(d.Data, d.Addr, at); reply != nil && via == at {
			send(conn, reply, d.Addr)
		}
	})
}

// each calls handle for every datagram until the socket is closed. A panic loses only its datagram.
func each(conn netio.PacketConn, log *slog.Logger, handle func(netio.Datagram)) {
	const what = "the answer to a datagram"
	var quietUntil time.Time
	quiet := slog.New(slog.DiscardHandler)
	for {
		batch, err := conn.ReadBatch()
		if err != nil {
			return
		}
		for _, d := range batch {
			if answer := func() { handle(d) }; d.At.Before(quietUntil) {
				contain.Do(quiet, what, answer)
			} else if contain.Do(log, what, answer) {
				quietUntil = d.At.Add(traceEvery)
			}
		}
	}
}

// answerProbe answers a datagram if it is part of a probe that was granted.
func answerProbe(probes *bwprobe.Server, conn netio.Writer, d netio.Datagram) {
	if !bwprobe.IsPacket(d.Data) {
		return
	}
	if reply := probes.Handle(d.Data, d.At); reply != nil {
		send(conn, reply, d.Addr)
	}
}

func send(conn netio.Writer, data []byte, to netip.AddrPort) {
	_ = conn.WriteBatch([]netio.Datagram{{Data: data, Addr: to}}) // whoever asked will ask again
}
