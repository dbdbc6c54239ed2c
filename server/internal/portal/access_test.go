package portal

import (
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"testing"
	"time"

	"charms/server/internal/store"
)

// address turns a route's pattern into a request that would succeed for an admin.
func address(r route) string {
	return strings.NewReplacer("{id}", "1", "{$}", "", "{file}", "portal.css").Replace(r.pattern) + "?stream=physics"
}

func TestAdminRoutesRefuseAllButAnAdmin(t *testing.T) {
	s := newSite(t)
	l := s.lecture("physics")
	l.serving("hidden-node", netip.MustParseAddrPort("127.0.0.1:8080"))
	l.show()
	_, peerCookie := s.join("peer")
	check(s.store.SaveRecordings(t.Context(), store.RecordingChanges{Recordings: []store.Recording{{ID: "1", Start: time.Now(), End: time.Now()}}}))
	s.asAdmin("POST /schedule", eventForm("hidden-event", "physics")).expect(t, http.StatusSeeOther)
	signedOut := s.send("POST /signin", url.Values{"token": {string(s.token)}}, nil).cookies[0]
	s.send("POST /signout", nil, func(r *http.Request) { r.AddCookie(signedOut) })

	form := eventForm("another", "maths")
	form.Set("name", "renamed")
	form.Set("role", "host")
	form.Set("expires", "1d")
	// The list is kept apart from the routes' own audiences, so that a slip there shows here.
	open := map[string]bool{"GET /signin": true, "POST /signin": true, "POST /signout": true, "GET /static/{file}": true, "GET /": true}
	programme := map[string]bool{"GET /{$}": true, "GET /watch": true, "GET /playlist.m3u": true, "GET /playlist.smil": true, "GET /programme.ics": true}
	for _, public := range []bool{false, true} {
		check(s.admin.SetProgrammePublic(t.Context(), "test", public))
		before := len(must(s.store.Events(t.Context(), store.EventFilter{})))
		for who, prepare := range map[string]func(*http.Request){
			"a stranger": nil,
			"a peer": func(r *http.Request) {
				r.AddCookie(&http.Cookie{Name: s.cookie.Name, Value: string(peerCookie)})
				r.Header.Set("Authorization", "Bearer "+string(peerCookie))
			},
			"one who signed out": func(r *http.Request) { r.AddCookie(signedOut) },
		} {
			for _, route := range routes {
				if open[route.pattern] {
					continue
				}
				a := s.send(address(route), form, prepare)
				refused := a.status == http.StatusForbidden || strings.HasPrefix(a.header.Get("Location"), "/signin?")
				if refused == (public && programme[route.pattern]) || refused && strings.Contains(a.body, "hidden-") {
					t.Errorf("public %v: %s got %d from %s", public, who, a.status, route.pattern)
				}
			}
		}
		for _, route := range routes {
			if strings.HasPrefix(route.pattern, "POST") {
				s.send(address(route), form, func(r *http.Request) {
					r.AddCookie(s.cookie)
					r.Header.Set("Sec-Fetch-Site", "cross-site")
				}).expect(t, http.StatusForbidden, "another site")
			} else if a := s.asAdmin(address(route), nil); a.status >= http.StatusBadRequest {
				t.Errorf("an admin got %d from %s", a.status, route.pattern)
			}
		}
		if after := len(must(s.store.Events(t.Context(), store.EventFilter{}))); after != before {
			t.Errorf("%d actions were carried out by a GET or a refused request", after-before)
		}
	}
	s.send("POST /signin", url.Values{"token": {string(peerCookie)}}, nil).expect(t, http.StatusUnauthorized, "not the admin token")
}

func TestPublicProgrammeNamesNoNode(t *testing.T) {
	s := newSite(t)
	s.join("hidden-node")
	s.asAdmin("POST /schedule", eventForm("Optics", "physics", "hidden-node")).expect(t, http.StatusSeeOther)
	s.asAdmin("POST /programme/public", nil).expect(t, http.StatusSeeOther)
	a := s.send("GET /", nil, nil)
	a.expect(t, http.StatusOK, "Optics")
	if strings.Contains(a.body, "hidden-node") || strings.Contains(a.body, "/cancel") {
		t.Errorf("a visitor sees the admin's part:\n%s", a.body)
	}
	if policy := a.header.Get("Content-Security-Policy"); !strings.HasPrefix(policy, "default-src 'none'") || strings.Contains(policy, "unsafe") {
		t.Errorf("the policy is %q", policy)
	}
	s.asAdmin("POST /programme/private", nil).expect(t, http.StatusSeeOther)
	s.send("GET /", nil, nil).expect(t, http.StatusSeeOther)
}

func TestGuessingIsSlowed(t *testing.T) {
	s := newSite(t)
	for range 100 {
		if s.send("POST /signin", url.Values{"token": {"wrong"}}, nil).status == http.StatusTooManyRequests {
			return
		}
	}
	t.Error("a hundred guesses were all checked")
}

func TestVisitorsAreNotToldTheCauseOfAFailure(t *testing.T) {
	s := newSite(t)
	check(s.store.Close())
	a := s.send("GET /", nil, nil)
	a.expect(t, http.StatusInternalServerError, "The server has a problem")
	if strings.Contains(a.body, store.FileName) {
		t.Error("a visitor was told of the database")
	}
	// No sign-in can be checked, so none counts, but the admin is not sent to sign in again.
	for _, request := range []string{"GET /streams", "POST /programme/public"} {
		s.asAdmin(request, nil).expect(t, http.StatusInternalServerError, "The server has a problem")
	}
	s.asAdmin("GET /static/portal.css", nil).expect(t, http.StatusOK)
}

func FuzzSignInLeadsNowhereElse(f *testing.F) {
	for _, next := range []string{"/nodes?q=a", "//example.org", `/\example.org`, `/./\example.org`, "/\t/example.org", "https://example.org", ""} {
		f.Add(next)
	}
	f.Fuzz(func(t *testing.T, next string) {
		got := localPath(next)
		if !strings.HasPrefix(got, "/") || strings.HasPrefix(got, "//") || strings.ContainsAny(got, "\\\t\r\n") {
			t.Errorf("%q leads to %q", next, got)
		}
	})
}
