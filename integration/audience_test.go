package integration

import (
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"testing"

	"charms/integration/internal/netns"
	"charms/internal/clip"
	"charms/internal/netio"
	"charms/internal/simnet"
	"charms/internal/testenv/browser"
)

// The words of the viewer's page, in part.
const (
	saysTwoPeers   = "a second one is ready"
	saysHealthy    = "The link is healthy"
	saysFromServer = "through the server"
	saysThinned    = "some pictures are left out"
	saysNoRoom     = "There is no room"
	saysRevoked    = "has been withdrawn"
)

// Scripts that make a browser lack something.
const (
	withoutWebRTC = "delete window.RTCPeerConnection"
	withoutMSE    = "delete window.MediaSource; delete window.ManagedMediaSource"
)

var browserKinds = map[string]func(testing.TB, *netns.Machine) browser.Tab{
	"Chromium": func(tb testing.TB, m *netns.Machine) browser.Tab {
		return browser.ChromiumTab{Context: browser.StartOn(tb, m)}
	},
	"Firefox": func(tb testing.TB, m *netns.Machine) browser.Tab { return browser.FirefoxOn(tb, m) },
}

// auditorium is the real programs in network namespaces, and a viewer's link to their lecture.
type auditorium struct {
	*netns.Overlay
	tb     testing.TB
	net    *netns.Internet
	dishes map[string]*netns.Site
	link   string
}

func newAuditorium(tb testing.TB, n *netns.Internet, sdp string, serverFlags ...string) *auditorium {
	a := &auditorium{Overlay: n.Overlay(netns.SiteConfig{}, sdp, serverFlags...), tb: tb, net: n, dishes: map[string]*netns.Site{}}
	a.link = a.Invite("viewer")
	return a
}

func (a *auditorium) addDish(name string, flags ...string) *netns.Process {
	a.dishes[name] = a.net.Site(name, netns.SiteConfig{NAT: simnet.PortRestricted, Dish: true})
	return a.Relayer(a.dishes[name].Machine, append([]string{"--uplink", "50M"}, flags...)...)
}

// feeder returns the node from which the only browser plays, by the server's view.
func (a *auditorium) feeder() (name string) {
	a.net.Until(playersPatience, "browser in v_browsers", func() bool {
		name = strings.Join(a.Query("SELECT relayer FROM v_browsers"), " ")
		return name != ""
	})
	return name
}

// blockUDP has a site's router drop all UDP, or no longer.
func blockUDP(site *netns.Site, blocked bool) {
	rules := ""
	if blocked {
		rules = "chain c { type filter hook forward priority 0; meta l4proto udp drop; }"
	}
	site.Router.Nft("blocked", rules)
}

// beam runs a sender until the test ends. It gives each packet's offset from the group's port.
func beam(tb testing.TB, n *netns.Internet, sender func(ctx context.Context, send func(offset int, data []byte) error) error) {
	conn, err := n.Sky.ListenUDP(netip.MustParseAddrPort("10.99.0.1:0"), netio.Options{Buffer: 4 << 20})
	if err != nil {
		tb.Fatal(err)
	}
	var running sync.WaitGroup
	tb.Cleanup(running.Wait)
	running.Go(func() {
		defer conn.Close()
		err := sender(tb.Context(), func(offset int, data []byte) error {
			return conn.WriteBatch([]netio.Datagram{{Data: data, Addr: netip.AddrPortFrom(netns.Group.Addr(), netns.Group.Port()+uint16(offset))}})
		})
		if tb.Context().Err() == nil {
			tb.Errorf("the broadcast has ended: %v", err)
		}
	})
}

// spectator is somebody in front of the viewer's page. Its scripts know the video as v().
type spectator struct {
	tb  testing.TB
	tab browser.Tab
}

func (s spectator) must(err error) {
	s.tb.Helper()
	if err != nil {
		s.tb.Fatal(err)
	}
}

