package simnet

import (
	"errors"
	"math"
	"net/netip"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/netio"
)

const ms = time.Millisecond

// post is a socket that can be read without waiting.
type post struct {
	*socket
	t *testing.T
}

func listen(t *testing.T, m *Machine, port uint16) post {
	t.Helper()
	conn, err := m.ListenUDP(netip.AddrPortFrom(netip.Addr{}, port), netio.Options{Buffer: 64 << 20})
	if err != nil {
		t.Fatal(err)
	}
	return post{conn.(*socket), t}
}

func (p post) public() netip.AddrPort {
	return netip.AddrPortFrom(p.machine.Site().PublicAddr(), p.local.Port())
}

func (p post) send(to netip.AddrPort, count, size int) {
	p.t.Helper()
	if err := p.WriteBatch([]netio.Datagram{{Data: make([]byte, count*size), Segment: size, Addr: to}}); err != nil {
		p.t.Fatal(err)
	}
}

// mail waits a second, and returns what has come.
func (p post) mail() []netio.Datagram {
	time.Sleep(time.Second)
	synctest.Wait()
	if len(p.queue) == 0 {
		return nil
	}
	batch, _ := p.ReadBatch()
	return batch
}

// reaches reports whether a datagram to an address arrives at other.
func (p post) reaches(other post, at netip.AddrPort) bool {
	p.send(at, 1, 10)
	return len(other.mail()) == 1
}

// seenBy returns p's address as other sees it.
func (p post) seenBy(other post) netip.AddrPort {
	p.t.Helper()
	p.send(other.public(), 1, 10)
	mail := other.mail()
	if len(mail) != 1 {
		p.t.Fatalf("%d datagrams came", len(mail))
	}
	return mail[0].Addr
}

func simulate(t *testing.T, name string, test func(*testing.T, *Internet)) {
	t.Run(name, func(t *testing.T) { synctest.Test(t, func(t *testing.T) { test(t, New(1)) }) })
}

func TestNATs(t *testing.T) {
	type behaviour struct{ otherPort, stranger, sameMapping bool }
	for _, c := range []struct {
		nat, outer NAT
		want       behaviour
	}{
		{Open, Open, behaviour{true, true, true}},
		{FullCone, Open, behaviour{true, true, true}},
		{Restricted, Open, behaviour{true, false, true}},
		{PortRestricted, Open, behaviour{false, false, true}},
		{LinuxRouter, Open, behaviour{false, false, true}},
		{Symmetric, Open, behaviour{}},
		{FullCone, Symmetric, behaviour{}},
		{Restricted, FullCone, behaviour{true, false, true}},
	} {
		simulate(t, c.nat.String()+" in "+c.outer.String(), func(t *testing.T, n *Internet) {
			inside := listen(t, n.Machine(SiteConfig{NAT: c.nat, Outer: c.outer, Timeout: time.Minute}), 5000)
			server := listen(t, n.Machine(SiteConfig{}), 1)
			mapped := inside.seenBy(server)
			got := behaviour{
				sameMapping: inside.seenBy(listen(t, n.Machine(SiteConfig{}), 1)) == mapped,
				otherPort:   listen(t, server.machine, 2).reaches(inside, mapped),
				stranger:    listen(t, n.Machine(SiteConfig{}), 1).reaches(inside, mapped),
			}
			if got != c.want || !server.reaches(inside, mapped) {
				t.Errorf("got %+v, want %+v and an answer", got, c.want)
			}
			if hairpin := listen(t, inside.machine.Site().Machine(), 5000).reaches(inside, mapped); hairpin != (c.nat == Open) {
				t.Errorf("hairpin: %v", hairpin)
			}
			time.Sleep(time.Minute)
			if late := server.reaches(inside, mapped); late != (c.nat == Open) {
				t.Errorf("after the timeout: %v", late)
			}
		})
	}
}

func TestEarlyPacketClaimsThePort(t *testing.T) {
	for ttl, opens := range map[int]bool{3: true, 7: true, 8: false, 64: false} {
		simulate(t, "", func(t *testing.T, n *Internet) {
			a, b := listen(t, n.Machine(SiteConfig{NAT: LinuxRouter}), 5000), listen(t, n.Machine(SiteConfig{NAT: LinuxRouter}), 5000)
			_ = a.WriteTTL(nil, b.public(), ttl)
			time.Sleep(300 * ms)
			if got := b.reaches(a, a.public()) && a.reaches(b, b.public()); got != opens {
				t.Errorf("first TTL %d: opened %v", ttl, got)
			}
		})
	}
}

func TestFaults(t *testing.T) {
	for name, fault := range map[string]func(n *Internet, a, b *Site){
		"unplug near": func(_ *Internet, a, _ *Site) { a.Unplug(true) },
		"unplug far":  func(_ *Internet, _, b *Site) { b.Unplug(true) },
		"partition":   func(n *Internet, a, b *Site) { n.Partition(b, a, true) },
		"renumber":    func(_ *Internet, _, b *Site) { b.Renumber() },
		"new router":  func(_ *Internet, _, b *Site) { b.SetNAT(FullCone) },
		"MTU":         func(_ *Internet, _, b *Site) { b.SetLink(Link{MTU: 37}) },
		"crash":       func(_ *Internet, a, _ *Site) { a.machines[a.public].Crash() },
		"tap":         func(n *Internet, _, _ *Site) { n.Tap(func(*Packet) bool { return false }) },
	} {
		simulate(t, name, func(t *testing.T, n *Internet) {
			a, b := listen(t, n.Machine(SiteConfig{}), 1), listen(t, n.Machine(SiteConfig{NAT: FullCone}), 1)
			mapped := b.seenBy(a)
			before := a.reaches(b, mapped)
			fault(n, a.machine.Site(), b.machine.Site())
			if after := a.reaches(b, mapped); !before || after {
				t.Errorf("reached before: %v, after: %v", before, after)
			}
		})
	}
}

