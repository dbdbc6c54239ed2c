package netio

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"
)

var home = netip.MustParseAddrPort("127.0.0.1:0")

type opener func(t testing.TB, local netip.AddrPort, options Options) PacketConn

func keep(t testing.TB, conn PacketConn) PacketConn {
	// A test that waits for a lost datagram fails with net.ErrClosed.
	watchdog := time.AfterFunc(time.Minute, func() { _ = conn.Close() })
	t.Cleanup(func() {
		watchdog.Stop()
		_ = conn.Close()
	})
	return conn
}

func plain(t testing.TB, local netip.AddrPort) *net.UDPConn {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(local))
	if err != nil {
		t.Fatal(err)
	}
	return conn
}

func open(t testing.TB, local netip.AddrPort, options Options) PacketConn {
	conn, err := System().ListenUDP(local, options)
	if err != nil {
		t.Fatal(err)
	}
	return keep(t, conn)
}

// each runs a test on every kind of socket.
func each(t *testing.T, test func(*testing.T, opener)) {
	for name, open := range map[string]opener{
		"system":  open,
		"wrapped": func(t testing.TB, l netip.AddrPort, o Options) PacketConn { return keep(t, Wrap(plain(t, l), o)) },
		"portable": func(t testing.TB, l netip.AddrPort, o Options) PacketConn {
			return keep(t, newPortableConn(plain(t, l), o))
		},
	} {
		t.Run(name, func(t *testing.T) { test(t, open) })
	}
}

func read(t testing.TB, conn PacketConn, count int) (all []Datagram) {
	t.Helper()
	for len(all) < count {
		batch, err := conn.ReadBatch()
		if err != nil {
			t.Fatalf("after %d of %d datagrams: %v", len(all), count, err)
		}
		for _, d := range batch {
			d.Data = bytes.Clone(d.Data)
			all = append(all, d)
		}
	}
	return all
}

func write(t testing.TB, conn PacketConn, batch ...Datagram) {
	t.Helper()
	if err := conn.WriteBatch(batch); err != nil {
		t.Fatal(err)
	}
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(data)
	return data
}

func checkRun(t *testing.T, from, to PacketConn, size, segment int) {
	t.Helper()
	data, began := noise(size), time.Now()
	write(t, from, Datagram{Data: data, Addr: to.LocalAddr(), Segment: segment})
	want := [][]byte{data}
	if segment > 0 && size > 0 {
		want = slices.Collect(slices.Chunk(data, segment))
	}
	for i, d := range read(t, to, len(want)) {
		if !bytes.Equal(d.Data, want[i]) || d.Addr != from.LocalAddr() || d.Segment != 0 || d.At.Before(began.Add(-time.Second)) {
			t.Fatalf("%d bytes in segments of %d: datagram %d is %d bytes from %v at %v", size, segment, i, len(d.Data), d.Addr, d.At)
		}
	}
}

func TestRunsArriveAsDatagrams(t *testing.T) {
	each(t, func(t *testing.T, open opener) {
		for _, options := range []Options{{Fragment: true}, {Buffer: 1 << 20, Timestamps: true, Fragment: true}} {
			from, to := open(t, home, Options{Buffer: 1 << 20, Fragment: true}), open(t, home, options)
			for _, c := range [][2]int{{0, 0}, {0, 9}, {1, 0}, {5, 9}, {2400, 1200}, {2401, 1200}, {70000, 1400}, {1500, 10}, {65507, 0}, {80000, 40000}} {
				checkRun(t, from, to, c[0], c[1])
			}
		}
	})
}

func TestOneFailureDoesNotStopABatch(t *testing.T) {
	each(t, func(t *testing.T, open opener) {
		from, to := open(t, home, Options{}), open(t, home, Options{Buffer: 1 << 20})
		var batch []Datagram
		for i := range 100 {
			batch = append(batch, Datagram{Data: []byte{byte(i)}, Addr: to.LocalAddr()}, []Datagram{
				{Data: make([]byte, 70000), Addr: to.LocalAddr()},
				{Data: []byte("wrong family"), Addr: netip.MustParseAddrPort("[::1]:9")},
				{Data: []byte("no address")},
			}[i%3])
		}
		if err := from.WriteBatch(batch); err == nil {
			t.Error("no error")
		}
		for i, d := range read(t, to, 100) {
			if !bytes.Equal(d.Data, []byte{byte(i)}) {
				t.Fatalf("datagram %d is %q", i, d.Data)
			}
		}
	})
}

