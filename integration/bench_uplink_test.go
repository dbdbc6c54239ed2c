package integration

import (
	"context"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"charms/bwprobe"
	"charms/integration/internal/meter"
	"charms/integration/internal/netns"
	"charms/internal/netio"
	"charms/internal/simnet"
)

// BenchmarkUplinkProbe measures links that the kernel shapes. It is no test,
// because a machine under load has less to give than its link.
func BenchmarkUplinkProbe(b *testing.B) {
	for _, c := range []struct{ capacity, cross, lossPercent int }{{2, 0, 0}, {8, 0, 0}, {30, 0, 0}, {10, 5, 0}, {8, 0, 20}} {
		b.Run(fmt.Sprintf("%dM-%dM/loss=%d", c.capacity, c.cross, c.lossPercent), func(b *testing.B) {
			n := netns.New(b)
			far := n.Site("server", netns.SiteConfig{})
			near := n.Site("school", netns.SiteConfig{
				NAT: simnet.PortRestricted, Uplink: c.capacity * 1e6,
				Wire: netns.Wire{Delay: 10 * time.Millisecond, Loss: float64(c.lossPercent) / 100},
			})
			ticket, target := []byte("a secret of the benchmark"), netip.AddrPortFrom(far.Addr, 3478)
			var server bwprobe.Server
			server.Admit(ticket, time.Now().Add(time.Hour))
			serveDatagrams(b, far, target, func(d netio.Datagram) []byte { return server.Handle(d.Data, d.At) })
			if c.cross > 0 {
				conn := serveDatagrams(b, near, netip.AddrPort{}, nil)
				ctx, cancel := context.WithCancel(b.Context())
				defer cancel()
				go meter.Source{Rate: c.cross * 1e6 * 1222 / 1250, Size: 1222, Even: true}.Run(ctx, func(_ meter.Channel, packet []byte) {
					_ = conn.WriteBatch([]netio.Datagram{{Data: packet, Addr: target}})
				})
			}
			free, least, most := float64(c.capacity-c.cross), 1e9, 0.0
			for b.Loop() {
				found := float64(probeUplink(b, near, target, ticket)) / 1e6
				least, most = min(least, found), max(most, found)
			}
			b.ReportMetric(least, "least-Mbit/s")
			b.ReportMetric(most, "most-Mbit/s")
			if max(most-free, free-least) > max(0.5, free/5) {
				b.Errorf("measured %.2f to %.2f Mbit/s, with %v free", least, most, free)
			}
		})
	}
}

func probeUplink(b *testing.B, from netio.Network, target netip.AddrPort, ticket []byte) bwprobe.Rate {
	var conn netio.PacketConn
	sender := bwprobe.NewSender(bwprobe.Config{Ticket: ticket, Overhead: bwprobe.OverheadIPv4}, func(packet []byte) error {
		return conn.WriteBatch([]netio.Datagram{{Data: packet, Addr: target}})
	})
	conn = serveDatagrams(b, from, netip.AddrPort{}, func(d netio.Datagram) []byte {
		sender.Handle(d.Data)
		return nil
	})
	result, err := sender.Run(b.Context())
	if err != nil {
		b.Fatal(err)
	}
	return result.Available
}

// serveDatagrams opens a socket that sends back whatever answer, if not nil, returns.
func serveDatagrams(b *testing.B, network netio.Network, local netip.AddrPort, answer func(netio.Datagram) []byte) netio.PacketConn {
	conn, err := network.ListenUDP(local, netio.Options{Buffer: 1 << 20, Timestamps: true})
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _ = conn.Close() })
	go func() {
		for batch, err := conn.ReadBatch(); err == nil && answer != nil; batch, err = conn.ReadBatch() {
			for _, d := range batch {
				if reply := answer(d); reply != nil {
					_ = conn.WriteBatch([]netio.Datagram{{Data: reply, Addr: d.Addr}})
				}
			}
		}
	}()
	return conn
}
