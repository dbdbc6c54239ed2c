package server_test

import (
	"context"
	"crypto/tls"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/control"
	"charms/internal/netio"
	"charms/internal/simnet"
	"charms/protocol"
	"charms/server"
)

const lecture protocol.StreamName = "lecture"

var video = protocol.Media{Tracks: []protocol.Track{{Kind: "video", Formats: []protocol.Format{{PayloadType: 96, Encoding: "H264", ClockRate: 90000}}}}}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// running is a server under test.
type running struct {
	server.Info
	stop func()
}

func start(t *testing.T, config server.Config) running {
	t.Helper()
	ctx, cancel := context.WithCancel(t.Context())
	ready, done := make(chan server.Info, 1), make(chan struct{})
	config.Log, config.Ready = slog.New(slog.DiscardHandler), func(info server.Info) { ready <- info }
	go func() {
		defer close(done)
		if err := server.Run(ctx, config); err != nil {
			t.Error(err)
		}
	}()
	stop := func() { cancel(); <-done }
	t.Cleanup(stop)
	select {
	case info := <-ready:
		return running{info, stop}
	case <-done:
		t.FailNow()
		return running{}
	}
}

func (r running) invite(role protocol.NodeRole) protocol.Invite {
	return must(protocol.ParseInvite(must(r.Invite(role))))
}

// rig is a server on a simulated internet, in virtual time.
type rig struct {
	running
	t        *testing.T
	internet *simnet.Internet
	machine  *simnet.Machine
	config   server.Config
}

func withRig(t *testing.T, test func(t *testing.T, r *rig)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, internet: simnet.New(1)}
		r.machine = r.internet.Machine(simnet.SiteConfig{})
		r.config = server.Config{Data: t.TempDir(), Network: r.machine}
		r.running = start(t, r.config)
		test(t, r)
	})
}

func (r *rig) site() *simnet.Machine {
	return r.internet.Machine(simnet.SiteConfig{NAT: simnet.PortRestricted, Link: simnet.Link{Delay: 10 * time.Millisecond}})
}

func (r *rig) join(role protocol.NodeRole, name string) *client {
	return join(r.t, r.site(), r.invite(role), name)
}

// request makes a request on the TLS port, or with an http:// URL on the plain one.
func (r *rig) request(from netio.Network, method, url string, token protocol.Secret) (status int, body string) {
	return r.requestWith(from, method, url, token, func(*http.Request) {})
}

func (r *rig) requestWith(from netio.Network, method, url string, token protocol.Secret, change func(*http.Request)) (status int, body string) {
	if strings.HasPrefix(url, "/") {
		url = "https://" + r.Servers[0] + url
	}
	transport := &http.Transport{
		DialContext:     func(ctx context.Context, _, address string) (net.Conn, error) { return from.DialTCP(ctx, address) },
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, DisableKeepAlives: true,
	}
	request := must(http.NewRequest(method, url, nil))
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+string(token))
	}
	change(request)
	response := must(transport.RoundTrip(request))
	defer response.Body.Close()
	return response.StatusCode, string(must(io.ReadAll(response.Body)))
}

// client is a peer's control connection, driven by hand.
type client struct {
	*control.Conn
	t       *testing.T
	options control.Options
	hello   protocol.Hello
	welcome *protocol.Welcome
}

func optionsOf(network netio.Network, invite protocol.Invite) control.Options {
	return control.Options{Network: network, Servers: invite.Servers, Fingerprint: invite.Fingerprint}
}

func dial(t *testing.T, options control.Options) *client {
	t.Helper()
	conn, err := control.Dial(t.Context(), options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(conn.CloseNow)
	return &client{Conn: conn, t: t, options: options}
}

func join(t *testing.T, network netio.Network, invite protocol.Invite, name string) *client {
	t.Helper()
	return greet(t, optionsOf(network, invite), protocol.Hello{Secret: invite.Secret, Name: name})
}

func greet(t *testing.T, options control.Options, hello protocol.Hello) *client {
	t.Helper()
	c := dial(t, options)
	c.Send(&hello)
	if c.hello, c.welcome = hello, await[*protocol.Welcome](c); c.welcome.Cookie != "" {
		c.hello.Cookie = c.welcome.Cookie
	}
	return c
}

func (c *client) again() *client { return greet(c.t, c.options, c.hello) }

// await returns the next message of a type, and fails on an Error that is not awaited.
func await[M protocol.Body](c *client) M {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(c.t.Context(), time.Minute)
	defer cancel()
	for {
		body, err := c.Receive(ctx)
		if m, ok := body.(M); ok {
			return m
		}
		if _, refused := body.(*protocol.Error); refused || err != nil {
			c.t.Fatalf("waiting for %T: %v %v", *new(M), body, err)
		}
	}
}

func (c *client) expectRefusal(code protocol.ErrorCode) {
	c.t.Helper()
	if got := await[*protocol.Error](c); got.Code != code || got.Reason == "" {
		c.t.Errorf("refused with %s (%s), want %s", got.Code, got.Reason, code)
	}
}

// describe sends a Resume and the Profile of a peer that can reach any other, or none.
func (c *client) describe(udp bool, resume protocol.Resume) *client {
	c.Send(&resume)
	c.Send(&protocol.Profile{Relay: true, Uplink: 100_000_000, Reach: protocol.Reach{
		UDP: udp, Mapping: protocol.EndpointIndependent, Filtering: protocol.EndpointIndependent,
		Endpoints: []protocol.Endpoint{{Addr: netip.AddrPortFrom(c.LocalAddr().Addr(), 4000), Public: true}},
	}})
	return c
}

var (
	publishing = protocol.Resume{Offers: []protocol.Offer{{Stream: lecture, Source: true, Media: video, Rate: 2_000_000}}}
	asking     = protocol.Resume{Requests: []protocol.Request{{Stream: lecture}}}
)

// link takes the session that both have been sent through to Active, and returns the host's state.
func link(relayer, host *client) protocol.SessionState {
	session := await[*protocol.Session](host)
	if other := await[*protocol.Session](relayer); other.ID != session.ID || string(other.SendKey) != string(session.ReceiveKey) {
		host.t.Fatal("the two ends were sent different sessions")
	}
	state := protocol.SessionState{Session: session.ID, Stream: lecture, Side: protocol.SideHost, Peer: session.Peer, Role: session.Role, State: protocol.Active}
	for _, c := range []*client{relayer, host} {
		c.Send(&protocol.Primed{Session: session.ID})
	}
	for _, c := range []*client{relayer, host} {
		await[*protocol.Punch](c)
		c.Send(&state)
	}
	return state
}