func TestWildcardGivesPlainIPv4(t *testing.T) {
	each(t, func(t *testing.T, open opener) {
		server, client := open(t, netip.AddrPort{}, Options{}), open(t, home, Options{})
		addr := netip.AddrPortFrom(home.Addr(), server.LocalAddr().Port())
		write(t, client, Datagram{Data: []byte("ping"), Addr: addr})
		asked := read(t, server, 1)[0]
		if err := server.WriteTTL([]byte("pong"), asked.Addr, 3); err != nil {
			t.Fatal(err)
		}
		if answer := read(t, client, 1)[0]; asked.Addr != client.LocalAddr() || answer.Addr != addr {
			t.Errorf("asked by %v, answered by %v", asked.Addr, answer.Addr)
		}
		if server.WriteTTL(nil, asked.Addr, 0) == nil {
			t.Error("a hop limit of 0 was taken")
		}
	})
}

func TestCloseEndsReadsAndWrites(t *testing.T) {
	each(t, func(t *testing.T, open opener) {
		for _, options := range []Options{{}, {Buffer: 1 << 20}} {
			conn := open(t, home, options)
			var users sync.WaitGroup
			heard := make(chan struct{}, 1)
			until := func(call func() error) {
				users.Go(func() {
					err := call()
					for ; err == nil; err = call() {
					}
					if !errors.Is(err, net.ErrClosed) {
						t.Errorf("ended with %v", err)
					}
				})
			}
			until(func() error {
				_, err := conn.ReadBatch()
				select {
				case heard <- struct{}{}:
				default:
				}
				return err
			})
			for range 2 {
				until(func() error { return conn.WriteBatch([]Datagram{{Data: []byte("x"), Addr: conn.LocalAddr()}}) })
			}
			<-heard
			if err := conn.Close(); err != nil {
				t.Error(err)
			}
			users.Wait()
			open(t, conn.LocalAddr(), options) // the port is free again
		}
	})
}

// Each datagram is sent only once the last has been read, so a reader that
// missed a wake-up would hang.
func TestEveryArrivalWakesTheReader(t *testing.T) {
	each(t, func(t *testing.T, open opener) {
		a, b := open(t, home, Options{Buffer: 1 << 20}), open(t, home, Options{Buffer: 1 << 20})
		go func() {
			for batch, err := b.ReadBatch(); err == nil; batch, err = b.ReadBatch() {
				_ = b.WriteBatch(batch)
			}
		}()
		for range 500 {
			write(t, a, Datagram{Data: []byte("x"), Addr: b.LocalAddr()})
			read(t, a, 1)
		}
	})
}

// resetting fails as a Windows socket does after ICMP port unreachable.
type resetting struct {
	udpConn
	left int
}

func (r *resetting) ReadFromUDPAddrPort(p []byte) (int, netip.AddrPort, error) {
	if r.left > 0 {
		r.left--
		return 0, netip.AddrPort{}, &net.OpError{Op: "read", Err: syscall.Errno(10054)}
	}
	return r.udpConn.ReadFromUDPAddrPort(p)
}

func TestResetsDoNotEndARead(t *testing.T) {
	conn := newPortableConn(plain(t, home), Options{})
	conn.conn = &resetting{conn.conn, errorRun + 2}
	checkRun(t, open(t, home, Options{}), keep(t, conn), 10, 0)
}

func TestTCPAndAddrs(t *testing.T) {
	listener, err := System().ListenTCP(home)
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	conn, err := System().DialTCP(t.Context(), listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	prefixes, err := System().Addrs()
	if !slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Addr() == home.Addr() }) {
		t.Errorf("no loopback in %v, %v", prefixes, err)
	}
}
