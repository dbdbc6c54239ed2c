package integration

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"charms/integration/internal/meter"
	"charms/integration/internal/netns"
	"charms/internal/simnet"
	"charms/internal/testenv"
	"charms/protocol"
)

const (
	// The server's site is the first that a test makes.
	firstSiteAddr, firstSiteSecondAddr = "198.19.1.2", "198.19.1.200"
	squidAddr                          = "192.168.1.1:3128"
	squidLogin                         = `SCHOOL\pupil:s3c#r%t@9`
)

// squidConf inspects TLS, and wants squidLogin, which its helper is given escaped.
const squidConf = `
http_port ` + squidAddr + ` ssl-bump tls-cert=DIR/authority.pem
sslcrtd_program /usr/lib/squid/security_file_certgen
sslcrtd_children 1
tls_outgoing_options cafile=DIR/authority.pem
acl first at_step SslBump1
ssl_bump peek first
ssl_bump bump all
auth_param basic program /bin/sh DIR/login.sh
auth_param basic casesensitive on
acl pupils proxy_auth REQUIRED
http_access allow pupils
dns_nameservers 127.0.0.1
pinger_enable off
cache_mem 0
access_log none
cache_log /dev/null
pid_filename none
netdb_filename none
visible_hostname filter
shutdown_lifetime 0 seconds
`

const squidHelper = `while read -r line; do [ "$line" = 'SCHOOL%5Cpupil s3c%23r%25t@9' ] && echo OK || echo ERR; done`

// filter is the files of a school's Squid, in a folder that its own user can read.
type filter struct {
	*testing.T
	program, dir string
}

func newFilter(t *testing.T) filter {
	program := testenv.Program(t, "squid")
	if version, _ := exec.Command(program, "-v").Output(); !strings.Contains(string(version), "--with-openssl") {
		testenv.Missing(t, "Squid with OpenSSL")
	}
	f := newCertificates(t)
	f.program = program
	f.write("login.sh", squidHelper)
	return f
}

// newCertificates makes only a filter's authority.pem, and the server.pem that it has issued.
func newCertificates(t *testing.T) filter {
	dir, err := os.MkdirTemp("", "charms-squid-")
	f := filter{T: t, dir: dir}
	f.must(err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	f.must(os.Chmod(dir, 0o755))

	authority := &x509.Certificate{Subject: pkix.Name{CommonName: "School filter"}, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}
	key := f.issue("authority.pem", authority, authority, nil)
	f.issue("server.pem", &x509.Certificate{
		DNSNames:    []string{firstSiteAddr, firstSiteSecondAddr}, // where Squid looks
		IPAddresses: []net.IP{net.ParseIP(firstSiteAddr), net.ParseIP(firstSiteSecondAddr)},
		Subject:     pkix.Name{CommonName: firstSiteAddr},
	}, authority, key)
	return f
}

func (f filter) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f filter) path(name string) string { return filepath.Join(f.dir, name) }

func (f filter) write(name, text string) { f.must(os.WriteFile(f.path(name), []byte(text), 0o644)) }

// issue writes a certificate and its key, which signs it too unless signer is given.
func (f filter) issue(name string, template, parent *x509.Certificate, signer *ecdsa.PrivateKey) *ecdsa.PrivateKey {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	f.must(err)
	if signer == nil {
		signer = key
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-time.Hour), time.Now().Add(24*time.Hour)
	certificate, err := x509.CreateCertificate(rand.Reader, template, parent, key.Public(), signer)
	f.must(err)
	private, err := x509.MarshalPKCS8PrivateKey(key)
	f.must(err)
	f.write(name, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate}))+
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})))
	return key
}

// start runs Squid on a router, and returns a function that stops it.
func (f filter) start(internet *netns.Internet, router *netns.Namespace, more string) (stop func()) {
	f.write("squid.conf", strings.ReplaceAll(squidConf, "DIR", f.dir)+more+"\n")
	// Its name keeps its shared memory apart from any other Squid's.
	squid := router.Start(f.program, "-N", "-d", "1", "-n", fmt.Sprint("charms", os.Getpid()), "-f", f.path("squid.conf"))
	stop = func() { squid.Stop(os.Interrupt) }
	f.Cleanup(stop)
	internet.Until(time.Minute, "Squid", func() bool { return strings.Contains(squid.Output(), "Accepting SSL bumped") })
	return stop
}

func TestReachThroughSquidThatInspectsTLS(t *testing.T) {
	t.Parallel()
	f, internet, source := newFilter(t), netns.New(t), meter.Source{Rate: reachRate, Audio: true}
	overlay := internet.Overlay(netns.SiteConfig{}, source.SDP(netns.Group), "--tls-cert", f.path("server.pem"), "--tls-key", f.path("server.pem"))
	rig := reachRig{Internet: internet, Overlay: overlay, t: t}
	internet.Broadcast(source)
	rig.dish(netns.SiteConfig{NAT: simnet.PortRestricted})
	room := rig.site("room", netns.SiteConfig{NAT: simnet.UDPBlocked})
	room.Unplug(true) // the router forwards nothing, but runs the proxy
	stopSquid := f.start(internet, room.Router, "")

	f.write("peer.toml", fmt.Sprintf("join = %q\nproxy = '%s@%s'\n", rig.Invite("host"), squidLogin, squidAddr))
	var started []*netns.Process
	start := func(state string, command ...string) *netns.Process {
		environment := []string{"NO_PROXY=", "no_proxy=", "SSL_CERT_FILE=" + f.path("authority.pem"), netns.Program(t, "charms-peer")}
		p := room.Start("env", append(append(environment, command...), "--config", f.path("peer.toml"), "--name", state, "--state", f.path(state))...)
		started = append(started, p)
		return p
	}
	says := func(p *netns.Process, words string) {
		t.Helper()
		rig.Until(time.Minute, "word of "+words, func() bool { return strings.Contains(p.Output(), words) })
	}
	const cure = "http_upgrade_request_protocols websocket allow all"
	sink := meter.Listen(t, room.Machine, netns.Out)
	host := start("room", "host", "--system-roots", "--stream", netns.Stream, "--out", "rtp://"+netns.Out.String())
	distrustful := start("other", "host")
	says(host, cure)
	says(distrustful, "School filter")
	says(start("check", "netcheck", "--system-roots"), cure)
	says(start("room", "netcheck"), "http_upgrade_request_protocols")

	stopSquid()
	f.start(internet, room.Router, cure)
	rig.awaitPath("room", protocol.PathTunnel, true)
	rig.plays(sink)
	says(start("room", "netcheck"), "inspected on the way")
	if status := distrustful.Stop(syscall.SIGTERM); status != 0 {
		t.Errorf("the peer without --system-roots gave up, with status %d", status)
	}
	for _, p := range started {
		if output := p.Output(); strings.Contains(output, "s3c") || strings.Contains(output, "r%t") {
			t.Errorf("part of the password is in:\n%s", output)
		}
	}
}
