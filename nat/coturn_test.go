package nat

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"charms/internal/testenv"
)

// loopbackServer binds the four sockets of a server on 127.0.0.1 and 127.0.0.2.
func loopbackServer(t *testing.T) (Server, map[netip.AddrPort]*net.UDPConn) {
	if runtime.GOOS != "linux" {
		testenv.Missing(t, "a second loopback address")
	}
	conns := map[netip.AddrPort]*net.UDPConn{}
	var ports []uint16
	for len(ports) < 2 {
		first := listen(t)
		port := first.LocalAddr().(*net.UDPAddr).AddrPort().Port()
		second, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 2), Port: int(port)})
		if err != nil {
			continue
		}
		t.Cleanup(func() { second.Close() })
		conns[at(first.LocalAddr().String())], conns[at(second.LocalAddr().String())] = first, second
		ports = append(ports, port)
	}
	return Server{Primary: at(fmt.Sprint("127.0.0.1:", ports[0])), Alternate: at(fmt.Sprint("127.0.0.2:", ports[1]))}, conns
}

func listen(t *testing.T) *net.UDPConn {
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}

func readAll(conn *net.UDPConn, handle func(data []byte, from netip.AddrPort)) {
	for {
		data := make([]byte, maxMessage)
		n, from, err := conn.ReadFromUDPAddrPort(data)
		if err != nil {
			return
		}
		handle(data[:n], from)
	}
}

func TestCoturnsClientAgainstOurServer(t *testing.T) {
	program := testenv.Program(t, "turnutils_natdiscovery")
	server, conns := loopbackServer(t)
	for addr, conn := range conns {
		go readAll(conn, func(data []byte, from netip.AddrPort) {
			if reply, via := server.Answer(data, from, addr); reply != nil {
				_, _ = conns[via].WriteToUDPAddrPort(reply, from)
			}
		})
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	out, err := exec.CommandContext(ctx, program, "-m", "-f", "-p", fmt.Sprint(server.Primary.Port()), "127.0.0.1").CombinedOutput()
	for _, want := range []string{"Endpoint Independent Mapping", "Endpoint Independent Filtering", server.Alternate.String()} {
		if !strings.Contains(string(out), want) {
			t.Errorf("no %q (%v) in:\n%s", want, err, out)
		}
	}
}

func TestOurClientAgainstCoturnsServer(t *testing.T) {
	program := testenv.Program(t, "turnserver")
	server, conns := loopbackServer(t)
	for _, conn := range conns {
		conn.Close()
	}
	dir := t.TempDir()
	coturn := exec.CommandContext(t.Context(), program, "-n", "--stun-only", "--no-cli", "--no-tls", "--no-dtls", "--no-tcp",
		"-L", "127.0.0.1", "-L", "127.0.0.2", "-E", "127.0.0.1", "-p", fmt.Sprint(server.Primary.Port()),
		"--alt-listening-port", fmt.Sprint(server.Alternate.Port()), "--log-file", "stdout",
		"--pidfile", filepath.Join(dir, "pid"), "--db", filepath.Join(dir, "db"))
	if err := coturn.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = coturn.Wait() })

	// The first tries may come before coturn has all its sockets.
	var got Classification
	for range 10 {
		if got = classifyOnLoopback(t, server.Primary); got.Type == (Type{EndpointIndependent, EndpointIndependent}) {
			return
		}
	}
	t.Errorf("found %+v", got)
}

// classifyOnLoopback names no local address, so that the mapping is tested as behind a NAT.
func classifyOnLoopback(t *testing.T, server netip.AddrPort) Classification {
	events := make(chan func(*Classifier), 256)
	sockets := map[int]*net.UDPConn{}
	c := NewClassifier(ClassifierConfig{Server: server, Sockets: 2, Send: func(p Packet) {
		if sockets[p.Socket] == nil {
			sockets[p.Socket] = listen(t)
			go readAll(sockets[p.Socket], func(data []byte, from netip.AddrPort) {
				events <- func(c *Classifier) { c.Handle(time.Now(), p.Socket, from, data) }
			})
		}
		_, _ = sockets[p.Socket].WriteToUDPAddrPort(p.Data, p.To)
	}})
	for next := c.Tick(time.Now()); !next.IsZero(); next = c.Tick(time.Now()) {
		select {
		case event := <-events:
			event(c)
		case <-time.After(time.Until(next)):
		}
	}
	return c.Result()
}
