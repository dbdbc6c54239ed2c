package rtctest

import (
	"net/netip"
	"testing"

	"charms/internal/netio"
	"charms/internal/simnet"
	"charms/nat"
)

// STUN runs a STUN server on a simulated internet until the test ends.
func STUN(tb testing.TB, internet *simnet.Internet) netip.AddrPort {
	tb.Helper()
	machine := internet.Machine(simnet.SiteConfig{})
	server := nat.Server{Primary: netip.AddrPortFrom(machine.Addr(), 3478), Alternate: netip.AddrPortFrom(machine.Addr(), 3479)}
	socket, err := machine.ListenUDP(server.Primary, netio.Options{})
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = socket.Close() })
	go func() {
		for {
			batch, err := socket.ReadBatch()
			if err != nil {
				return
			}
			for _, d := range batch {
				if reply, _ := server.Answer(d.Data, d.Addr, server.Primary); reply != nil {
					_ = socket.WriteBatch([]netio.Datagram{{Data: reply, Addr: d.Addr}})
				}
			}
		}
	}()
	return server.Primary
}
