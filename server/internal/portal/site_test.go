package portal

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"charms/internal/testenv/postgres"
	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/live"
	"charms/server/internal/store"
)

// stillOverlay shows the picture that a test gives it. Actions reach an overlay
// through the store, where the tests look for them.
type stillOverlay struct{ picture atomic.Pointer[live.Picture] }

func (o *stillOverlay) Snapshot() *live.Picture             { return o.picture.Load() }
func (*stillOverlay) NodeChanged(live.Member)               {}
func (*stillOverlay) EndStream(protocol.StreamName) bool    { return true }
func (*stillOverlay) ResumeStream(protocol.StreamName) bool { return true }
func (*stillOverlay) ScheduleChanged([]live.Booking)        {}
func (*stillOverlay) Tell(protocol.NodeID, protocol.Body)   {}

// engines give the URL of an empty database of each kind.
var engines = map[string]func(testing.TB) string{"sqlite": func(testing.TB) string { return "" }, "postgres": postgres.Schema}

// site is the pages over a real store and admin service.
type site struct {
	http.Handler
	t       testing.TB
	store   *store.Store
	admin   *admin.Service
	overlay *stillOverlay
	token   protocol.Secret
	invite  protocol.Secret
	// cookie is that of a signed-in admin.
	cookie *http.Cookie
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func newSite(t testing.TB) *site { return newSiteOn(t, "") }

// newSiteOn takes a PostgreSQL URL, or none for SQLite.
func newSiteOn(t testing.TB, database string) *site {
	t.Helper()
	dir, ctx, log := t.TempDir(), t.Context(), slog.New(slog.DiscardHandler)
	st := must(store.Open(ctx, store.Options{Dir: dir, URL: database, Create: true, Log: log}))
	t.Cleanup(func() { _ = st.Close() })
	check(st.Register(ctx, store.Contact{Servers: []string{"127.0.0.1:7443"}, Fingerprint: protocol.Fingerprint{1}}))
	s := &site{t: t, store: st, overlay: &stillOverlay{}, token: must(admin.EnsureToken(ctx, st, dir))}
	s.overlay.picture.Store(&live.Picture{Leader: true})
	s.admin = admin.New(st, s.overlay)
	s.Handler = New(Config{Admin: s.admin, Auth: admin.NewAuth(st, log), Store: st, Overlay: s.overlay, Log: log})
	_, secret, err := st.CreateInvite(ctx, "test", store.Invite{Role: protocol.RoleRelayer})
	check(err)
	s.invite = secret
	s.cookie = s.send("POST /signin", url.Values{"token": {string(s.token)}}, nil).cookies[0]
	return s
}

func (s *site) join(name string) (protocol.NodeID, protocol.Secret) {
	node, cookie, err := s.store.Join(s.t.Context(), protocol.Hello{Secret: s.invite, Name: name}, netip.MustParseAddr("127.0.0.1"))
	check(err)
	return node.ID, cookie
}

// record writes history as a server would, and returns when it can be read.
func (s *site) record(write func(live.Recorder)) {
	mirror := s.store.NewMirror()
	write(mirror)
	ctx, stop := context.WithCancel(s.t.Context())
	stop()
	check(mirror.Run(ctx, s.overlay.Snapshot))
}

type answer struct {
	status  int
	header  http.Header
	cookies []*http.Cookie
	body    string
}

// send makes a request such as "GET /nodes", which comes from 192.0.2.1.
func (s *site) send(request string, form url.Values, prepare func(*http.Request)) answer {
	method, target, _ := strings.Cut(request, " ")
	r := httptest.NewRequestWithContext(s.t.Context(), method, target, strings.NewReader(form.Encode()))
	r.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	if prepare != nil {
		prepare(r)
	}
	w := httptest.NewRecorder()
	s.ServeHTTP(w, r)
	result := w.Result()
	defer result.Body.Close()
	return answer{w.Code, result.Header, result.Cookies(), string(must(io.ReadAll(result.Body)))}
}

func (s *site) asAdmin(request string, form url.Values) answer {
	return s.send(request, form, func(r *http.Request) { r.AddCookie(s.cookie) })
}

// expect fails unless the answer has the status and all the texts.
func (a answer) expect(t *testing.T, status int, texts ...string) {
	t.Helper()
	if a.status != status {
		t.Fatalf("status %d, want %d:\n%s", a.status, status, a.body)
	}
	for _, text := range texts {
		if !strings.Contains(a.body, text) {
			t.Fatalf("%q is missing from:\n%s", text, a.body)
		}
	}
}

// lecture builds the live picture of one stream.
type lecture struct {
	live.Picture
	site   *site
	stream protocol.StreamName
}

func (s *site) lecture(stream protocol.StreamName) *lecture {
	return &lecture{site: s, stream: stream, Picture: live.Picture{Leader: true, Streams: []live.Stream{
		{Name: stream, OnAir: true, Since: time.Now().Add(-20 * time.Minute), Rate: 2_400_000},
	}}}
}

// node adds a node, and returns it for changes until the next is added.
func (l *lecture) node(name string) *live.Node {
	id, _ := l.site.join(name)
	l.Nodes = append(l.Nodes, live.Node{
		ID: id, Name: name, Role: protocol.RoleHost, Online: true, Since: time.Now().Add(-time.Hour),
		Addr: netip.AddrFrom4([4]byte{198, 51, 100, byte(id)}), UDP: true, NAT: true, RTT: 38 * time.Millisecond,
		Mapping: protocol.EndpointIndependent, Filtering: protocol.AddressAndPortDependent,
		Relay: true, Uplink: 20e6, Capacity: 16e6, Health: protocol.Healthy,
	})
	return &l.Nodes[len(l.Nodes)-1]
}

func (l *lecture) dish(name string) protocol.NodeID {
	n := l.node(name)
	l.Offers = append(l.Offers, live.Offer{Stream: l.stream, Node: n.ID, Name: name, Source: true, Health: protocol.Healthy})
	l.Streams[0].Sources++
	return n.ID
}

// host adds a host with a main, and with a backup unless that is 0.
func (l *lecture) host(name string, health protocol.Health, main, backup protocol.NodeID) protocol.NodeID {
	n := l.node(name)
	n.Health = health
	for i, from := range []protocol.NodeID{main, backup} {
		relayer, ok := liveNode(&l.Picture, from)
		if !ok {
			continue
		}
		session := live.Session{
			ID: protocol.SessionID(len(l.Sessions) + 1), Stream: l.stream, Host: n.ID, HostName: name, Relayer: from, RelayerName: relayer.Name,
			Role: protocol.Backup, State: protocol.Active, Path: protocol.PathPublic, Channels: protocol.Channels,
		}
		if i == 0 {
			session.Role, session.Quality = protocol.Main, live.Quality{Health: health, RTT: 41 * time.Millisecond, Loss: 0.004}
		}
		l.Sessions = append(l.Sessions, session)
	}
	l.Streams[0].Hosts++
	return n.ID
}

func (l *lecture) waiting(name, reason string, passedOver ...live.PassedOver) protocol.NodeID {
	n := l.node(name)
	n.Health = ""
	l.Waiting = append(l.Waiting, live.Waiting{Stream: l.stream, Host: n.ID, Name: name, Since: time.Now(), Reason: reason, PassedOver: passedOver})
	l.Streams[0].Waiting++
	return n.ID
}

// serving adds a peer that serves its LAN at addr, and covers the tests' visitors.
func (l *lecture) serving(name string, addr netip.AddrPort) {
	n := l.node(name)
	n.Page, n.RTSP = addr, addr
	n.Footprint = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("127.0.0.1/32")}
}

// show makes the picture the live one. The lecture may only be added to afterwards.
func (l *lecture) show() {
	picture := l.Picture
	picture.Streams = []live.Stream{l.Streams[0]}
	l.site.overlay.picture.Store(&picture)
}

func eventForm(title, stream string, hosts ...string) url.Values {
	return url.Values{
		"title": {title}, "stream": {stream}, "zone": {"UTC"}, "minutes": {"45"}, "hosts": {strings.Join(hosts, "\r\n")},
		"start": {fmt.Sprint(time.Now().Year()+1, "-07-15T09:00")},
	}
}
