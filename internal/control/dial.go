package control

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"charms/internal/netio"
	"charms/protocol"
)

const (
	// stagger is the head start of each address over the next, as in RFC 8305.
	stagger = 250 * time.Millisecond
	// A step of dialling is given firstPatience, which doubles with each failure.
	firstPatience, mostPatience = 10 * time.Second, 40 * time.Second
	// longestConnect bounds TCP's own step. Its tries are 16 s apart from then
	// on, and a new connection finds a server that has come back sooner.
	longestConnect = 15 * time.Second
	// lossyRoundTrips is what an exchange may take when TCP must send part of it twice over.
	lossyRoundTrips = 6

	bearer = "Bearer "
)

// The causes of a failed Dial. Where addresses fail differently, the error matches each cause.
var (
	ErrFingerprint = errors.New("the server's key does not match the fingerprint in the invite")
	ErrStandby     = errors.New("the server is on standby or busy")
	ErrRefused     = errors.New("the server refused the connection")
	errProxy       = errors.New("the proxy did not connect")
	errUnreachable = errors.New("no connection")
)

// Options says how to reach the server.
type Options struct {
	Network netio.Network
	// Servers holds host:port.
	Servers     []string
	Fingerprint protocol.Fingerprint
	// SystemRoots also accepts a certificate for the host name that the system trusts.
	SystemRoots bool
	// Proxy stands in for HTTPS_PROXY, or is "off".
	Proxy string
	// Failures counts the tries in a row that have failed. A slow path gets more time with each.
	Failures int

	// roots stands in for the system's in tests.
	roots *x509.CertPool
}

func (o Options) patience() time.Duration {
	return min(firstPatience<<min(o.Failures, 8), mostPatience)
}

// Dial connects to the first of the servers that answers and leads. It gives up
// on an address that is silent, and ctx bounds only the dialling.
func Dial(ctx context.Context, options Options) (*Conn, error) {
	s, server, err := options.race(ctx, ControlPath, nil)
	if err != nil {
		return nil, err
	}
	return newConn(s, server, peerInbox, protocol.MaxSize), nil
}

// DialTunnel opens the tunnel of the node that cookie names, as Dial connects.
func DialTunnel(ctx context.Context, options Options, cookie protocol.Secret) (*Tunnel, error) {
	s, _, err := options.race(ctx, TunnelPath, http.Header{"Authorization": {bearer + string(cookie)}})
	if err != nil {
		return nil, err
	}
	return newTunnel(s), nil
}

type attempt struct {
	server string
	socket *socket
	err    error
}

// race starts an attempt on each server in turn, without waiting long for the
// one before, and keeps the first that succeeds.
func (o Options) race(ctx context.Context, path string, header http.Header) (*socket, string, error) {
	waiting := inDialOrder(o.Servers)
	if len(waiting) == 0 {
		return nil, "", errors.New("no server is known: join with an invite first")
	}
	racing, cancel := context.WithCancel(ctx)
	results, running := make(chan attempt), 0
	defer func() {
		cancel()
		for range running {
			if late := <-results; late.err == nil {
				late.socket.CloseNow()
				_ = late.socket.ws.CloseNow()
			}
		}
	}()

	var failures dialError
	for len(waiting) > 0 || running > 0 {
		var next <-chan time.Time
		if len(waiting) > 0 {
			go func(server string) {
				s, err := o.connect(racing, server, path, header)
				results <- attempt{server, s, err}
			}(waiting[0])
			waiting, next = waiting[1:], time.After(stagger)
			running++
		}
		select {
		case <-next:
		case result := <-results:
			running--
			if result.err == nil {
				return result.socket, result.server, nil
			}
			failures = append(failures, result)
		}
	}
	return nil, "", failures
}

// inDialOrder drops repeats and puts IPv6 addresses first.
func inDialOrder(servers []string) []string {
	var ordered []string
	for _, server := range servers {
		if !slices.Contains(ordered, server) {
			ordered = append(ordered, server)
		}
	}
	rank := func(server string) int {
		if addr, err := netip.ParseAddrPort(server); err == nil && addr.Addr().Is6() {
			return 0
		}
		return 1
	}
	slices.SortStableFunc(ordered, func(a, b string) int { return cmp.Compare(rank(a), rank(b)) })
	return ordered
}

// dialError holds the failure of each address, and prints on one line.
type dialError []attempt

func (e dialError) Unwrap() []error {
	causes := make([]error, len(e))
	for i, failure := range e {
		causes[i] = failure.err
	}
	return causes
}

// all reports whether every address failed for one cause.
func (e dialError) all(cause error) bool {
	return len(e) > 0 && !slices.ContainsFunc(e, func(failure attempt) bool { return !errors.Is(failure.err, cause) })
}

func (e dialError) Error() string {
	// Advice is long, and often the same for every address.
	var causes []string
	var servers [][]string
	for _, failure := range e {
		server, cause := failure.server, failure.err.Error()
		i := slices.Index(causes, cause)
		if i < 0 {
			i, causes, servers = len(causes), append(causes, cause), append(servers, nil)
		}
		servers[i] = append(servers[i], server)
	}
	for i := range causes {
		causes[i] = strings.Join(servers[i], " or ") + ": " + causes[i]
	}
	return "cannot connect to the server at " + strings.Join(causes, "; nor at ")
}
