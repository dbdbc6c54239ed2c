package admin

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"charms/protocol"
	"charms/server/internal/store"
)

// Time in a bubble starts on 1 January 2000.
const lecture = `"start": "2000-01-02T09:00:00+07:00", "end": "2000-01-02T10:00:00+07:00"`

func (r route) example() string {
	return r.method + " " + strings.NewReplacer("{id}", "1", "{name}", "x").Replace(r.path)
}

func TestEveryRouteRefusesAllButTheAdmin(t *testing.T) {
	r := newRig(t)
	browser := r.signIn("192.0.2.1")
	before, address := len(r.events()), 0
	for _, route := range routes {
		for name, disguise := range map[string]func(*http.Request){
			"a stranger":        func(*http.Request) {},
			"an empty token":    func(q *http.Request) { bearing(q, "") },
			"a peer's cookie":   func(q *http.Request) { bearing(q, r.cookie) },
			"an invite":         func(q *http.Request) { bearing(q, r.secret) },
			"an HTTP cookie":    func(q *http.Request) { q.AddCookie(cookie(q, string(r.cookie), 0)) },
			"a browser's visit": func(q *http.Request) { q.AddCookie(browser) },
		} {
			q := request(route.example(), `{"role": "host"}`)
			address++
			q.RemoteAddr = fmt.Sprintf("198.51.100.%d:1", address)
			disguise(q)
			if w := serve(r.api, q); w.Code != http.StatusUnauthorized {
				t.Errorf("%s answers %s with %d", route.example(), name, w.Code)
			}
		}
		q := bearing(request(route.example(), `{"role": "host"}`), r.token)
		q.Header.Set("Sec-Fetch-Site", "cross-site")
		if w := serve(r.api, q); route.method != "GET" && w.Code != http.StatusForbidden {
			t.Errorf("%s answers another site with %d", route.example(), w.Code)
		}
	}
	if after := len(r.events()); after != before {
		t.Errorf("%d actions were made", after-before)
	}
}

func TestManualListsEveryRoute(t *testing.T) {
	manual := string(must(os.ReadFile("../../../docs/admin/api.md")))
	for _, route := range routes {
		_, rest, found := strings.Cut(manual, "| `"+route.method+" "+APIPrefix+route.path+"` |")
		if line, _, _ := strings.Cut(rest, "\n"); !found || !strings.Contains(line, fmt.Sprint("| ", route.status)) {
			t.Errorf("the manual lacks %s %s, or its status", route.method, route.path)
		}
	}
	if listed := strings.Count(manual, " "+APIPrefix); listed != len(routes) {
		t.Errorf("the manual lists %d routes of %d", listed, len(routes))
	}
}

