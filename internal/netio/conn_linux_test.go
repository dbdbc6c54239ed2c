package netio

import (
	"errors"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"charms/internal/testenv"
)

func setOption(t *testing.T, conn PacketConn, level, name, value int) {
	t.Helper()
	_ = conn.(*batchConn).socket.Control(func(fd uintptr) {
		if err := unix.SetsockoptInt(int(fd), level, name, value); err != nil {
			t.Fatal(err)
		}
	})
}

func TestRefusedGSOFallsBack(t *testing.T) {
	from, to := open(t, home, Options{Buffer: 1 << 20}), open(t, home, Options{Buffer: 1 << 20})
	setOption(t, from, unix.SOL_SOCKET, unix.SO_NO_CHECK, 1) // GSO needs checksums
	checkRun(t, from, to, 70000, 1000)
	if from.(*batchConn).gsoFrom.Load() == 0 {
		t.Error("GSO is still on")
	}
	checkRun(t, from, to, 70001, 1000)
}

func TestOversizeSegmentsLeaveGSOOn(t *testing.T) {
	local := netip.MustParseAddrPort("[::1]:0")
	probe, err := System().ListenUDP(local, Options{})
	if err != nil {
		testenv.Missing(t, "IPv6 on loopback")
	}
	to := keep(t, probe)
	for _, fragment := range []bool{false, true} {
		from := open(t, local, Options{Fragment: fragment})
		before := from.(*batchConn).gsoFrom.Load()
		setOption(t, from, unix.IPPROTO_IPV6, unix.IPV6_MTU, 1280)
		if fragment {
			checkRun(t, from, to, 4200, 1400)
		} else if err := from.WriteBatch([]Datagram{{Data: noise(4200), Segment: 1400, Addr: to.LocalAddr()}}); !errors.Is(err, unix.EMSGSIZE) {
			t.Errorf("got %v, want EMSGSIZE", err)
		}
		if from.(*batchConn).gsoFrom.Load() != before {
			t.Error("GSO was turned off")
		}
	}
}

func TestHopLimitAppliesToOneDatagram(t *testing.T) {
	each(t, func(t *testing.T, open opener) {
		for _, local := range []netip.AddrPort{home, {}} {
			from, raw := open(t, local, Options{}), plain(t, home)
			defer raw.Close()
			to := ipv4.NewPacketConn(raw)
			if err := errors.Join(to.SetControlMessage(ipv4.FlagTTL, true), from.WriteTTL([]byte("a"), localAddr(raw), 3)); err != nil {
				t.Fatal(err)
			}
			write(t, from, Datagram{Data: []byte("b"), Addr: localAddr(raw)})
			for _, low := range []bool{true, false} {
				if _, got, _, err := to.ReadFrom(make([]byte, 1)); err != nil || (got.TTL == 3) != low {
					t.Errorf("from %v: got %v, %v", local, got, err)
				}
			}
		}
	})
}

func TestAnswersComeFromTheAddressAsked(t *testing.T) {
	for _, wildcard := range []netip.Addr{{}, netip.IPv4Unspecified()} {
		server, client := open(t, netip.AddrPortFrom(wildcard, 0), Options{}), open(t, home, Options{})
		answeredBy := func() netip.Addr {
			write(t, server, Datagram{Addr: client.LocalAddr()})
			return read(t, client, 1)[0].Addr.Addr()
		}
		second := netip.MustParseAddr("127.0.0.2")
		write(t, client, Datagram{Addr: netip.AddrPortFrom(second, server.LocalAddr().Port())})
		read(t, server, 1)
		if got := answeredBy(); got != second {
			t.Errorf("answered by %v", got)
		}
		server.(*batchConn).sources.note(client.LocalAddr(), netip.MustParseAddr("203.0.113.99"))
		if got := answeredBy(); got != home.Addr() {
			t.Errorf("after losing the address, answered by %v", got)
		}
	}
}

func TestDropsAreCounted(t *testing.T) {
	from, to := open(t, home, Options{}), open(t, home, Options{Buffer: 1})
	const flood = 50
	for range flood {
		write(t, from, Datagram{Data: noise(1000), Addr: to.LocalAddr()})
	}
	sent, got := flood, 0
	for to.Dropped() == 0 { // the count comes with a later datagram
		got += len(read(t, to, 1))
		write(t, from, Datagram{Addr: to.LocalAddr()})
		sent++
	}
	if dropped := int(to.Dropped()); dropped > sent-got || dropped < flood-got {
		t.Errorf("sent %d, read %d, dropped %d", sent, got, dropped)
	}
}

func TestTimestampsAreTheKernels(t *testing.T) {
	from, to := open(t, home, Options{}), open(t, home, Options{Timestamps: true})
	// The kernel takes a moment to start stamping.
	for began := time.Now(); time.Since(began) < 20*time.Second; runtime.Gosched() {
		write(t, from, Datagram{Addr: to.LocalAddr()})
		if beforeRead := time.Now(); read(t, to, 1)[0].At.Before(beforeRead) {
			return
		}
	}
	t.Error("no datagram was stamped before it was read")
}

func TestPacketsCostNoAllocation(t *testing.T) {
	options := Options{Buffer: 1 << 20, Timestamps: true}
	from, to := open(t, netip.AddrPort{}, options), open(t, netip.AddrPort{}, options)
	batch := []Datagram{{Data: noise(12000), Segment: 1200, Addr: netip.AddrPortFrom(home.Addr(), to.LocalAddr().Port())}}
	// The mean is rounded down, which forgives the race detector for emptying pools.
	if n := testing.AllocsPerRun(200, func() {
		write(t, from, batch...)
		for got := 0; got < 10; {
			more, err := to.ReadBatch()
			if got += len(more); err != nil {
				t.Fatal(err)
			}
		}
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestSocketsAreSmall(t *testing.T) {
	from := open(t, home, Options{})
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	const sockets = 100
	for i := range sockets {
		checkRun(t, from, open(t, home, Options{Buffer: i % 2 << 20}), 100, 0)
	}
	runtime.ReadMemStats(&after)
	if size := (after.TotalAlloc - before.TotalAlloc) / sockets; size > 16<<10 {
		t.Errorf("%d bytes a socket", size)
	}
}

func FuzzControlMessages(f *testing.F) {
	var seed envelope
	_, end := seed.addControl(0, unix.SOL_UDP, unix.UDP_GRO, 4)
	_, end = seed.addControl(end, unix.IPPROTO_IPV6, unix.IPV6_PKTINFO, unix.SizeofInet6Pktinfo)
	f.Add(seed.control[:end])
	f.Fuzz(func(t *testing.T, control []byte) {
		var e envelope
		if to := e.arrival(copy(e.control[:], control)).to; to.Is4In6() {
			t.Errorf("mapped address %v", to)
		}
	})
}
