package demo

import (
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/net/ipv4"

	"charms/internal/clip"
)

// satellite sends the clip to the relayers: as one multicast on the loopback
// interface or, where the system refuses that, as a copy to each.
type satellite struct {
	conn *net.UDPConn
	// multicastOn names the loopback interface, and is empty for copies.
	multicastOn string
	// to holds the group, or each relayer's address.
	to []netip.AddrPort
}

func newSatellite(relayers int) (*satellite, error) {
	s := &satellite{}
	for len(s.to) < relayers {
		addr, err := freeBlock()
		if err != nil {
			return nil, err
		}
		if !slices.Contains(s.to, addr) {
			s.to = append(s.to, addr)
		}
	}
	var err error
	if s.conn, err = net.ListenUDP("udp4", &net.UDPAddr{IP: loopback().AsSlice()}); err != nil {
		return nil, err
	}
	// A random group keeps two demos on one machine apart.
	ip := netip.AddrFrom4([4]byte{239, 255, byte(rand.IntN(250)), byte(1 + rand.IntN(250))})
	group := netip.AddrPortFrom(ip, s.to[0].Port())
	if lo := loopbackInterface(); lo != nil && s.multicasts(lo, group) {
		s.multicastOn, s.to = lo.Name, []netip.AddrPort{group}
	}
	return s, nil
}

func loopbackInterface() *net.Interface {
	interfaces, _ := net.Interfaces()
	for _, found := range interfaces {
		if found.Flags&net.FlagLoopback != 0 && found.Flags&net.FlagUp != 0 {
			return &found
		}
	}
	return nil
}

// multicasts points the socket at the interface, and tries whether a packet comes back.
func (s *satellite) multicasts(lo *net.Interface, group netip.AddrPort) bool {
	sender := ipv4.NewPacketConn(s.conn)
	if sender.SetMulticastInterface(lo) != nil || sender.SetMulticastLoopback(true) != nil {
		return false
	}
	listener, err := net.ListenMulticastUDP("udp4", lo, net.UDPAddrFromAddrPort(group))
	if err != nil {
		return false
	}
	defer listener.Close()
	trial := []byte{0}
	if _, err := s.conn.WriteToUDPAddrPort(trial, group); err != nil {
		return false
	}
	// Loopback delivers at once; the rest is for a busy machine.
	_ = listener.SetReadDeadline(time.Now().Add(500 * time.Millisecond))
	_, err = listener.Read(trial)
	return err == nil
}

// sdp describes what one relayer hears.
func (s *satellite) sdp(relayer int) string { return clip.SDP(s.to[relayer%len(s.to)]) }

func (s *satellite) broadcast(ctx context.Context) error {
	defer s.conn.Close()
	return clip.Send(ctx, func(offset int, data []byte) error {
		for _, to := range s.to {
			// A satellite does not care who listens, and some systems report that nobody does.
			_, _ = s.conn.WriteToUDPAddrPort(data, netip.AddrPortFrom(to.Addr(), to.Port()+uint16(offset)))
		}
		return nil
	})
}
