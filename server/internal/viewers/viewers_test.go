package viewers

import (
	"context"
	"database/sql"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coder/websocket"
	"github.com/coder/websocket/wsjson"

	"charms/internal/control"
	"charms/internal/simnet"
	"charms/protocol"
	"charms/server/internal/admin"
	"charms/server/internal/live"
	"charms/server/internal/store"
)

const dish, secondDish, lastResort protocol.NodeID = 1, 2, 9

// planner notes what it is told, and decides nothing.
type planner struct {
	calls chan string
	sent  chan protocol.Body
}

func (planner) Snapshot() *live.Picture {
	return &live.Picture{Streams: []live.Stream{{Name: "art", OnAir: true}, {Name: "later"}, {Name: "physics", OnAir: true}}}
}

func (p planner) SetLeaf(l live.Leaf) { p.calls <- fmt.Sprint("set ", l.Stream, " ", l.Fallback) }

func (p planner) RemoveLeaf(live.LeafID) { p.calls <- "remove" }

func (p planner) LeafFailed(_ live.LeafID, n protocol.NodeID) { p.calls <- fmt.Sprint("failed ", n) }

func (p planner) LeafSwitched(_ live.LeafID, n protocol.NodeID) {
	p.calls <- fmt.Sprint("switched ", n)
}

func (p planner) Send(n protocol.NodeID, body protocol.Body) {
	p.calls <- fmt.Sprintf("%T %d", body, n)
	p.sent <- body
}

type rig struct {
	*Service
	planner
	t      *testing.T
	store  *store.Store
	base   string
	client *http.Client
	stop   func()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func inRig(t *testing.T, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, planner: planner{make(chan string, 100), make(chan protocol.Body, 100)}}
		r.store = must(store.Open(t.Context(), store.Options{Dir: t.TempDir(), Create: true}))
		defer r.store.Close()
		service := admin.New(r.store, nil)
		r.Service = New(Config{
			Store: r.store, WatchingIsOpen: service.WatchingIsOpen,
			STUN: func() []netip.AddrPort { return []netip.AddrPort{netip.MustParseAddrPort("192.0.2.1:3478")} },
		})
		internet, mux := simnet.New(1), http.NewServeMux()
		machine, home := internet.Machine(simnet.SiteConfig{}), internet.Machine(simnet.SiteConfig{})
		listener, server := must(machine.ListenTCP(netip.AddrPortFrom(machine.Addr(), 80))), &http.Server{Handler: mux}
		r.Mount(mux)
		r.base = "http://" + machine.Addr().String()
		r.client = &http.Client{Transport: &http.Transport{
			DisableKeepAlives: true, DialContext: func(ctx context.Context, _, to string) (net.Conn, error) { return home.DialTCP(ctx, to) },
		}}
		var workers sync.WaitGroup
		defer workers.Wait()
		defer server.Close()
		ctx, stop := context.WithCancel(t.Context())
		r.stop = stop
		defer stop()
		workers.Go(func() { _ = server.Serve(listener) })
		workers.Go(func() { r.Run(ctx, r.planner) })
		synctest.Wait()
		test(r)
	})
}

func (r *rig) link(invite store.Invite) (store.InviteID, protocol.Secret) {
	invite.Role = protocol.RoleViewer
	invite, secret, err := r.store.CreateInvite(r.t.Context(), "test", invite)
	return must(invite, err).ID, secret
}

// expect checks all that the planner has been told since the last time.
func (r *rig) expect(want ...string) {
	r.t.Helper()
	time.Sleep(10 * time.Millisecond)
	var got []string
	for len(r.calls) > 0 {
		got = append(got, <-r.calls)
	}
	if !slices.Equal(got, want) {
		r.t.Fatalf("the planner was told %q, want %q", got, want)
	}
}

func (r *rig) dial(path string, header http.Header) *websocket.Conn {
	conn, _, err := websocket.Dial(r.t.Context(), r.base+path, &websocket.DialOptions{HTTPClient: r.client, HTTPHeader: header})
	if err != nil {
		return nil
	}
	r.t.Cleanup(func() { _ = conn.CloseNow() })
	return conn
}

type tab struct {
	t    *testing.T
	conn *websocket.Conn
}

func (r *rig) open(secret protocol.Secret) tab {
	b := tab{r.t, r.dial("/view/signal", nil)}
	b.say(fromPage{Secret: secret})
	return b
}

