package control

import (
	"context"
	"crypto/ecdsa"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"charms/internal/simnet"
	"charms/protocol"
)

func standBy(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusServiceUnavailable) }

func (r *rig) blackHole() string {
	machine := r.internet.Machine(simnet.SiteConfig{})
	machine.Crash()
	return machine.Addr().String() + ":7443"
}

func (r *rig) expectRefusal(want error, words string) {
	r.Helper()
	conn, err := Dial(r.Context(), r.options)
	if err == nil {
		conn.CloseNow()
	}
	if !errors.Is(err, want) || !strings.Contains(err.Error(), words) {
		r.Errorf("got %v; want %v, with %q", err, want, words)
	}
}

func TestDialFindsTheLeader(t *testing.T) {
	simulate(t, near, func(r *rig) {
		leader := r.options.Servers[0]
		r.options.Servers = []string{r.blackHole(), r.serve(ServerTLS(r.key, nil), standBy), leader}
		start := time.Now()
		peer, _ := r.connect()
		if took := time.Since(start); peer.Server() != leader || took > 2*stagger+4*near {
			r.Errorf("reached %s after %v", peer.Server(), took)
		}
	})
}

func TestDialKeepsOneOfSeveralAnswers(t *testing.T) {
	simulate(t, far, func(r *rig) {
		r.options.Servers = append(r.options.Servers, r.serve(ServerTLS(r.key, nil), r.accept))
		peer, first := r.connect()
		time.Sleep(time.Minute)
		for len(r.conns) > 0 {
			if second := <-r.conns; second.Err() == nil {
				r.Error("a second connection was left open")
			}
		}
		peer.Send(&protocol.Browse{})
		r.expect(first, &protocol.Browse{})
	})
}

func TestDialOrder(t *testing.T) {
	got := inDialOrder([]string{"a.example:1", "192.0.2.1:1", "[2001:db8::1]:1", "a.example:1"})
	if !slices.Equal(got, []string{"[2001:db8::1]:1", "a.example:1", "192.0.2.1:1"}) {
		t.Errorf("got %v", got)
	}
}

func TestDialSaysWhyItFailed(t *testing.T) {
	simulate(t, near, func(r *rig) {
		r.options.Fingerprint[0]++
		r.expectRefusal(ErrFingerprint, "new invite")
		r.options.Fingerprint[0]--
		r.options.Servers = []string{r.serve(ServerTLS(r.key, nil), standBy)}
		r.expectRefusal(ErrStandby, r.options.Servers[0])
		r.options.Servers = []string{r.serve(ServerTLS(r.key, nil), http.NotFound)}
		r.expectRefusal(ErrRefused, "404")
		r.options.Servers = []string{r.serve(nil, http.NotFound)}
		r.expectRefusal(errUnreachable, "TLS port")
		r.options.Servers = []string{r.blackHole()}
		r.expectRefusal(errUnreachable, "firewall")

		ctx, cancel := context.WithCancel(r.Context())
		time.AfterFunc(time.Second, cancel)
		if _, err := Dial(ctx, r.options); !errors.Is(err, context.Canceled) {
			r.Errorf("cancelled: got %v", err)
		}
	})
}

// ordinary returns a certificate for an address, and trusts it as the system would.
func (r *rig) ordinary(address string) *tls.Certificate {
	key := newTestKey(r.T).PrivateKey.(*ecdsa.PrivateKey)
	template := &x509.Certificate{
		NotAfter:    time.Now().Add(time.Hour),
		IPAddresses: []net.IP{netip.MustParseAddrPort(address).Addr().AsSlice()},
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		r.Fatal(err)
	}
	leaf, _ := x509.ParseCertificate(der)
	r.options.roots = x509.NewCertPool()
	r.options.roots.AddCert(leaf)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}
}

func TestSystemRoots(t *testing.T) {
	simulate(t, near, func(r *rig) {
		var shown *tls.Certificate
		inspecting := &tls.Config{GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return shown, nil }}
		r.options.Servers = []string{r.serve(inspecting, r.accept)}
		shown = r.ordinary(r.options.Servers[0])
		r.expectRefusal(ErrFingerprint, "--system-roots")
		r.options.SystemRoots = true
		r.connect()
		shown = r.ordinary("192.0.2.99:1")
		r.expectRefusal(ErrFingerprint, "does not trust")
	})
}

func TestPeersGetThePinnedKeyAndBrowsersTheOrdinary(t *testing.T) {
	simulate(t, near, func(r *rig) {
		ordinary := r.ordinary("192.0.2.99:1")
		config := ServerTLS(r.key, ordinary)
		r.options.Servers = []string{r.serve(config, r.accept)}
		r.connect()
		if got, _ := config.GetCertificate(&tls.ClientHelloInfo{SupportedProtos: []string{"h2", "http/1.1"}}); got != ordinary {
			r.Error("a browser got the pinned key")
		}
	})
}

func TestLoadKeyRefusesADamagedFile(t *testing.T) {
	data, err := NewKey()
	if err != nil {
		t.Fatal(err)
	}
	if _, err := LoadKey(data[:len(data)/2]); err == nil || !strings.Contains(err.Error(), "damaged") {
		t.Errorf("got %v", err)
	}
}
