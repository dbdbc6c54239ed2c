package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"slices"
	"strings"

	"charms/internal/control"
	"charms/server/internal/certify"
)

// The ports on which an authority checks a name.
const httpPort, httpsPort = 80, 443

// ACME has the server get a certificate for its Names from an authority, and
// renew it. That accepts the authority's terms. Peers go on trusting the server's own key.
type ACME struct {
	// Directory is the authority's URL. Without it no authority is contacted.
	Directory string
	// Email is where the authority may send notices.
	Email string
	// RootsFile holds the PEM roots of a private authority's own HTTPS; by default the system's are used.
	RootsFile string
	// HTTPPort is where the internet's port 80 arrives; 80 by default.
	HTTPPort uint16
}

// certifiedNames returns the host names among the server's Names.
func certifiedNames(servers []string) (names []string) {
	for _, server := range servers {
		name, _, _ := net.SplitHostPort(withPort(server, httpsPort))
		name = strings.ToLower(strings.TrimSuffix(name, "."))
		if _, err := netip.ParseAddr(name); err != nil && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}

// openACME has the TLS port show the authority's certificate once there is one.
// It returns the work of getting that, which does nothing unless the admin has asked for it.
func (s *server) openACME(ctx context.Context) (work func(context.Context), err error) {
	c, names := s.config.ACME, certifiedNames(s.config.Names)
	directory, err := url.Parse(c.Directory)
	switch {
	case c.Directory == "":
		return func(context.Context) {}, nil
	case err != nil || directory.Scheme != "https":
		return nil, fmt.Errorf("--acme-directory %.80q is not an https:// URL", c.Directory)
	case len(names) == 0:
		return nil, errors.New("--acme needs the name to get a certificate for: give --public-name, such as charms.example.org")
	case s.config.CertFile != "":
		return nil, errors.New("--acme gets a certificate, and --tls-cert gives one: leave one of them out")
	}
	client, err := s.acmeClient()
	if err != nil {
		return nil, err
	}
	challenges := []string{certify.ByHTTP, certify.ByTLS}
	if s.config.Port == httpsPort {
		slices.Reverse(challenges)
	}
	keeper := certify.New(ctx, certify.Config{
		Directory: c.Directory, Client: client, Email: c.Email, Names: names, Challenges: challenges,
		Store: s.store, Leading: s.hub.Leading, Log: s.log,
	})
	s.showACME(keeper)
	return func(ctx context.Context) {
		defer client.CloseIdleConnections()
		answered := make(chan struct{})
		port := cmp.Or(c.HTTPPort, httpPort)
		if listener, err := s.config.Network.ListenTCP(netip.AddrPortFrom(s.addresses.bind, port)); err != nil {
			s.log.Warn("the authority can check this server's name only on port 443", "port", port, "cause", err)
			close(answered)
		} else {
			go func() {
				defer close(answered)
				_ = serveHTTP(ctx, listener, keeper, s.log) // an order that then fails says so
			}()
		}
		keeper.Run(ctx)
		<-answered
	}, nil
}

// showACME keeps the pinned key for peers, and for browsers until there is a certificate.
func (s *server) showACME(keeper *certify.Keeper) {
	pinned, _ := s.tls.GetCertificate(&tls.ClientHelloInfo{}) // which is all that it has so far
	s.tls.GetCertificate = func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		return control.ServerTLS(*pinned, keeper.Certificate()).GetCertificate(hello)
	}
	s.tls.GetConfigForClient = func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		if certify.IsChallenge(hello) {
			return keeper.AnswerTLS(hello)
		}
		return nil, nil
	}
}

func (s *server) acmeClient() (*http.Client, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12}
	if file := s.config.ACME.RootsFile; file != "" {
		roots, err := os.ReadFile(file)
		if err != nil {
			return nil, fmt.Errorf("cannot read --acme-roots: %w", err)
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(roots) {
			return nil, fmt.Errorf("--acme-roots %s holds no certificate: it must be a PEM file", file)
		}
	}
	dial := func(ctx context.Context, _, address string) (net.Conn, error) {
		return s.config.Network.DialTCP(ctx, address)
	}
	return &http.Client{Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, DialContext: dial, TLSClientConfig: config}}, nil
}