func (b tab) say(m fromPage) { _ = wsjson.Write(b.t.Context(), b.conn, m) }

// until returns the next message that suits, or a refusal.
func (b tab) until(suits func(toPage) bool) toPage {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.t.Context(), 5*time.Second)
	defer cancel()
	for {
		var m toPage
		if err := wsjson.Read(ctx, b.conn, &m); err != nil {
			b.t.Fatal(err)
		}
		if suits(m) || m.Refused != "" {
			return m
		}
	}
}

func hasProgramme(m toPage) bool { return m.Programme != nil }
func hasLinks(m toPage) bool     { return m.Links != nil }
func never(toPage) bool          { return false }

// watch returns the rig's first visit, once that has been placed.
func (r *rig) watch(secret protocol.Secret, placement live.Placement) (tab, []linkOrder) {
	b := r.open(secret)
	b.say(fromPage{Watch: &wish{Stream: "physics"}})
	r.expect("set physics false")
	r.Placed(1, placement)
	return b, b.until(hasLinks).Links
}

func TestWhoMayWatch(t *testing.T) {
	inRig(t, func(r *rig) {
		ctx := r.t.Context()
		_, limited := r.link(store.Invite{Streams: []protocol.StreamName{"physics"}, MaxUses: 1})
		_, expired := r.link(store.Invite{Expires: time.Now()})
		_, host, _ := r.store.CreateInvite(ctx, "test", store.Invite{Role: protocol.RoleHost})
		first := r.open(limited)
		if got := first.until(hasProgramme).Programme; len(got) != 1 || got[0].Stream != "physics" {
			r.t.Errorf("a link for one stream shows %v", got)
		}
		_ = r.store.SetAnyoneMayWatch(ctx, "test", true) // but the programme is private
		for secret, want := range map[protocol.Secret]refusal{limited: refusedFull, expired: refusedExpired, host: refusedUnknown, "": refusedNoLink} {
			if got := r.open(secret).until(hasProgramme).Refused; got != want {
				r.t.Errorf("got %q, want %q", got, want)
			}
		}
		if first.say(fromPage{Watch: &wish{Stream: "art"}}); first.until(never).Refused != refusedStream {
			r.t.Error("another stream was not refused as such")
		}
		_ = r.store.SetProgrammePublic(ctx, "test", true)
		anyone := r.open("")
		anyone.say(fromPage{Watch: &wish{Stream: "later"}})
		if got := anyone.until(hasProgramme).Programme; len(got) != 2 {
			r.t.Errorf("anyone sees %v", got)
		}
		if _ = r.store.SetProgrammePublic(ctx, "test", false); anyone.until(never).Refused != refusedNoLink {
			r.t.Error("making the programme private did not end the visit")
		}
		if r.dial("/view/signal", http.Header{"Origin": {"https://other.example"}}) != nil {
			r.t.Error("another site's page may signal")
		}
		r.expect()
	})
}

func TestSignallingFailoverAndRevocation(t *testing.T) {
	inRig(t, func(r *rig) {
		id, secret := r.link(store.Invite{})
		b, links := r.watch(secret, live.Placement{Main: dish, Backup: secondDish})
		for _, l := range slices.Concat(links, links) {
			b.say(fromPage{Link: l.Number, Offer: &protocol.WebRTC{User: "tab"}})
		}
		r.expect("*protocol.Viewer 1", "*protocol.Viewer 2")
		main := (<-r.sent).(*protocol.Viewer)
		r.Handle(secondDish, &protocol.ViewerAnswer{Session: main.Session, Answer: protocol.WebRTC{User: "not its session"}})
		r.Handle(dish, &protocol.ViewerAnswer{Session: main.Session, Answer: protocol.WebRTC{User: "dish"}})
		if m := b.until(func(m toPage) bool { return m.Answer != nil }); m.Link != links[0].Number || m.Answer.User != "dish" || main.Stream != "physics" {
			r.t.Errorf("%+v was answered with %+v", main, m.Answer)
		}

		b.say(fromPage{Link: links[1].Number, Playing: true, Switched: true})
		b.say(fromPage{Link: links[0].Number, Failed: true})
		r.expect("switched 2", "*protocol.ViewerEnd 1", "failed 1")
		r.Placed(1, live.Placement{Main: secondDish})
		time.Sleep(2 * reviewEvery)
		db := must(sql.Open("sqlite", r.store.Name()))
		defer db.Close()
		var counted int
		if err := db.QueryRow("SELECT browsers FROM v_browsers WHERE stream = 'physics' AND invite = $1", id).Scan(&counted); counted != 1 {
			r.t.Errorf("the view counts %d: %v", counted, err)
		}

		if _ = r.store.RevokeInvite(r.t.Context(), "test", id); b.until(never).Refused != refusedRevoked {
			r.t.Error("the page was not told of the revocation")
		}
		r.expect("*protocol.ViewerEnd 2", "remove")
	})
}

