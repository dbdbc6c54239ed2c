package demo

import (
	"context"
	"net"
	"net/netip"
	"sync/atomic"

	"charms/internal/netio"
)

// plug is a relayer's network, which can be pulled. To the others that looks
// like a killed program: no more datagrams, no goodbye, and TCP closed.
type plug struct {
	netio.Network
	in   context.Context // ends when the plug is pulled
	pull context.CancelFunc
	sent atomic.Int64 // bytes of UDP
}

func newPlug() *plug {
	p := &plug{Network: netio.System()}
	p.in, p.pull = context.WithCancel(context.Background())
	return p
}

func (p *plug) ListenUDP(local netip.AddrPort, options netio.Options) (netio.PacketConn, error) {
	conn, err := p.Network.ListenUDP(local, options)
	if err != nil {
		return nil, err
	}
	return pluggedUDP{conn, p}, nil
}

func (p *plug) DialTCP(ctx context.Context, address string) (net.Conn, error) {
	if p.in.Err() != nil {
		return nil, net.ErrClosed
	}
	conn, err := p.Network.DialTCP(ctx, address)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(p.in, func() { _ = conn.Close() })
	return pluggedTCP{conn, p}, nil
}

type pluggedUDP struct {
	netio.PacketConn
	plug *plug
}

func (c pluggedUDP) WriteBatch(batch []netio.Datagram) error {
	if c.plug.in.Err() != nil {
		return nil
	}
	for _, datagram := range batch {
		c.plug.sent.Add(int64(len(datagram.Data)))
	}
	return c.PacketConn.WriteBatch(batch)
}

func (c pluggedUDP) WriteTTL(data []byte, to netip.AddrPort, ttl int) error {
	if c.plug.in.Err() != nil {
		return nil
	}
	return c.PacketConn.WriteTTL(data, to, ttl)
}

type pluggedTCP struct {
	net.Conn
	plug *plug
}

func (c pluggedTCP) Write(data []byte) (int, error) {
	if c.plug.in.Err() != nil {
		return 0, net.ErrClosed
	}
	return c.Conn.Write(data)
}
