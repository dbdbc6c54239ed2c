package rtsp

import (
	"errors"
	"math"
	"net"
	"net/netip"
	"strings"

	"github.com/bluenviron/gortsplib/v5/pkg/base"
	"github.com/bluenviron/gortsplib/v5/pkg/headers"
)

// route is the way to a player for one lane.
type route struct {
	to      netip.AddrPort // over UDP, if valid
	channel byte           // else within the connection
}

// negotiate takes the first of the offered transports that we serve, and sets
// the track's routes. Datagrams go only to the address that the connection
// comes from, whatever destination the player names.
func (s *session) negotiate(offers string, index int, t *track) (headers.Transport, bool) {
	for text := range strings.SplitSeq(offers, ",") {
		var offer headers.Transport
		if offer.Unmarshal(base.HeaderValue{strings.TrimSpace(text)}) != nil || offer.Profile != headers.TransportProfileAVP ||
			offer.Mode != nil && *offer.Mode != headers.TransportModePlay ||
			offer.Delivery != nil && *offer.Delivery != headers.TransportDeliveryUnicast {
			continue
		}
		agreed := headers.Transport{Protocol: offer.Protocol, Delivery: new(headers.TransportDeliveryUnicast), SSRC: &t.ssrc}
		if offer.Protocol == headers.TransportProtocolTCP {
			channels := [2]int{2 * index, 2*index + 1}
			if within(offer.InterleavedIDs, 0, math.MaxUint8) {
				channels = *offer.InterleavedIDs
			}
			agreed.InterleavedIDs = &channels
			t.routes = [2]route{{channel: byte(channels[0])}, {channel: byte(channels[1])}}
			return agreed, true
		}
		const firstUnprivileged = 1024 // no player listens below it, but services do
		if !within(offer.ClientPorts, firstUnprivileged, math.MaxUint16) || !s.openPorts() {
			continue
		}
		for i, port := range offer.ClientPorts {
			t.routes[i].to = netip.AddrPortFrom(addressOf(s.conn.RemoteAddr()), uint16(port))
		}
		agreed.ClientPorts, agreed.ServerPorts = offer.ClientPorts, &[2]int{s.udp.port, s.udp.port + 1}
		return agreed, true
	}
	return headers.Transport{}, false
}

func within(pair *[2]int, low, high int) bool {
	return pair != nil && min(pair[0], pair[1]) >= low && max(pair[0], pair[1]) <= high
}

func (s *session) openPorts() bool {
	if s.udp == nil {
		var err error
		if s.udp, err = openPortPair(addressOf(s.conn.LocalAddr())); err != nil {
			s.log.Warn("found no UDP ports for an RTSP player, which has to use TCP", "error", err)
		}
	}
	return s.udp != nil
}

// portPair is a session's sockets for RTP and RTCP. What players send there is not read.
type portPair struct {
	sockets [2]*net.UDPConn
	port    int
}

func openPortPair(local netip.Addr) (*portPair, error) {
	const tries, sendBuffer = 64, 256 << 10
	if !local.IsValid() {
		return nil, errors.New("the connection has no IP address")
	}
	listen := func(port int) (*net.UDPConn, error) {
		return net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(local, uint16(port))))
	}
	for range tries {
		one, err := listen(0)
		if err != nil {
			return nil, err
		}
		address, _ := one.LocalAddr().(*net.UDPAddr)
		other, err := listen(address.Port ^ 1) // RTP takes the even port
		if err != nil {
			_ = one.Close()
			continue
		}
		pair := &portPair{port: address.Port &^ 1}
		pair.sockets[address.Port&1], pair.sockets[address.Port&1^1] = one, other
		_ = pair.sockets[0].SetWriteBuffer(sendBuffer) // on macOS it also limits a datagram's size
		return pair, nil
	}
	return nil, errors.New("no two neighbouring ports are free")
}

func (p *portPair) close() {
	for _, socket := range p.sockets {
		_ = socket.Close()
	}
}
