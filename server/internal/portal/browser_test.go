package portal

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"charms/internal/testenv/browser"
	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/live"
)

// patience is how long a page may take on a loaded machine.
const patience = time.Minute

// tab is a browser's tab on a site of its own.
type tab struct {
	*site
	t    *testing.T
	ctx  context.Context
	root string
}

func (b tab) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	if err := chromedp.Do(b.ctx, steps...); err != nil {
		b.t.Fatal(err)
	}
}

func (b tab) run(script string) { b.t.Helper(); b.until(script + "; true") }

// until waits for an expression to be true, across any change of page.
func (b tab) until(expression string) {
	b.t.Helper()
	ctx, stop := context.WithTimeout(b.ctx, patience)
	defer stop()
	for {
		holds, err := chromedp.Run(ctx, chromedp.Evaluate[bool]("document.readyState === 'complete' && eval("+fmt.Sprintf("%q", expression)+")"))
		if holds {
			return
		}
		if chromedp.Do(ctx, chromedp.Sleep(20*time.Millisecond)) != nil {
			text, _ := chromedp.Run(b.ctx, chromedp.Evaluate[string]("location.href + '\\n' + document.body.innerText"))
			b.t.Fatalf("never true: %s (%v)\n%s", expression, err, text)
		}
	}
}

func (b tab) sees(text string) {
	b.t.Helper()
	b.until(fmt.Sprintf("document.body.innerText.includes(%q)", text))
}

func (b tab) open(path string) { b.t.Helper(); b.do(chromedp.Navigate(b.root + path)) }

// focus finds elements by script, since chromedp's own queries can hang on a page that redirected at once.
func (b tab) focus(selector string) {
	b.t.Helper()
	b.until(fmt.Sprintf("const el = document.querySelector(%q); el?.focus(); !!el && document.activeElement === el", selector))
}

// press works a link or button by keyboard.
func (b tab) press(selector string) { b.t.Helper(); b.typeIn(selector, "\r") }

func (b tab) typeIn(selector, text string) {
	b.t.Helper()
	b.focus(selector)
	b.do(chromedp.KeyEvent(text))
}

func (b tab) signIn() {
	b.t.Helper()
	b.open("/signin#token=" + string(b.token))
	b.sees("Sign out")
}

func (b tab) inZone(zone string) {
	must(chromedp.Call(b.ctx, emulation.SetTimezoneOverride, emulation.SetTimezoneOverrideParams{TimezoneID: zone}))
}

func newTab(ctx context.Context, t *testing.T, s *site) tab {
	server := httptest.NewServer(admin.LoopbackOnly(s))
	t.Cleanup(server.Close)
	return tab{s, t, ctx, server.URL}
}

func TestInBrowser(t *testing.T) {
	ctx := browser.Start(t)
	for name, test := range map[string]func(tab){
		"signing in": signingIn, "scheduling": scheduling, "watching": watching, "revoking": revoking,
		"live tree": liveTree, "taking the lead": takingTheLead, "names stay text": namesStayText,
	} {
		t.Run(name, func(t *testing.T) { test(newTab(ctx, t, newSite(t))) })
	}
}

func signingIn(b tab) {
	b.open("/nodes?q=x")
	b.typeIn("#token", "wrong\r")
	b.sees("That is not the admin token")
	b.typeIn("#token", string(b.token)+"\r")
	b.until("location.pathname + location.search === '/nodes?q=x' && document.cookie === ''")
	b.do(chromedp.KeyEvent("\t"))
	b.until("document.activeElement.textContent === 'Skip to the content'")
	b.press(".account button")
	b.sees("You have signed out")
	b.open("/invites")
	b.until("location.pathname === '/signin'")

	b.open("/streams#token=" + string(b.token))
	b.until("location.href === location.origin + '/streams'")
}

func scheduling(b tab) {
	host, _ := b.join("room 1")
	year := time.Now().Year() + 1
	b.inZone("Europe/Berlin")
	b.signIn()
	b.press("#new-event")
	b.until("document.getElementById('zone')?.value === 'Europe/Berlin'")
	b.typeIn("#title", "Optics")
	b.typeIn("#stream", "physics")
	b.run(fmt.Sprintf("document.getElementById('start').value = '%d-07-15T09:00'", year))
	b.typeIn(".picker input", "room 1")
	b.press(".picker button")
	b.press("#schedule")
	b.sees("1 host booked")
	e := must(b.admin.Events(b.t.Context()))[0]
	if start := time.Date(year, 7, 15, 7, 0, 0, 0, time.UTC); !e.Start.Equal(start) || e.End.Sub(start) != time.Hour || e.Hosts[0].ID != host {
		b.t.Errorf("stored %+v", e)
	}

	b.open("/")
	b.press("#visibility")
	b.sees("now public")
	b.press(".account button")
	b.sees("You have signed out")
	b.inZone("Asia/Tokyo")
	b.open("/")
	b.sees("Asia/Tokyo")
	b.until("/(16|4).00/.test(document.querySelector('#next time').textContent)")
}

