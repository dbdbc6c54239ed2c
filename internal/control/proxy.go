package control

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"

	"golang.org/x/net/http/httpproxy"
)

// proxy is the way to one server. Without a URL, that way is direct.
type proxy struct{ url *url.URL }

var proxyPorts = map[string]string{"http": "80", "https": "443"}

// proxyFor reads HTTPS_PROXY and NO_PROXY anew. Loopback is always direct.
func proxyFor(server string) (proxy, error) {
	found, err := httpproxy.FromEnvironment().ProxyFunc()(&url.URL{Scheme: "https", Host: server})
	if err != nil || found != nil && proxyPorts[found.Scheme] == "" {
		// The value is not repeated, since it may hold a password.
		return proxy{}, fmt.Errorf("%w: write it as http://HOST:PORT or http://USER:PASSWORD@HOST:PORT", errProxy)
	}
	return proxy{found}, nil
}

func (p proxy) firstHop(server string) string {
	if p.url == nil {
		return server
	}
	return net.JoinHostPort(p.url.Hostname(), cmp.Or(p.url.Port(), proxyPorts[p.url.Scheme]))
}

// unreachable explains a first hop that did not answer.
func (p proxy) unreachable(err error) error {
	if errors.Is(err, context.Canceled) {
		return err
	}
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Err != nil {
		err = op.Err // without the address, which the caller gives
	}
	if p.url != nil {
		return fmt.Errorf("%w (%s: %w): check its address, or list the server in NO_PROXY", errProxy, p.url.Host, err)
	}
	return fmt.Errorf("%w (%w): check that the server runs and that no firewall blocks the port", errUnreachable, err)
}

// open turns a connection to the first hop into one to the server.
func (p proxy) open(conn net.Conn, server string) (net.Conn, error) {
	if p.url == nil {
		return conn, nil
	}
	if p.url.Scheme == "https" {
		conn = tls.Client(conn, &tls.Config{ServerName: p.url.Hostname()})
	}
	request := &http.Request{Method: http.MethodConnect, URL: &url.URL{Opaque: server}, Host: server, Header: http.Header{}}
	if user := p.url.User; user != nil {
		password, _ := user.Password()
		request.Header.Set("Proxy-Authorization",
			"Basic "+base64.StdEncoding.EncodeToString([]byte(user.Username()+":"+password)))
	}
	// Nothing follows the answer, because in TLS the client speaks first.
	response, _, err := exchange(conn, request)
	switch {
	case err != nil:
		return nil, p.unreachable(err)
	case response.StatusCode == http.StatusProxyAuthRequired:
		return nil, fmt.Errorf("%w: it wants a user name and password, as in http://USER:PASSWORD@%s", errProxy, p.url.Host)
	case response.StatusCode/100 != 2:
		return nil, fmt.Errorf("%w (%s): have it allow the server's port, or run the server on port 443",
			errProxy, statusOf(response))
	}
	return conn, nil
}
