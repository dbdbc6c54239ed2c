package portal

import (
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"strings"
	"testing"

	"charms/protocol"
)

func TestAViewersLinkIsShownAsAQRCodeAndOpensNoPortal(t *testing.T) {
	s := newSite(t)
	page := s.asAdmin("POST /invites", url.Values{"role": {"viewer"}, "expires": {"1d"}})
	found := regexp.MustCompile(`<pre id="invite">(https://127\.0\.0\.1:7443/view#(\w+))</pre>`).FindStringSubmatch(page.body)
	if found == nil {
		t.Fatalf("no link in:\n%s", page.body)
	}
	link, secret := found[1], found[2]
	page.expect(t, http.StatusCreated, `<path d="`+must(newQRCode(link)).Path+`"/>`)
	must(s.store.ViewerLink(t.Context(), protocol.Secret(secret)))
	if strings.Contains(s.asAdmin("GET /invites", nil).body, secret) {
		t.Error("the list of invites holds the secret")
	}
	s.send("POST /signin", url.Values{"token": {secret}}, nil).expect(t, http.StatusUnauthorized)
}

func TestWatchNeedsNoLinkWhereTheAdminAllowsIt(t *testing.T) {
	s := newSite(t)
	s.lecture("physics").show()
	check(s.admin.SetProgrammePublic(t.Context(), "test", true))
	for who, want := range map[string]string{"anyone": "/view?stream=physics", "invited": ""} {
		s.asAdmin("POST /programme/viewers", url.Values{"who": {who}}).expect(t, http.StatusSeeOther)
		if to := s.send("GET /watch?stream=physics", nil, nil).header.Get("Location"); to != want {
			t.Errorf("%s: Watch leads to %q, want %q", who, to, want)
		}
	}
}

func TestWatchFindsAHostOnTheVisitorsOwnMachine(t *testing.T) {
	s := newSite(t)
	l := s.lecture("physics")
	for name, addr := range map[string]string{"beside the server": "127.0.0.1", "room 4": "192.0.2.1"} {
		n := l.node(name)
		n.Addr, n.LocalPage = netip.MustParseAddr(addr), netip.MustParseAddrPort("127.0.0.1:8580")
	}
	l.show()
	check(s.admin.SetProgrammePublic(t.Context(), "test", true))
	watch := func(from string) answer {
		return s.send("GET /watch?stream=physics", nil, func(r *http.Request) { r.RemoteAddr = from + ":4000" })
	}
	const own = "http://127.0.0.1:8580/watch/physics"
	if to := watch("127.0.0.1").header.Get("Location"); to != own {
		t.Errorf("on the server's machine, Watch leads to %q", to)
	}
	watch("192.0.2.1").expect(t, http.StatusOK, own, "I am at room 4", "--serve-lan")
	watch("203.0.113.9").expect(t, http.StatusOK, "No host on your network yet", "--serve-lan", "viewer's link")
}