func TestActionsAreLoggedAndReachTheOverlay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.run()
		synctest.Wait()
		if heard := r.overlay.heard(); heard != "schedule" {
			t.Errorf("at the start the overlay heard %q", heard)
		}
		for _, c := range []struct{ line, body, kind, heard string }{
			{"PUT nodes/1/name", `{"name": " <script> "}`, "node-renamed", "node 1 <script> drained=false revoked=false []"},
			{"POST nodes/2/drain", "", "node-drained", "node 2 two drained=true revoked=false []"},
			{"POST nodes/2/undrain", "", "node-undrained", "node 2 two drained=false revoked=false []"},
			{"PUT nodes/2/footprints", `{"footprints": ["10.1.2.3/8", "10.0.0.0/8", "2001:db8::1"]}`, "footprints-set",
				"node 2 two drained=false revoked=false [10.0.0.0/8 2001:db8::1/128]"},
			{"PUT nodes/2/footprints", `{"footprints": []}`, "footprints-set", "node 2 two drained=false revoked=false []"},
			{"POST events", `{"stream": "art", "hosts": [2, 1, 2], ` + lecture + `}`, "event-scheduled", "schedule art[1 2]"},
			{"POST events/1/cancel", "", "event-cancelled", "schedule"},
			{"POST streams/a%2Fb%20%3Cc%3E/end", "", "stream-ended", "end a/b <c>"},
			{"POST streams/a%2Fb%20%3Cc%3E/resume", "", "stream-resumed", "resume a/b <c>"},
			{"POST nodes/2/revoke", "", "node-revoked", "node 2 two drained=false revoked=true []"},
			{"POST invites/2/revoke", "", "invite-revoked", ""},
			{"PUT programme", `{"public": true}`, "programme-set", ""},
		} {
			w := serve(r.api, bearing(request(c.line, c.body), r.token))
			synctest.Wait()
			if event, heard := r.events()[0], r.overlay.heard(); w.Code >= 300 || string(event.Kind) != c.kind || event.Actor != "api 192.0.2.1" || heard != c.heard {
				t.Errorf("%s: got %d %s, the event %+v, and the overlay heard %q", c.line, w.Code, w.Body, event, heard)
			}
		}
		r.call("GET nodes", "", 200, `"name":"\u003cscript\u003e","role":"host"`)
		r.call("GET invites", "", 200, `"state":"revoked"`)
		r.call("GET events", "", 200, "[]")
		r.call("GET status", "", 200, `"nodes":1,"online":0,"streams":[]`)
		r.call("GET status", "", 200, `"servers":["192.0.2.1:7443"],"programme_public":true`)
	})
}

func TestAnotherProgramsActionArrivesWithinASecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.run()
		synctest.Wait()
		r.overlay.heard()
		st := must(store.Open(t.Context(), store.Options{Dir: r.dir}))
		defer st.Close()
		ok(t, New(st, nil).RevokeNode(t.Context(), "command line", 1))
		time.Sleep(time.Second)
		if heard := r.overlay.heard(); heard != "node 1 one drained=false revoked=true []" {
			t.Errorf("the overlay heard %q", heard)
		}
	})
}

func TestInvites(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.call("POST invites", `{"role": "host"}`, 201, `"expires":"2000-12-31T00:00:00Z","max_uses":0`)
		r.call("POST invites", `{"role": "probe", "expires_in": "never"}`, 201, `"created":"2000-01-01T00:00:00Z","max_uses":0`)
		w := serve(r.api, bearing(request("POST invites", `{"role": "relayer", "expires_in": "2d", "max_uses": 3, "streams": ["a", "a"], "note": "=1+1"}`), r.token))
		var made Invite
		ok(t, json.Unmarshal(w.Body.Bytes(), &made))
		url := must(protocol.ParseInvite(made.URL))
		if url.Fingerprint != (protocol.Fingerprint{7}) || url.Servers[0] != "192.0.2.1:7443" || made.MaxUses != 3 || len(made.Streams) != 1 || made.Note != "=1+1" {
			t.Errorf("made %+v", made)
		}
		time.Sleep(2 * day)
		if listed := must(r.Invites(t.Context()))[0]; listed.State != store.InviteExpired || listed.URL != "" {
			t.Errorf("listed %+v", listed)
		}
	})
}

func TestBadInputIsRefusedAndChangesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t)
		r.call("POST events", `{"stream": "art", "description": "two\r\nlines", `+lecture+`}`, 201, `"title":"art","description":"two\nlines"`)
		before := len(r.events())
		for _, c := range []struct {
			line, body string
			status     int
			words      string
		}{
			{"POST invites", ``, 400, "no body"},
			{"POST invites", `{"role": "king"}`, 400, "not a role"},
			{"POST invites", `{"role": "last-resort"}`, 400, "not a role"},
			{"POST invites", `{"role": "host", "maxuses": 1}`, 400, "maxuses"},
			{"POST invites", `{"role": "host", "max_uses": "1"}`, 400, "max_uses"},
			{"POST invites", `{"role": "host", "max_uses": -1}`, 400, "-1 uses"},
			{"POST invites", `{"role": "host", "expires_in": "0d"}`, 400, "30d"},
			{"POST invites", `{"role": "host", "expires_in": 30}`, 400, "expires_in"},
			{"POST invites", `{"role": "host", "streams": [""]}`, 400, "empty"},
			{"POST invites", `{"role": "host", "note": "\u001b[2J"}`, 400, "U+001B"},
			{"POST invites", `{"role": "host"} {}`, 400, "follows"},
			{"POST invites", `{"note": "` + strings.Repeat("x", maxBody), 413, "too large"},
			{"POST invites/9/revoke", "", 404, "no invite 9"},
			{"POST nodes/one/drain", "", 400, "not a number"},
			{"POST nodes/9/revoke", "", 404, "no node 9"},
			{"PUT nodes/1/name", `{"name": "TWO"}`, 409, "another node"},
			{"PUT nodes/1/name", `{}`, 400, "empty"},
			{"PUT nodes/1/footprints", `{}`, 400, "missing"},
			{"PUT nodes/1/footprints", `{"footprints": ["10.0.0.0/33"]}`, 400, "192.0.2.0/24"},
			{"POST events", `{"stream": "art", ` + lecture + `}`, 409, "taken"},
			{"POST events", `{"stream": "law", "hosts": [2], ` + lecture + `}`, 400, "does not allow"},
			{"POST events", `{"stream": "law", "hosts": [9], ` + lecture + `}`, 404, "no node 9"},
			{"POST events", `{"stream": "law"}`, 400, "start and an end"},
			{"POST events", `{"stream": "law", "start": "2000-01-03T00:00:00Z", "end": "2000-01-02T00:00:00Z"}`, 400, "end after"},
			{"POST events", `{"stream": "law", "start": "1999-01-01T00:00:00Z", "end": "1999-01-02T00:00:00Z"}`, 400, "over already"},
			{"POST events", `{"stream": "law", "start": "2000-01-02T00:00:00Z", "end": "2001-01-02T00:00:00Z"}`, 400, "31 days"},
			{"POST streams/none/end", "", 404, "not found"},
			{"PUT programme", `{}`, 400, "missing"},
			{"DELETE invites", "", 405, "GET and POST"},
			{"GET nothing", "", 404, "no such path"},
		} {
			r.call(c.line, c.body, c.status, c.words)
		}
		if after := len(r.events()); after != before {
			t.Errorf("%d actions were made", after-before)
		}
	})
}

func FuzzAPI(f *testing.F) {
	for i := range routes {
		f.Add(uint8(i), `{"role": "host", "expires_in": "30d", "streams": ["a"]}`)
	}
	index := func(path string) uint8 {
		return uint8(slices.IndexFunc(routes, func(r route) bool { return r.path == path && r.method != "GET" }))
	}
	f.Add(index("nodes/{id}/name"), `{"name": "'; --"}`)
	f.Add(index("nodes/{id}/footprints"), `{"footprints": ["::ffff:10.0.0.0/104", "fe80::1%eth0"]}`)
	f.Add(index("events"), `{"stream": "a", "hosts": [1], "zone": "UTC", "repeat": "FREQ=DAILY;COUNT=2", `+lecture+`}`)
	f.Add(index("invites/import"), `{"list": "school;tags\nA;b,c"}`)
	r := newRig(f)
	f.Fuzz(func(t *testing.T, which uint8, body string) {
		route := routes[int(which)%len(routes)]
		if route.path == "webhook/test" {
			return // it would call whatever URL an earlier input has set
		}
		w := serve(r.api, bearing(request(route.example(), body), r.token))
		if isJSON := w.Header().Get("Content-Type") == "application/json"; w.Code >= 500 || isJSON && !json.Valid(w.Body.Bytes()) {
			t.Errorf("got %d %s", w.Code, w.Body)
		}
	})
}
