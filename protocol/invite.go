package protocol

import (
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"unicode"
)

const (
	inviteScheme     = "charms://"
	maxInviteLength  = 4096
	maxInviteServers = 32
)

// errInvite is matched by every error of ParseInvite.
var errInvite = errors.New("this is not a usable invite")

// Fingerprint is the SHA-256 of a server's public key. As text it is hexadecimal.
type Fingerprint [sha256.Size]byte

// FingerprintOf depends on the key alone, so a certificate can be renewed.
func FingerprintOf(certificate *x509.Certificate) Fingerprint {
	return sha256.Sum256(certificate.RawSubjectPublicKeyInfo)
}

// String returns 64 hexadecimal digits.
func (f Fingerprint) String() string { return hex.EncodeToString(f[:]) }

// MarshalText returns what String does.
func (f Fingerprint) MarshalText() ([]byte, error) { return []byte(f.String()), nil }

// UnmarshalText reads 64 hexadecimal digits.
func (f *Fingerprint) UnmarshalText(text []byte) error {
	sum, err := hex.AppendDecode(nil, text)
	if err != nil || len(sum) != len(f) {
		return errors.New("a fingerprint has 64 hexadecimal digits")
	}
	copy(f[:], sum)
	return nil
}

// Invite is all that a new node needs to join:
//
//	charms://HOST:PORT+HOST:PORT/SECRET/FINGERPRINT
//
// The fingerprint comes last so that an invite cut short is noticed at once.
type Invite struct {
	// Servers holds host:port, with IPv6 addresses in brackets.
	Servers     []string
	Fingerprint Fingerprint
	Secret      Secret
}

// URL holds the secret. It needs no quotes in any shell, so it writes IPv6
// addresses without brackets: the last colon always starts the port.
func (i Invite) URL() string {
	servers := strings.NewReplacer("[", "", "]", "").Replace(strings.Join(i.Servers, "+"))
	return inviteScheme + servers + "/" + url.QueryEscape(string(i.Secret)) + "/" + i.Fingerprint.String()
}

// ParseInvite reads an invite as people paste it: in quotes, with spaces or
// line breaks anywhere. Its errors never repeat the secret.
func ParseInvite(text string) (Invite, error) {
	refuse := func(cause string) (Invite, error) {
		return Invite{}, fmt.Errorf("%w: %s; copy the whole line that `charms-server invite` printed", errInvite, cause)
	}
	if len(text) > maxInviteLength {
		return refuse("it is far too long")
	}
	text = strings.TrimRight(strings.Map(dropPasted, text), "/.,;")
	if text == "" {
		return refuse("it is empty")
	}
	if len(text) < len(inviteScheme) || !strings.EqualFold(text[:len(inviteScheme)], inviteScheme) {
		return refuse("it does not begin with " + inviteScheme)
	}
	// A query is left for later versions to fill.
	text, _, _ = strings.Cut(text[len(inviteScheme):], "?")
	parts := strings.Split(text, "/")
	if len(parts) > 3 {
		return refuse("something follows its end")
	}
	var invite Invite
	if len(parts) < 3 || invite.Fingerprint.UnmarshalText([]byte(parts[2])) != nil {
		return refuse("its end, the server's fingerprint, is cut short or changed")
	}
	secret, err := url.QueryUnescape(parts[1])
	if err != nil || secret == "" {
		return refuse("its secret is missing or changed")
	}
	invite.Secret = Secret(secret)
	for written := range strings.SplitSeq(parts[0], "+") {
		server, ok := parseServer(written)
		if !ok {
			return refuse(fmt.Sprintf("%.60q is not a server's address and port", written))
		}
		invite.Servers = append(invite.Servers, server)
	}
	if len(invite.Servers) > maxInviteServers {
		return refuse("it names too many servers")
	}
	return invite, nil
}

// dropPasted removes what mail programs, editors and shells add to a URL.
func dropPasted(r rune) rune {
	if unicode.In(r, unicode.White_Space, unicode.Quotation_Mark, unicode.Cf) || strings.ContainsRune("`<>", r) {
		return -1
	}
	return r
}

func parseServer(text string) (server string, ok bool) {
	colon := strings.LastIndexByte(text, ':')
	if colon < 0 {
		return "", false
	}
	host := strings.TrimSuffix(strings.TrimPrefix(text[:colon], "["), "]")
	port, err := strconv.ParseUint(text[colon+1:], 10, 16)
	if err != nil || port == 0 || !validHost(host) {
		return "", false
	}
	return net.JoinHostPort(host, strconv.FormatUint(port, 10)), true
}

func validHost(host string) bool {
	if addr, err := netip.ParseAddr(host); err == nil {
		return addr.Zone() == ""
	}
	const letters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-._"
	return host != "" && len(host) <= 253 && strings.Trim(host, letters) == ""
}
