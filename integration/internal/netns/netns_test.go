package netns

import (
	"net/netip"
	"testing"
	"time"

	"charms/internal/netio"
	"charms/internal/simnet"
)

// mailbox is a socket whose datagrams can be waited for.
type mailbox struct {
	netio.PacketConn
	mail chan netio.Datagram
}

func listen(t *testing.T, m *Machine, port uint16) mailbox {
	t.Helper()
	conn, err := m.ListenUDP(netip.AddrPortFrom(netip.Addr{}, port), netio.Options{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	box := mailbox{conn, make(chan netio.Datagram, 100)}
	go func() {
		for batch, err := conn.ReadBatch(); err == nil; batch, err = conn.ReadBatch() {
			for _, d := range batch {
				d.Data = append([]byte(nil), d.Data...)
				box.mail <- d
			}
		}
	}()
	return box
}

func (b mailbox) send(data string, to netip.AddrPort) {
	_ = b.WriteBatch([]netio.Datagram{{Data: []byte(data), Addr: to}})
}

func (b mailbox) next(t *testing.T) netio.Datagram {
	t.Helper()
	select {
	case d := <-b.mail:
		return d
	case <-time.After(patience):
		t.Fatal("nothing came")
		return netio.Datagram{}
	}
}

func TestSitesReachAServer(t *testing.T) {
	n := New(t)
	server := n.Site("server", SiteConfig{IPv6: true})
	second, far := server.SecondAddr(), listen(t, server.Machine, 7)
	for name, config := range map[string]SiteConfig{
		"restricted": {NAT: simnet.Restricted, Dish: true, Uplink: 1e6},
		"double":     {NAT: simnet.LinuxRouter, Outer: simnet.Symmetric, Machines: 2, IPv6: true, Wire: Wire{Delay: 5 * time.Millisecond}},
	} {
		site := n.Site(name, config)
		m := site.Machines[len(site.Machines)-1]
		near, fromServer := listen(t, m, 0), site.Watch(server)
		site.Narrow(1300)
		site.Fade(10)
		site.Renumber()
		site.Unplug(true)
		site.Unplug(false)
		for to, seenAs := range map[netip.Addr]netip.Addr{server.Addr: site.Public, second: site.Public, server.Addr6: m.Addr6} {
			if !seenAs.IsValid() {
				continue
			}
			began, target := time.Now(), netip.AddrPortFrom(to, 7)
			near.send(string(make([]byte, 1400)), target)
			_ = near.WriteTTL([]byte("short-lived"), target, 3)
			near.send("ping", target)
			asked := far.next(t)
			if string(asked.Data) != "ping" || asked.Addr.Addr() != seenAs {
				t.Fatalf("%s to %v: got %.20q from %v, want ping from %v", name, to, asked.Data, asked.Addr, seenAs)
			}
			far.send("pong", asked.Addr)
			if answer := near.next(t); answer.Addr != target || time.Since(began) < 2*config.Wire.Delay {
				t.Errorf("%s: %v was answered by %v after %v", name, target, answer.Addr, time.Since(began))
			}
		}
		if got := fromServer(); got != 28+4 || site.Counters().Received < got {
			t.Errorf("%s: counted %d bytes from the server, and %+v in all", name, got, site.Counters())
		}
	}
}