func newSpectator(tb testing.TB, tab browser.Tab) spectator {
	s := spectator{tb, tab}
	s.must(tab.Prepare(`window.v = () => document.querySelector("video"); window.pictures = () => v()?.getVideoPlaybackQuality().totalVideoFrames ?? 0`))
	return s
}

// open loads the page anew, which going to the same address with a fragment would not.
func (s spectator) open(link string) {
	s.tb.Helper()
	s.must(s.tab.Open("about:blank"))
	s.must(s.tab.Open(link))
}

func (s spectator) read(script string, into any) {
	s.tb.Helper()
	value, err := s.tab.Evaluate(script)
	s.must(err)
	s.must(json.Unmarshal(value, into))
}

func (s spectator) until(condition string) {
	s.tb.Helper()
	var page string
	s.read(fmt.Sprintf(`new Promise((done) => {
		const timer = setInterval(() => (%s) && done(clearInterval(timer) ?? ""), 20);
		setTimeout(() => done([document.body.innerText, v()?.error?.message, v()?.currentTime, v()?.readyState].join(" | ")), %d);
	})`, condition, playersPatience.Milliseconds()/2), &page)
	if page != "" {
		s.tb.Fatalf("never saw %s on\n%s", condition, page)
	}
}

func (s spectator) sees(text string) {
	s.tb.Helper()
	s.until(fmt.Sprintf("document.body.innerText.includes(%q)", text))
}

// plays waits for further pictures.
func (s spectator) plays(more int) {
	s.tb.Helper()
	var before int
	s.read("pictures()", &before)
	s.until(fmt.Sprintf("pictures() >= %d && v().currentTime > 0", before+more))
}

// TestAViewersLinkPlays has no limits of time. BenchmarkBrowser measures them.
func TestAViewersLinkPlays(t *testing.T) {
	if testing.Short() {
		t.Skip("the programs that it runs are not built to find races")
	}
	t.Parallel()
	n := netns.New(t)
	a := newAuditorium(t, n, clip.SDP(netns.Group))
	beam(t, n, clip.Send)
	a.addDish("north")
	a.addDish("south")
	home := n.Site("home", netns.SiteConfig{NAT: simnet.LinuxRouter})

	t.Run("Firefox", func(t *testing.T) {
		s := newSpectator(t, browserKinds["Firefox"](t, home.Machine))
		s.open(a.link)
		s.sees(saysHealthy)
		s.plays(10)
	})
	s := newSpectator(t, browserKinds["Chromium"](t, home.Machine))
	n.Until(playersPatience, "empty v_browsers", func() bool { return len(a.Query("SELECT stream FROM v_browsers")) == 0 })

	// With no room it waits. Then it plays through the server for as long as it reaches no peer.
	a.Admin("node", "drain", "north")
	a.Admin("node", "drain", "south")
	blockUDP(home, true)
	s.open(a.link)
	s.sees(saysNoRoom)
	a.Admin("node", "undrain", "north")
	a.Admin("node", "undrain", "south")
	s.sees(saysFromServer)
	s.plays(10)
	blockUDP(home, false)
	s.sees(saysTwoPeers)
	s.plays(10)
	n.Until(playersPatience, "browser at a dish", func() bool { return a.dishes[a.feeder()] != nil })
	a.dishes[a.feeder()].Unplug(true)
	s.plays(40)

	for _, lack := range []string{withoutWebRTC, withoutMSE} {
		s.must(s.tab.Prepare(lack))
		s.open(a.link)
		s.sees(saysFromServer)
		s.plays(10)
	}

	a.Admin("invite", "revoke", a.Query("SELECT invite FROM v_browsers")[0])
	s.sees(saysRevoked)
	_, secret, _ := strings.Cut(a.link, "#")
	for _, p := range []*netns.Process{a.Server, a.Peers["north"], a.Peers["south"]} {
		if strings.Contains(p.Output(), secret) {
			t.Error("a log holds the link's secret")
		}
	}
}
