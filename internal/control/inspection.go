package control

import (
	"crypto/ecdsa"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"regexp"

	"charms/protocol"
)

// This file tells the server from something that ends TLS in its place, such
// as a school's filter, so that neither is blamed for what the other did.

var (
	// errOtherServer is a key that no filter made: the invite is for another server.
	errOtherServer = fmt.Errorf("%w: ask for a new invite or, if this network inspects TLS, try --system-roots", ErrFingerprint)
	errNoUpgrade   = errors.New("a proxy that inspects TLS drops the WebSocket upgrade on the way to the server")
	errNotPassed   = errors.New("a proxy that inspects TLS does not pass the request on to the server")

	squidError = regexp.MustCompile(`^ERR_[A-Z_]{1,40}`)
)

// verify accepts the key in the invite or, with SystemRoots, a certificate for
// host that the system trusts. It reports which.
func (o Options) verify(host string, chain []*x509.Certificate, proxied bool) (pinned bool, err error) {
	if len(chain) == 0 {
		return false, ErrFingerprint
	}
	leaf := chain[0]
	if protocol.FingerprintOf(leaf) == o.Fingerprint {
		return true, nil
	}
	if o.SystemRoots {
		intermediates := x509.NewCertPool()
		for _, certificate := range chain[1:] {
			intermediates.AddCert(certificate)
		}
		if _, err = leaf.Verify(x509.VerifyOptions{DNSName: host, Roots: o.roots, Intermediates: intermediates}); err == nil {
			return false, nil
		}
	}
	switch {
	case !proxied && madeByNewKey(leaf):
		return false, errOtherServer
	case o.SystemRoots:
		return false, fmt.Errorf("%w, and this system does not trust the certificate, which %.60q issued (%w): if this network inspects TLS, "+
			"install its authority here and give the server --tls-cert, or have it exempt the server", ErrFingerprint, leaf.Issuer.CommonName, err)
	}
	return false, fmt.Errorf("%w, and %.60q issued the certificate: if this network inspects TLS, have it exempt the server or give --system-roots; "+
		"if not, ask for a new invite", ErrFingerprint, leaf.Issuer.CommonName)
}

func madeByNewKey(c *x509.Certificate) bool {
	_, elliptic := c.PublicKey.(*ecdsa.PublicKey)
	return elliptic && c.Subject.CommonName == keyName && c.Issuer.CommonName == keyName
}

// refusal explains an answer other than the upgrade. Unless pinned, it may be a proxy's.
func refusal(response *http.Response, pinned bool) error {
	status, squid := response.StatusCode, squidError.FindString(response.Header.Get("X-Squid-Error"))
	switch {
	case pinned && status == http.StatusServiceUnavailable:
		return ErrStandby
	case pinned:
		return fmt.Errorf("%w (%s)", ErrRefused, statusOf(response))
	case status == http.StatusUpgradeRequired:
		return fmt.Errorf(`%w: have it allow WebSocket, or exempt the server. In Squid 5 or later, add the line `+
			`"http_upgrade_request_protocols websocket allow all" to squid.conf`, errNoUpgrade)
	case squid == "ERR_SECURE_CONNECT_FAIL":
		return fmt.Errorf(`%w, whose certificate it does not trust (%s): give the server --tls-cert, `+
			`or exempt it with "ssl_bump splice" in squid.conf`, errNotPassed, squid)
	case squid != "":
		return fmt.Errorf("%w (%s, %s): check that the server runs, and that squid.conf allows it", errNotPassed, statusOf(response), squid)
	case status == http.StatusServiceUnavailable:
		return fmt.Errorf("%w, or a proxy that inspects TLS cannot reach it", ErrStandby)
	}
	return fmt.Errorf("%w, or a proxy that inspects TLS did (%s): have that allow WebSocket, or exempt the server", ErrRefused, statusOf(response))
}
