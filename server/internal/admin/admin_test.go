package admin

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync"
	"testing"

	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/store"
)

// overlay notes what it is told.
type overlay struct {
	mu   sync.Mutex
	told []string
}

func (o *overlay) tell(format string, args ...any) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.told = append(o.told, fmt.Sprintf(format, args...))
	return true
}

// heard returns what it was told since the last call.
func (o *overlay) heard() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	told := strings.Join(o.told, "; ")
	o.told = nil
	return told
}

func (*overlay) Snapshot() *live.Picture {
	return &live.Picture{Streams: []live.Stream{{Name: "a/b <c>"}}}
}
func (o *overlay) EndStream(name protocol.StreamName) bool    { return o.tell("end %s", name) }
func (o *overlay) ResumeStream(name protocol.StreamName) bool { return o.tell("resume %s", name) }
func (o *overlay) NodeChanged(m live.Member) {
	o.tell("node %d %s drained=%t revoked=%t %v", m.ID, m.Name, m.Drained, m.Revoked, m.Footprint)
}

func (o *overlay) ScheduleChanged(events []live.Booking) {
	text := "schedule"
	for _, e := range events {
		text += fmt.Sprintf(" %s%v", e.Stream, e.Hosts)
	}
	o.tell("%s", text)
}

// rig is a server with two hosts: node 1 may use any stream, and node 2 only "art".
type rig struct {
	*Service
	tb      testing.TB
	dir     string
	overlay *overlay
	auth    *Auth
	api     http.Handler
	log     bytes.Buffer
	token   protocol.Secret
	// secret and cookie are those of node 1.
	secret, cookie protocol.Secret
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func ok(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func newRig(tb testing.TB) *rig {
	ctx := tb.Context()
	r := &rig{tb: tb, dir: tb.TempDir(), overlay: new(overlay)}
	st := must(store.Open(ctx, store.Options{Dir: r.dir, Create: true}))
	tb.Cleanup(func() { st.Close() })
	ok(tb, st.Register(ctx, store.Contact{Servers: []string{"192.0.2.1:7443"}, Fingerprint: protocol.Fingerprint{7}}))
	r.Service, r.auth = New(st, r.overlay), NewAuth(st, slog.New(slog.NewTextHandler(&r.log, nil)))
	r.api, r.token = r.API(r.auth), must(EnsureToken(ctx, st, r.dir))
	r.secret, r.cookie = r.admit("one")
	r.admit("two", "art")
	return r
}

func (r *rig) admit(name string, streams ...protocol.StreamName) (secret, cookie protocol.Secret) {
	invite := must(r.CreateInvite(r.tb.Context(), "test", InviteRequest{Role: protocol.RoleHost, Streams: streams}))
	secret = must(protocol.ParseInvite(invite.URL)).Secret
	_, cookie, err := r.store.Join(r.tb.Context(), protocol.Hello{Secret: secret, Name: name}, netip.Addr{})
	ok(r.tb, err)
	return secret, cookie
}

// run steers the overlay until the test ends.
func (r *rig) run() {
	ctx, stop := context.WithCancel(r.tb.Context())
	var running sync.WaitGroup
	running.Go(func() { r.Run(ctx) })
	r.tb.Cleanup(func() { stop(); running.Wait() })
}

// request makes a request from a line such as "GET status".
func request(line, body string) *http.Request {
	method, path, _ := strings.Cut(line, " ")
	return httptest.NewRequest(method, "https://server.example"+APIPrefix+path, strings.NewReader(body))
}

func serve(h http.Handler, r *http.Request) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, r)
	return w
}

func bearing(r *http.Request, token protocol.Secret) *http.Request {
	r.Header.Set("Authorization", "Bearer "+string(token))
	return r
}

// call makes an admin's request, and checks the answer's status and that it holds the words.
func (r *rig) call(line, body string, status int, words string) {
	r.tb.Helper()
	w := serve(r.api, bearing(request(line, body), r.token))
	if w.Code != status || !strings.Contains(w.Body.String(), words) {
		r.tb.Errorf("%s %.80s: got %d %s, want %d with %s", line, body, w.Code, w.Body, status, words)
	}
}

func (r *rig) events() []store.Event {
	return must(r.store.Events(r.tb.Context(), store.EventFilter{}))
}
