package control

import (
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strings"
)

// errLogin is a proxy's refusal of a user name and password, or of their lack.
var errLogin = fmt.Errorf("%w: it wants a user name and password", errProxy)

// proxy is the way to one server. Without an address, that way is direct.
type proxy struct {
	// origin is the flag or variable that names it.
	origin  string
	address string
	secure  bool
	// logins holds each USER:PASSWORD that is still worth a try.
	logins []string
}

func (p proxy) used() bool { return p.address != "" }

func (p proxy) firstHop(server string) string {
	if p.used() {
		return p.address
	}
	return server
}

// unreachable explains a first hop that did not answer.
func (p proxy) unreachable(err error) error {
	if errors.Is(err, context.Canceled) {
		return err
	}
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Err != nil {
		err = op.Err // without the address, which the caller gives
	}
	if p.used() {
		return fmt.Errorf("%w (%s: %w): check its address in %s, or list the server in NO_PROXY", errProxy, p.address, err, p.origin)
	}
	return fmt.Errorf("%w (%w): check that the server runs and that no firewall blocks the port", errUnreachable, err)
}

// open turns a connection to the first hop into one to the server.
func (p proxy) open(conn net.Conn, server string) (net.Conn, error) {
	if !p.used() {
		return conn, nil
	}
	if p.secure {
		host, _, _ := net.SplitHostPort(p.address)
		conn = tls.Client(conn, &tls.Config{ServerName: host})
	}
	request := &http.Request{Method: http.MethodConnect, URL: &url.URL{Opaque: server}, Host: server, Header: http.Header{}}
	if len(p.logins) > 0 {
		request.Header.Set("Proxy-Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(p.logins[0])))
	}
	// Nothing follows the answer, because in TLS the client speaks first.
	response, _, err := exchange(conn, request)
	switch {
	case err != nil:
		return nil, p.unreachable(err)
	case response.StatusCode == http.StatusProxyAuthRequired:
		return nil, p.refusedLogin(response.Header.Values("Proxy-Authenticate"))
	case response.StatusCode/100 != 2:
		return nil, fmt.Errorf("%w (%s): have it allow the server's port, or run the server on port 443",
			errProxy, statusOf(response))
	}
	return conn, nil
}

func (p proxy) refusedLogin(offered []string) error {
	basic := func(scheme string) bool { return strings.Contains(strings.ToLower(scheme), "basic") }
	switch {
	case len(offered) > 0 && !slices.ContainsFunc(offered, basic):
		return fmt.Errorf("%w, by a method other than Basic, such as NTLM or Kerberos: have it let this machine through without one", errLogin)
	case len(p.logins) > 0:
		return fmt.Errorf("%w, and refuses those in %s", errLogin, p.origin)
	}
	return fmt.Errorf("%w: put them in %s, as in http://USER:PASSWORD@%s", errLogin, p.origin, p.address)
}
