package simnet

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type connection struct {
	client, server net.Conn
	near, far      *Machine
}

func connect(t *testing.T, n *Internet) connection {
	c := connection{near: n.Machine(SiteConfig{NAT: UDPBlocked, Link: Link{Delay: 10 * ms}}), far: n.Machine(SiteConfig{})}
	l := must(c.far.ListenTCP(netip.AddrPortFrom(c.far.Addr(), 80)))
	c.client, c.server = must(c.near.DialTCP(t.Context(), l.Addr().String())), must(l.Accept())
	return c
}

// readOne returns why no byte comes within a minute.
func readOne(conn net.Conn) error {
	_ = conn.SetReadDeadline(time.Now().Add(time.Minute))
	_, err := conn.Read(make([]byte, 1))
	return err
}

func TestHTTPS(t *testing.T) {
	simulate(t, "", func(t *testing.T, n *Internet) {
		near, far := n.Machine(SiteConfig{NAT: Symmetric, Link: Link{Delay: 10 * ms, Loss: 0.05}}), n.Machine(SiteConfig{})
		big := strings.Repeat("lecture ", 200000)
		server := &httptest.Server{Listener: must(far.ListenTCP(netip.AddrPortFrom(far.Addr(), 443))), Config: &http.Server{
			Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _, _ = io.WriteString(w, big+r.RemoteAddr) }),
		}}
		server.StartTLS()
		defer server.Close()
		client := server.Client()
		client.Transport.(*http.Transport).DialContext = func(ctx context.Context, _, _ string) (net.Conn, error) {
			return near.DialTCP(ctx, server.Listener.Addr().String())
		}
		for range 2 {
			response := must(client.Get("https://example.com/"))
			body := must(io.ReadAll(response.Body))
			_ = response.Body.Close()
			if !bytes.HasPrefix(body, []byte(big+near.Site().PublicAddr().String()+":")) {
				t.Errorf("got %d bytes, ending %q", len(body), body[max(0, len(body)-30):])
			}
		}
	})
}

func TestStreams(t *testing.T) {
	for _, c := range []struct {
		name           string
		fault          func(connection)
		server, client error // of a read, after the client has written
	}{
		{"fine", func(connection) {}, nil, os.ErrDeadlineExceeded},
		{"client closes", func(c connection) { _ = c.client.Close() }, io.EOF, net.ErrClosed},
		{"server closes", func(c connection) { _ = c.server.Close() }, net.ErrClosed, io.EOF},
		{"unplugged", func(c connection) { c.near.Site().Unplug(true) }, os.ErrDeadlineExceeded, os.ErrDeadlineExceeded},
		{"crash", func(c connection) { c.far.Crash(); _ = c.server.Close() }, net.ErrClosed, os.ErrDeadlineExceeded},
		{"reboot", func(c connection) { c.far.Reboot() }, os.ErrDeadlineExceeded, syscall.ECONNRESET},
		{"renumber", func(c connection) { c.near.Site().Renumber() }, os.ErrDeadlineExceeded, syscall.ECONNRESET},
	} {
		simulate(t, c.name, func(t *testing.T, n *Internet) {
			pair := connect(t, n)
			c.fault(pair)
			_, _ = pair.client.Write([]byte("x"))
			if server, client := readOne(pair.server), readOne(pair.client); !errors.Is(server, c.server) || !errors.Is(client, c.client) {
				t.Errorf("server: %v; client: %v", server, client)
			}
		})
	}
	simulate(t, "back-pressure across a cut", func(t *testing.T, n *Internet) {
		c := connect(t, n)
		n.Partition(c.near.Site(), c.far.Site(), true)
		_ = c.client.SetDeadline(time.Now().Add(time.Hour))
		if written, err := c.client.Write(make([]byte, 2*window)); written != window || !errors.Is(err, os.ErrDeadlineExceeded) {
			t.Errorf("wrote %d: %v", written, err)
		}
		_ = c.client.Close()
		n.Partition(c.near.Site(), c.far.Site(), false)
		if got := must(io.ReadAll(c.server)); len(got) != window {
			t.Errorf("read %d", len(got))
		}
	})
	simulate(t, "dialling", func(t *testing.T, n *Internet) {
		c := connect(t, n)
		for address, want := range map[string]error{
			c.far.Addr().String() + ":81":               syscall.ECONNREFUSED,
			"localhost:80":                              syscall.ECONNREFUSED,
			c.near.Site().PublicAddr().String() + ":80": os.ErrDeadlineExceeded,
		} {
			if _, err := c.near.DialTCP(t.Context(), address); !errors.Is(err, want) {
				t.Errorf("%s: %v", address, err)
			}
		}
	})
}
