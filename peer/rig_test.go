package peer

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"log/slog"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/control"
	"charms/internal/logging"
	"charms/internal/simnet"
	"charms/protocol"
)

// rig is a peer in virtual time, beside a server that only welcomes it. The
// server's certificate is for 2030, and the clock of a synctest bubble says 2000.
type rig struct {
	*testing.T
	config Config
	invite protocol.Invite

	mu  sync.Mutex
	log strings.Builder
}

func inRig(t *testing.T, test func(*rig)) {
	dir := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		r, internet := &rig{T: t}, simnet.New(1)
		r.invite = r.welcomeAt(internet.Machine(simnet.SiteConfig{}))
		r.config = Config{
			StateDir: dir, RTSP: Listen{Off: true}, HTTP: Listen{Off: true}, NoRelay: true,
			Log: logging.New(r, slog.LevelInfo, false), Network: internet.Machine(simnet.SiteConfig{}),
		}
		test(r)
	})
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) welcomeAt(machine *simnet.Machine) protocol.Invite {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	r.must(err)
	from := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	template := &x509.Certificate{NotBefore: from, NotAfter: from.AddDate(1, 0, 0)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	r.must(err)
	leaf, err := x509.ParseCertificate(der)
	r.must(err)

	at := netip.AddrPortFrom(machine.Addr(), 7443)
	listener, err := machine.ListenTCP(at)
	r.must(err)
	server := &http.Server{ErrorLog: slog.NewLogLogger(slog.DiscardHandler, 0), Handler: http.HandlerFunc(welcome)}
	config := control.ServerTLS(tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key}, nil)
	go func() { _ = server.Serve(tls.NewListener(listener, config)) }()
	r.Cleanup(func() { _ = server.Close() })
	return protocol.Invite{Servers: []string{at.String()}, Fingerprint: protocol.FingerprintOf(leaf), Secret: "secret"}
}

func welcome(w http.ResponseWriter, request *http.Request) {
	conn, err := control.Accept(w, request)
	if err != nil {
		return
	}
	defer conn.CloseNow()
	for body, err := conn.Receive(context.Background()); err == nil; body, err = conn.Receive(context.Background()) {
		if _, ok := body.(*protocol.Hello); ok {
			conn.Send(&protocol.Welcome{Node: 1, Name: "room", Cookie: "cookie", ReportEvery: time.Minute})
		}
	}
}

func (r *rig) Write(line []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.Write(line)
}

// said wants the log to hold some words this many times.
func (r *rig) said(times int, words string) {
	r.Helper()
	r.mu.Lock()
	defer r.mu.Unlock()
	if strings.Count(r.log.String(), words) != times {
		r.Errorf("want %q %d times in:\n%s", words, times, &r.log)
	}
}

func (r *rig) node() *node {
	r.config.Join = r.invite.URL()
	n, err := newNode(r.config)
	r.must(err)
	r.Cleanup(n.close)
	return n
}

// start runs the node until the test ends, and wants it not to stop before.
func (r *rig) start(n *node) {
	ended := make(chan error, 1)
	go func() { ended <- n.serve(r.Context()) }()
	r.Cleanup(func() {
		if err := <-ended; err != nil {
			r.Errorf("the peer stopped: %v", err)
		}
		time.Sleep(time.Second) // for the server to see it go
	})
}
