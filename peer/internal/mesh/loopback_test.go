package mesh

import (
	"net/netip"
	"testing"
	"time"

	"charms/internal/netio"
	"charms/internal/testenv"
	"charms/nat"
	"charms/protocol"
)

// loopbackSTUN runs a server whose alternate port is not open.
func loopbackSTUN(t *testing.T, host netip.Addr) netip.AddrPort {
	conn, err := netio.System().ListenUDP(netip.AddrPortFrom(host, 0), netio.Options{})
	if err != nil {
		testenv.Missing(t, "the loopback address "+host.String())
	}
	silent, err := netio.System().ListenUDP(netip.AddrPortFrom(host, 0), netio.Options{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		conn.Close()
		silent.Close()
	})
	server := nat.Server{Primary: conn.LocalAddr(), Alternate: silent.LocalAddr()}
	go func() {
		for {
			batch, err := conn.ReadBatch()
			if err != nil {
				return
			}
			for _, d := range batch {
				if reply, via := server.Answer(d.Data, d.Addr, server.Primary); reply != nil && via == server.Primary {
					_ = conn.WriteBatch([]netio.Datagram{{Data: reply, Addr: d.Addr}})
				}
			}
		}
	}()
	return server.Primary
}

func TestLoopbackOnTheSystemsSockets(t *testing.T) {
	for _, host := range []netip.Addr{loopback4, netip.IPv6Loopback()} {
		t.Run(host.String(), func(t *testing.T) {
			t.Parallel()
			w := &world{t: t, stun: loopbackSTUN(t, host)}
			nodes := map[protocol.Side]*node{}
			for _, side := range []protocol.Side{protocol.SideRelayer, protocol.SideHost} {
				n := w.startOn(netio.System(), Config{Loopback: true})
				w.until(time.Minute, "answer", func() bool { return n.Findings().Reach.UDP })
				for _, e := range n.Findings().Reach.Endpoints {
					if e.Addr.Addr() != host {
						t.Errorf("a peer on loopback claims %v", e.Addr)
					}
				}
				nodes[side] = n
			}
			relayer, receiver := nodes[protocol.SideRelayer], nodes[protocol.SideHost]
			relayer.Open(&protocol.Session{ID: 1, Side: protocol.SideRelayer, Reach: receiver.Findings().Reach, Seen: host})
			receiver.Open(&protocol.Session{ID: 1, Side: protocol.SideHost, Reach: relayer.Findings().Reach, Seen: host})
			relayer.Punch(1)
			w.await(time.Minute, relayer, receiver, 1, protocol.PathPublic, protocol.Channels)
		})
	}
}