func watching(b tab) {
	peer := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/plain")
		fmt.Fprint(w, "the host plays ", r.URL.EscapedPath())
	}))
	defer peer.Close()
	check(b.admin.SetProgrammePublic(b.t.Context(), "test", true))
	l := b.lecture("year 9/optics")
	l.show()
	b.open("/")
	b.press(".watch")
	b.sees("charms-peer host --join")

	l.serving("library", netip.MustParseAddrPort(peer.Listener.Addr().String()))
	l.show()
	b.open("/")
	b.press(".watch")
	b.sees("the host plays /watch/year%209%2Foptics")
}

func revoking(b tab) {
	id, cookie := b.join("room 1")
	rejoin := func() error {
		_, _, err := b.store.Join(b.t.Context(), protocol.Hello{Cookie: cookie}, netip.Addr{})
		return err
	}
	b.signIn()
	b.open(nodePath(id))
	b.press("#revoke")
	b.sees("cannot be undone")
	if err := rejoin(); err != nil {
		b.t.Fatalf("revoked before the confirmation: %v", err)
	}
	b.press("#confirm")
	b.sees("The node is revoked")
	if rejoin() == nil {
		b.t.Error("the revoked node can still connect")
	}
}

func liveTree(b tab) {
	l := b.lecture("physics")
	dish := l.dish("dish")
	var last protocol.NodeID
	for i := range 30 {
		last = l.host(fmt.Sprint("room ", 10+i), protocol.Healthy, dish, 0)
	}
	l.show()
	b.signIn()
	b.open("/stream?stream=physics")
	b.run(fmt.Sprintf("window.kept = document.querySelector('.node[data-key=\"%d\"]'); kept.focus({preventScroll: true}); canvas.scrollTop = 300", last))
	l.host("annex", protocol.Degraded, dish, last)
	l.show()
	b.until("document.querySelector('.node.degraded title')?.textContent.startsWith('annex')")
	b.until("document.activeElement === kept")
	b.until("canvas.scrollTop === 300")
	b.until("!!document.querySelector('.link.backup.traced')")
}

func takingTheLead(b tab) {
	b.overlay.picture.Store(&live.Picture{})
	b.signIn()
	b.open("/stream?stream=physics")
	b.sees("standing by")
	b.lecture("physics").show()
	b.until("!document.body.innerText.includes('standing by')")
}

func namesStayText(b tab) {
	const name = `<script>'; --"=1+1</title><b id=x>&amp;`
	l := b.lecture(name)
	l.Streams[0].Media.Title = name
	dish := l.dish(name)
	l.host("=1+1", protocol.Health(name), dish, 0)
	waits := l.waiting("'; --", name, live.PassedOver{Relayer: dish, Name: name, Reason: name})
	l.show()
	b.asAdmin("POST /schedule", eventForm(name, name, name)).expect(b.t, http.StatusSeeOther)
	b.asAdmin("POST /invites", url.Values{"role": {"host"}, "expires": {"1d"}, "note": {name}, "streams": {name}}).expect(b.t, http.StatusCreated)
	b.signIn()
	for _, path := range []string{
		"/", "/streams", streamPath("/stream", name), streamPath("/stream/end", name), streamPath("/watch", name),
		"/nodes?q=" + url.QueryEscape(name), nodePath(dish), nodePath(waits), nodePath(dish) + "/revoke",
		"/invites", "/invites/2/revoke", "/events/1/cancel",
	} {
		b.open(path)
		b.sees(name)
		b.until("document.scripts.length === 1 && !document.getElementById('x')")
	}

	l.serving("library", netip.MustParseAddrPort("10.0.0.5:8554"))
	l.show()
	b.asAdmin("GET /playlist.m3u", nil).expect(b.t, http.StatusOK, "#EXTINF:-1,"+name+"\nrtsp://10.0.0.5:8554/"+url.PathEscape(name)+"\n")
	if smil := b.asAdmin("GET /playlist.smil", nil).body; strings.Contains(smil, "<script") || !strings.Contains(smil, "&lt;script&gt;") {
		b.t.Errorf("the SMIL is:\n%s", smil)
	}
}
