package control

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"slices"
	"time"
)

// pinnedMark is offered by peers as an ALPN name, and never chosen. It asks a
// server that also has an ordinary certificate for the key in the invite.
const pinnedMark = "charms-pinned"

// keyName is the subject and the issuer of what NewKey makes.
const keyName = "CHARMS server"

// NewKey makes a server's key and self-signed certificate, as one PEM file.
func NewKey() ([]byte, error) {
	// P-256 signs quickly, and browsers accept it for the portal.
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: keyName},
		// Peers trust the key, whatever their clocks say. The end is RFC 5280's "never".
		NotBefore:   time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC),
		NotAfter:    time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		DNSNames:    []string{"localhost"},
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback},
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	return append(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}),
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})...), nil
}

// LoadKey reads what NewKey made. The result's Leaf is set, for protocol.FingerprintOf.
func LoadKey(pemData []byte) (tls.Certificate, error) {
	certificate, err := tls.X509KeyPair(pemData, pemData)
	if err != nil {
		return tls.Certificate{}, fmt.Errorf("the server's key is damaged (%w): restore it from a backup", err)
	}
	return certificate, nil
}

// ServerTLS shows peers the pinned key. Browsers and inspecting proxies get the
// ordinary certificate, unless that is nil. It offers no HTTP/2, on which a
// connection cannot be taken over.
func ServerTLS(pinned tls.Certificate, ordinary *tls.Certificate) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS12,
		NextProtos: []string{"http/1.1"},
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			if ordinary == nil || slices.Contains(hello.SupportedProtos, pinnedMark) {
				return &pinned, nil
			}
			return ordinary, nil
		},
	}
}
