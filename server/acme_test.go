package server

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"charms/internal/control"
	"charms/internal/netio"
	"charms/internal/testenv"
	"charms/protocol"
)

const certifiedName = "lectures.charms.test"

func freeTCPPort(t *testing.T) uint16 { return testenv.FreeAddr(t, "tcp").Port() }

func retryUntil(t *testing.T, what string, try func() error) {
	t.Helper()
	for giveUp := time.Now().Add(time.Minute); ; time.Sleep(50 * time.Millisecond) {
		err := try()
		if err == nil {
			return
		}
		if time.Now().After(giveUp) {
			t.Fatalf("%s: %v", what, err)
		}
	}
}

// startPebble runs Let's Encrypt's test authority on loopback, with a DNS server that leads every name there.
// Its certificates last nine seconds. It returns the roots that a browser would have.
func startPebble(t *testing.T, httpPort, tlsPort uint16) (ACME, *x509.CertPool) {
	pebble, resolver := testenv.Program(t, "pebble"), testenv.Program(t, "pebble-challtestsrv")
	key, err := control.NewKey()
	keyFile, configFile := filepath.Join(t.TempDir(), "key.pem"), filepath.Join(t.TempDir(), "pebble.json")
	local := func() string { return fmt.Sprint("127.0.0.1:", freeTCPPort(t)) }
	directory, management, dns := local(), local(), local()
	config := fmt.Sprintf(`{"pebble": {"listenAddress": %q, "managementListenAddress": %q, "certificate": %q, "privateKey": %[3]q,
		"httpPort": %d, "tlsPort": %d, "certificateValidityPeriod": 9}}`, directory, management, keyFile, httpPort, tlsPort)
	if err != nil || os.WriteFile(keyFile, key, 0o600) != nil || os.WriteFile(configFile, []byte(config), 0o600) != nil {
		t.Fatal("cannot set pebble up", err)
	}
	for _, cmd := range []*exec.Cmd{
		exec.CommandContext(t.Context(), resolver, "-dns01", dns, "-management", local(), "-defaultIPv6", "", "-http01", "", "-https01", "", "-tlsalpn01", ""),
		exec.CommandContext(t.Context(), pebble, "-config", configFile, "-dnsserver", dns),
	} {
		cmd.Env = []string{"PEBBLE_VA_NOSLEEP=1", "PEBBLE_WFE_NONCEREJECT=0"}
		if err := cmd.Start(); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = cmd.Wait() })
	}
	own, roots := x509.NewCertPool(), x509.NewCertPool()
	own.AppendCertsFromPEM(key)
	client := http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: own}, DisableKeepAlives: true}}
	retryUntil(t, "pebble's root", func() error {
		for _, url := range []string{"https://" + directory + "/dir", "https://" + management + "/roots/0"} {
			response, err := client.Get(url)
			if err != nil {
				return err
			}
			text, _ := io.ReadAll(response.Body)
			_ = response.Body.Close()
			roots.AppendCertsFromPEM(text)
		}
		return nil
	})
	return ACME{Directory: "https://" + directory + "/dir", RootsFile: keyFile, Email: "admin@charms.test"}, roots
}

func TestCertificateComesByACMEAndIsRenewed(t *testing.T) {
	if testing.Short() {
		t.Skip("it waits for a certificate to grow old")
	}
	t.Parallel()
	for _, open := range []string{"port 80", "port 443"} {
		t.Run(open, func(t *testing.T) {
			t.Parallel()
			tlsPort, plainPort := freeTCPPort(t), freeTCPPort(t)
			asked := [2]uint16{plainPort, freeTCPPort(t)}
			if open == "port 443" {
				asked = [2]uint16{freeTCPPort(t), tlsPort}
			}
			acme, roots := startPebble(t, asked[0], asked[1])
			acme.HTTPPort = plainPort
			ready, stopped := make(chan Info, 1), make(chan error, 1)
			ctx, stop := context.WithCancel(t.Context())
			go func() {
				stopped <- Run(ctx, Config{
					Data: t.TempDir(), Bind: loopback, Port: tlsPort, AnyPorts: true, Names: []string{certifiedName}, ACME: acme,
					Ready: func(info Info) { ready <- info }, Log: slog.New(slog.NewTextHandler(t.Output(), nil)),
				})
				close(ready)
			}()
			defer func() {
				stop()
				if err := <-stopped; err != nil {
					t.Errorf("the server ended with %v", err)
				}
			}()
			info, started := <-ready
			if !started {
				t.Fatal("the server did not start")
			}

			serials := map[string]bool{}
			retryUntil(t, "two certificates that a browser trusts", func() error {
				conn, err := tls.Dial("tcp", info.Addr.String(), &tls.Config{ServerName: certifiedName, RootCAs: roots})
				if err != nil {
					return err
				}
				defer conn.Close()
				if serials[conn.ConnectionState().PeerCertificates[0].SerialNumber.String()] = true; len(serials) < 2 {
					return fmt.Errorf("only %v", serials)
				}
				return nil
			})

			url, _ := info.Invite(protocol.RoleHost)
			invite, _ := protocol.ParseInvite(url)
			conn, err := control.Dial(ctx, control.Options{Network: netio.System(), Servers: []string{info.Addr.String()}, Fingerprint: invite.Fingerprint})
			if err != nil {
				t.Fatalf("a peer's pinned invite no longer works: %v", err)
			}
			conn.CloseNow()
		})
	}
}

func TestACMEIsRefusedWithItsCause(t *testing.T) {
	const authority = "https://127.0.0.1:1/dir"
	for cause, config := range map[string]Config{
		"--public-name":     {ACME: ACME{Directory: authority}, Names: []string{"127.0.0.1:443"}},
		"not an https://":   {ACME: ACME{Directory: "127.0.0.1"}, Names: []string{certifiedName}},
		"read --acme-roots": {ACME: ACME{Directory: authority, RootsFile: "nowhere.pem"}, Names: []string{certifiedName}},
	} {
		config.Data, config.Bind, config.AnyPorts = t.TempDir(), netip.MustParseAddr("127.0.0.1"), true
		if err := Run(t.Context(), config); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}