func TestAPeerPlaysOnUntilThePageHasMovedOrWhenTheServerStops(t *testing.T) {
	inRig(t, func(r *rig) {
		_, secret := r.link(store.Invite{})
		b, links := r.watch(secret, live.Placement{Main: dish})
		b.say(fromPage{Link: links[0].Number, Offer: &protocol.WebRTC{}})
		b.say(fromPage{Link: links[0].Number, Playing: true})
		r.expect("*protocol.Viewer 1")
		r.Placed(1, live.Placement{Main: secondDish})
		b.say(fromPage{Link: b.until(hasLinks).Links[0].Number, Offer: &protocol.WebRTC{}})
		r.expect("*protocol.Viewer 2")
		time.Sleep(handOver + reviewEvery)
		r.expect("*protocol.ViewerEnd 1")
		r.stop()
		r.expect("remove")
		if got := r.open(secret).until(never).Refused; got != refusedBusy {
			r.t.Errorf("a server that stands by says %q", got)
		}
	})
}

// plugLastResort returns the page's ticket, and the last resort's end of its pipe.
func (r *rig) plugLastResort() (store.InviteID, protocol.Secret, *websocket.Conn) {
	id, secret := r.link(store.Invite{})
	_, links := r.watch(secret, live.Placement{LastResort: lastResort})
	show := func(ticket protocol.Secret) *websocket.Conn {
		return r.dial(control.FeedPath, http.Header{"Authorization": {"Bearer " + string(ticket)}})
	}
	if show(links[0].Ticket) != nil {
		r.t.Error("the page's ticket passes for the last resort's")
	}
	return id, links[0].Ticket, show((<-r.sent).(*protocol.Viewer).Ticket)
}

func TestThePipeCarriesMessagesBothWaysUntilRevoked(t *testing.T) {
	inRig(t, func(r *rig) {
		id, ticket, peer := r.plugLastResort()
		page, ctx := r.dial("/view/media", nil), r.t.Context()
		_ = page.Write(ctx, websocket.MessageText, []byte(ticket))
		for _, way := range [][2]*websocket.Conn{{page, peer}, {peer, page}} {
			_ = way[0].Write(ctx, websocket.MessageBinary, []byte("hello"))
			if _, got, err := way[1].Read(ctx); string(got) != "hello" {
				r.t.Errorf("got %q, %v", got, err)
			}
		}
		_ = r.store.RevokeInvite(ctx, "test", id)
		revoked := time.Now()
		if _, _, err := page.Read(ctx); err == nil || time.Since(revoked) > 2*reviewEvery {
			r.t.Errorf("after %v: %v", time.Since(revoked), err)
		}
	})
}

func TestHLSComesFromTheLastResort(t *testing.T) {
	inRig(t, func(r *rig) {
		_, ticket, peer := r.plugLastResort()
		go func() {
			for ctx := r.t.Context(); ; {
				_, request, err := peer.Read(ctx)
				if err != nil {
					return
				}
				if !strings.Contains(string(request), "gone") {
					_ = peer.Write(ctx, websocket.MessageBinary, []byte("you said "))
					_ = peer.Write(ctx, websocket.MessageBinary, request)
				}
				_ = peer.Write(ctx, websocket.MessageBinary, nil)
			}
		}()
		for path, want := range map[string]string{
			string(ticket) + "/index.m3u8": "application/vnd.apple.mpegurl you said get index.m3u8",
			string(ticket) + "/hls/7.m4s":  "video/mp4 you said get hls/7.m4s",
			string(ticket) + "/hls/gone":   "404",
			"WRONG/index.m3u8":             "404",
		} {
			response := must(r.client.Get(r.base + "/view/hls/" + path))
			got := response.Header.Get("Content-Type") + " " + string(must(io.ReadAll(response.Body)))
			if _ = response.Body.Close(); !strings.Contains(got, want) {
				r.t.Errorf("got %q, want %q", got, want)
			}
		}
	})
}
