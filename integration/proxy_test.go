package integration

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"io"
	"net"
	"net/http"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"charms/integration/internal/netns"
	"charms/internal/simnet"
)

// schoolProxy wants one of its logins. With a certificate it inspects TLS, and
// unlike Squid offers the server whatever ALPN names the client has offered.
type schoolProxy struct {
	*netns.Namespace
	logins []string
	shown  *tls.Certificate
	trusts *x509.CertPool
}

func (p schoolProxy) serve(t *testing.T, addr string) {
	listener, err := p.ListenTCP(netip.MustParseAddrPort(addr))
	if err != nil {
		t.Fatal(err)
	}
	server := &http.Server{Handler: p}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { _ = server.Close() })
}

func (p schoolProxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	login, _ := base64.StdEncoding.DecodeString(strings.TrimPrefix(r.Header.Get("Proxy-Authorization"), "Basic "))
	if !slices.Contains(p.logins, string(login)) {
		w.WriteHeader(http.StatusProxyAuthRequired)
		return
	}
	far, err := p.DialTCP(r.Context(), r.Host)
	if err != nil {
		w.WriteHeader(http.StatusBadGateway)
		return
	}
	defer far.Close()
	near, _, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return
	}
	defer near.Close()
	_, _ = io.WriteString(near, "HTTP/1.1 200 Connected\r\n\r\n") // the copies see a failure too
	if p.shown != nil {
		host, _, _ := net.SplitHostPort(r.Host)
		inner := tls.Server(near, &tls.Config{GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			onward := tls.Client(far, &tls.Config{ServerName: host, RootCAs: p.trusts, NextProtos: hello.SupportedProtos})
			far = onward
			return p.shown, onward.HandshakeContext(hello.Context())
		}})
		if inner.Handshake() != nil {
			return
		}
		near = inner
	}
	go func() { _, _ = io.Copy(far, near); _ = far.Close() }()
	_, _ = io.Copy(near, far)
}

// behindProxy adds a site whose router forwards nothing.
func behindProxy(internet *netns.Internet) *netns.Site {
	room := internet.Site("room", netns.SiteConfig{NAT: simnet.UDPBlocked})
	room.Unplug(true)
	return room
}

// hostWith starts a host with some variables, and returns what it has said and its status once it has said the words.
func hostWith(t *testing.T, internet *netns.Internet, room *netns.Site, variables []string, words string, flags ...string) (said string, status int) {
	t.Helper()
	host := room.Start("env", slices.Concat([]string{"NO_PROXY=", "no_proxy="}, variables,
		[]string{netns.Program(t, "charms-peer"), "host", "--log-level", "debug", "--state", filepath.Join(internet.Dir, "room")}, flags)...)
	internet.Until(time.Minute, "word of "+words, func() bool { return strings.Contains(host.Output(), words) })
	status = host.Stop(syscall.SIGTERM)
	return host.Output(), status
}

func TestTheProxyVariableAsPeopleTypeIt(t *testing.T) {
	t.Parallel()
	internet := netns.New(t)
	invite, room := internet.Overlay(netns.SiteConfig{}, "", "--no-last-resort").Invite("host"), behindProxy(internet)
	logins := []string{`SCHOOL\pupil:s3cret`, "ann:s3c%ret", "ann:s3c%41ret", "ann:s3c#ret", "ann@school.org:s3c@/ret?"}
	schoolProxy{Namespace: room.Router, logins: logins}.serve(t, squidAddr)

	outcomes := map[string]string{
		"http://ann:s3c%23ret@" + squidAddr:   "joined",
		"http://ann:s3c#wrong@" + squidAddr:   "refuses those in HTTPS_PROXY",
		"http://ann:s3c#ret":                  "HTTPS_PROXY is not a proxy's address",
		"socks5://ann:s3c#ret@" + squidAddr:   "HTTPS_PROXY is not a proxy's address",
		"http://ann:s3c#ret@192.168.1.1:3129": "check its address in HTTPS_PROXY",
	}
	for _, login := range logins {
		outcomes[login+"@"+squidAddr] = "joined"
	}
	for typed, words := range outcomes {
		if said, _ := hostWith(t, internet, room, []string{"HTTPS_PROXY=" + typed}, words, "--join", invite); strings.Contains(said, "s3c") {
			t.Errorf("%s: part of the password is in:\n%s", typed, said)
		}
	}
}

func TestReachThroughAFilterThatPassesTheALPNMarkOn(t *testing.T) {
	t.Parallel()
	internet, files := netns.New(t), newCertificates(t)
	own := files.path("server.pem")
	invite, room := internet.Overlay(netns.SiteConfig{}, "", "--no-last-resort", "--tls-cert", own, "--tls-key", own).Invite("host"), behindProxy(internet)
	authority, err := tls.LoadX509KeyPair(files.path("authority.pem"), files.path("authority.pem"))
	files.must(err)
	shown, err := tls.LoadX509KeyPair(own, own)
	files.must(err)
	proxy := schoolProxy{Namespace: room.Router, logins: []string{""}, shown: &shown, trusts: x509.NewCertPool()}
	proxy.trusts.AddCert(authority.Leaf)
	proxy.serve(t, squidAddr)

	variables := []string{"HTTPS_PROXY=" + squidAddr, "SSL_CERT_FILE=" + files.path("authority.pem")}
	if _, status := hostWith(t, internet, room, variables, "keeps trying", "--join", invite); status != 0 {
		t.Errorf("without --system-roots, the peer gave up with status %d", status)
	}
	hostWith(t, internet, room, variables, "joined", "--join", invite, "--system-roots")
}
