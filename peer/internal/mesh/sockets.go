package mesh

import (
	"bytes"
	"fmt"
	"math"
	"net/netip"

	"charms/internal/netio"
	"charms/nat"
	"charms/protocol"
)

// socketBuffer rides out a stall of over a second at 20 Mbit/s, and takes one
// keyframe for many hosts.
const socketBuffer = 4 << 20

var loopback4 = netip.AddrFrom4([4]byte{127, 0, 0, 1})

// socketSet is a peer's five sockets.
type socketSet struct {
	// host is the address that they are bound to, or the zero Addr for all.
	host  netip.Addr
	conns [protocol.Channels]netio.PacketConn
}

func bind(network netio.Network, host netip.Addr, firstPort uint16) (*socketSet, error) {
	lastPort := int(firstPort) + protocol.Channels - 1
	if lastPort > math.MaxUint16 {
		return nil, fmt.Errorf("UDP ports %d-%d do not all exist: give --udp-ports a lower first port", firstPort, lastPort)
	}
	set := &socketSet{host: host}
	for i := range set.conns {
		var port uint16
		if firstPort != 0 {
			port = firstPort + uint16(i)
		}
		conn, err := network.ListenUDP(netip.AddrPortFrom(host, port), netio.Options{Buffer: socketBuffer})
		if err != nil {
			set.close()
			if port == 0 {
				return nil, fmt.Errorf("cannot open a UDP socket: %w", err)
			}
			return nil, fmt.Errorf("cannot use UDP port %d, one of %d-%d: stop the program that has it, or choose other --udp-ports: %w",
				port, firstPort, lastPort, err)
		}
		set.conns[i] = conn
	}
	return set, nil
}

func (s *socketSet) close() {
	for _, conn := range s.conns {
		if conn != nil {
			_ = conn.Close() // nothing is left to lose
		}
	}
}

func (s *socketSet) port(channel int) uint16 {
	return s.conns[channel].LocalAddr().Port()
}

// arrival is a STUN message on its way to Run's goroutine.
type arrival struct {
	conn   netio.PacketConn
	socket int
	from   netip.AddrPort
	data   []byte
}

func (m *Mesh) readAll(set *socketSet) {
	for socket, conn := range set.conns {
		m.workers.Go(func() { m.read(conn, socket) })
	}
}

// read serves a socket until it is closed.
func (m *Mesh) read(conn netio.PacketConn, socket int) {
	for {
		batch, err := conn.ReadBatch()
		if err != nil {
			return
		}
		start := 0
		for i := range batch {
			d := &batch[i]
			if len(d.Data) == 0 || d.Data[0] >= 0x80 || !nat.IsSTUN(d.Data) {
				continue
			}
			if start < i {
				m.cfg.Events.Receive(batch[start:i])
			}
			start = i + 1
			select {
			case m.inbox <- arrival{conn: conn, socket: socket, from: d.Addr, data: bytes.Clone(d.Data)}:
			default: // every STUN message is repeated
			}
		}
		if start < len(batch) {
			m.cfg.Events.Receive(batch[start:])
		}
	}
}

// ports is the sockets of one classifier or punch: those of a set, and spare
// ones of its own.
type ports struct {
	set *socketSet
	// shared is how many of the set's sockets it uses; spares are numbered from there.
	shared  int
	options netio.Options
	// spares holds nil for a socket that could not be opened.
	spares map[int]netio.PacketConn
}

func (p *ports) conn(socket int) netio.PacketConn {
	if socket < p.shared {
		return p.set.conns[socket]
	}
	return p.spares[socket]
}

// holds reports whether a message came in on one of these sockets.
func (p *ports) holds(a arrival) bool {
	return p.conn(a.socket) == a.conn
}

func (p *ports) closeSpares() {
	p.keepSpares(func(int) bool { return false })
}

func (p *ports) keepSpares(keep func(socket int) bool) {
	for socket, conn := range p.spares {
		if keep(socket) {
			continue
		}
		if conn != nil {
			_ = conn.Close() // nothing is left to lose
		}
		delete(p.spares, socket)
	}
}

// sender returns the send function of a classifier or punch. It ignores errors:
// an address that cannot be sent to is one that does not answer.
func (m *Mesh) sender(p *ports) func(nat.Packet) {
	return func(packet nat.Packet) {
		if _, tried := p.spares[packet.Socket]; packet.Socket >= p.shared && !tried {
			m.openSpare(p, packet.Socket)
		}
		switch conn := p.conn(packet.Socket); {
		case conn == nil:
		case packet.TTL != 0:
			_ = conn.WriteTTL(packet.Data, packet.To, packet.TTL)
		default:
			m.outbox[conn] = append(m.outbox[conn], netio.Datagram{Data: packet.Data, Addr: packet.To})
		}
	}
}

func (m *Mesh) openSpare(p *ports, socket int) {
	if p.spares == nil {
		p.spares = map[int]netio.PacketConn{}
	}
	conn, err := m.cfg.Network.ListenUDP(netip.AddrPortFrom(p.set.host, 0), p.options)
	if err != nil {
		m.cfg.Log.Debug("cannot open a spare UDP socket", "error", err)
		p.spares[socket] = nil
		return
	}
	p.spares[socket] = conn
	m.workers.Go(func() { m.read(conn, socket) })
}

// flush sends what the last step has queued, one batch a socket.
func (m *Mesh) flush() {
	for conn, batch := range m.outbox {
		_ = conn.WriteBatch(batch)
	}
	clear(m.outbox)
}