func TestLinks(t *testing.T) {
	const count, size = 20000, 97 // 1000 bits on the wire
	for _, c := range []struct {
		name        string
		from, to    Link
		share       float64
		first, last time.Duration
	}{
		{"delay", Link{Delay: 10 * ms}, Link{Delay: 5 * ms}, 1, 15 * ms, 15 * ms},
		{"jitter", Link{Jitter: 10 * ms}, Link{}, 1, 0, 10 * ms},
		{"loss", Link{Loss: 0.2}, Link{Loss: 0.5}, 0.4, 0, 0},
		{"bursts", Link{Loss: 0.1, Burst: 8}, Link{}, 0.9, 0, 0},
		{"duplicates", Link{Duplicate: 0.1}, Link{}, 1.1, 0, 0},
		{"uplink", Link{Up: 100e6}, Link{}, 0.5, 0, 100 * ms},
		{"downlink", Link{}, Link{Down: 100e6, Queue: 50 * ms}, 0.25, 0, 50 * ms},
		{"blocked", Link{}, Link{Hops: 60}, 0, 0, 0},
	} {
		simulate(t, c.name, func(t *testing.T, n *Internet) {
			a, b := listen(t, n.Machine(SiteConfig{Link: c.from}), 1), listen(t, n.Machine(SiteConfig{Link: c.to}), 1)
			began := time.Now()
			a.send(b.public(), count, size)
			mail := b.mail()
			if share := float64(len(mail)) / count; math.Abs(share-c.share) > 0.02 {
				t.Errorf("%.3f arrived, want %v", share, c.share)
			}
			if len(mail) > 0 && (mail[0].At.Sub(began).Round(ms) != c.first || mail[len(mail)-1].At.Sub(began).Round(ms) != c.last) {
				t.Errorf("arrived from %v to %v", mail[0].At.Sub(began), mail[len(mail)-1].At.Sub(began))
			}
			from, to := a.machine.Site(), b.machine.Site()
			if want := int64(len(mail)) * 125; from.Counters().Sent != count*125 || to.Counters().Received != want || to.ReceivedFrom(from) != want {
				t.Errorf("counted %+v and %+v", from.Counters(), to.Counters())
			}
		})
	}
}

func TestMachines(t *testing.T) {
	simulate(t, "LAN, loopback and dish", func(t *testing.T, n *Internet) {
		site := n.Site(SiteConfig{NAT: UDPBlocked})
		a, b, outside := listen(t, site.Machine(), 1), listen(t, site.Machine(), 1), listen(t, n.Machine(SiteConfig{}), 1)
		if a.reaches(outside, outside.public()) {
			t.Error("UDP passed")
		}
		site.Unplug(true)
		if !a.reaches(b, netip.AddrPortFrom(b.machine.Addr(), 1)) || !a.reaches(a, netip.AddrPortFrom(loopback, 1)) {
			t.Error("the LAN or loopback is cut")
		}
		if !b.machine.Dish(1, []byte("x")) || b.machine.Dish(2, nil) || len(b.mail()) != 1 {
			t.Error("the dish is deaf")
		}
		if _, err := a.machine.ListenUDP(netip.AddrPortFrom(loopback, 1), netio.Options{}); !errors.Is(err, syscall.EADDRINUSE) {
			t.Errorf("binding twice: %v", err)
		}
		if err := a.WriteBatch([]netio.Datagram{{Data: make([]byte, 1473), Addr: outside.public()}}); !errors.Is(err, syscall.EMSGSIZE) {
			t.Errorf("over the LAN's MTU: %v", err)
		}
	})
	simulate(t, "two addresses", func(t *testing.T, n *Internet) {
		server, client := listen(t, n.Machine(SiteConfig{}), 1), listen(t, n.Machine(SiteConfig{NAT: Symmetric}), 1)
		client.send(netip.AddrPortFrom(server.machine.AddAddr(), 1), 1, 1)
		if !server.reaches(client, server.mail()[0].Addr) {
			t.Error("the answer came from the wrong address")
		}
	})
	simulate(t, "full buffer", func(t *testing.T, n *Internet) {
		a := listen(t, n.Machine(SiteConfig{}), 1)
		a.options.Buffer = 0
		a.send(a.public(), 1000, 1000)
		if got := len(a.mail()); a.Dropped() == 0 || got+int(a.Dropped()) != 1000 {
			t.Errorf("read %d, dropped %d", got, a.Dropped())
		}
	})
	simulate(t, "tap and inject", func(t *testing.T, n *Internet) {
		a, b := listen(t, n.Machine(SiteConfig{}), 1), listen(t, n.Machine(SiteConfig{}), 1)
		n.Tap(func(p *Packet) bool {
			n.Inject(*p)
			p.Data = []byte("altered")
			return true
		})
		a.send(b.public(), 1, 1)
		var got []string
		for _, d := range b.mail() {
			got = append(got, string(d.Data))
		}
		if !slices.Equal(got, []string{"\x00", "altered"}) {
			t.Errorf("got %q", got)
		}
	})
}
