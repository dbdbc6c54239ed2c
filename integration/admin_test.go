package integration

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"charms/internal/simnet"
	"charms/peer"
	"charms/protocol"
)

// fetch makes one request from a machine, and returns the status and the body.
func (w *world) fetch(from *simnet.Machine, method, url, body string, header http.Header) (int, string) {
	w.Helper()
	transport := &http.Transport{
		DialContext:     func(ctx context.Context, _, address string) (net.Conn, error) { return from.DialTCP(ctx, address) },
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, DisableKeepAlives: true,
	}
	request, err := http.NewRequestWithContext(w.ctx, method, url, strings.NewReader(body))
	w.must(err)
	maps.Copy(request.Header, header)
	response, err := transport.RoundTrip(request)
	w.must(err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	w.must(err)
	return response.StatusCode, string(answer)
}

// post posts to the JSON API.
func (w *world) post(path, body string) (status int, answer string) {
	w.Helper()
	header := http.Header{"Authorization": {"Bearer " + string(w.info.AdminToken)}}
	return w.fetch(w.net.Machine(simnet.SiteConfig{}), http.MethodPost, "https://"+w.info.Servers[0]+"/api/v1/"+path, body, header)
}

// admin wants a post to succeed.
func (w *world) admin(path, body string) {
	w.Helper()
	if status, answer := w.post(path, body); status >= 300 {
		w.Fatalf("%s: %d %s", path, status, answer)
	}
}

func (w *world) idOf(n *worldNode) string {
	w.Helper()
	return w.ask("SELECT id FROM v_nodes WHERE name = ?", n.name)[0]
}

// starved wants a site to get no media for a while.
func (w *world) starved(n *worldNode) {
	w.Helper()
	before := n.machine.Site().Counters().Received
	time.Sleep(3 * time.Second)
	if got := n.machine.Site().Counters().Received - before; got > 5000 {
		w.Errorf("%s still got %d bytes in 3 s", n.name, got)
	}
}

func TestARevokedNodeGetsNoMedia(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		_, _, room := twoDishes(w)
		// It does not hear of it, so only the relayers can act.
		w.net.Partition(room.machine.Site(), w.serverMachine.Site(), true)
		w.admin("nodes/"+w.idOf(room)+"/revoke", "")
		time.Sleep(time.Second)
		w.starved(room)
		w.net.Partition(room.machine.Site(), w.serverMachine.Site(), false)
		time.Sleep(30 * time.Second)
		if err := room.stop(); err == nil || !strings.Contains(err.Error(), "revoked") {
			w.Errorf("the peer ended with %v", err)
		}
	})
}

func TestAPeerShowsItsHealthAndMetrics(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		w.broadcast()
		w.relayer("dish", behindNAT)
		room := w.host("room", behindNAT, func(c *peer.Config) { c.HTTP = peer.Listen{} })
		w.plays(room, 2*time.Second)
		expect := func(path string, header http.Header, wantStatus int, want string) {
			w.Helper()
			if status, text := w.fetch(room.machine, http.MethodGet, "http://127.0.0.1:8580"+path, "", header); status != wantStatus || !strings.Contains(text, want) {
				w.Errorf("%s: %d %s", path, status, text)
			}
		}
		expect("/metrics", nil, http.StatusOK, `charms_peer_health{health="healthy",stream="lecture"} 1`)
		expect("/metrics", http.Header{"Origin": {"https://elsewhere.example"}, "Sec-Fetch-Site": {"cross-site"}}, http.StatusForbidden, "")
		w.crashServer()
		time.Sleep(20 * time.Second)
		expect("/healthz", nil, http.StatusOK, "streams flowing: 1")
		w.stopEncoder()
		time.Sleep(5 * time.Second)
		expect("/healthz", nil, http.StatusServiceUnavailable, "connected to the server: false")
	})
}

func TestDrainingMovesHostsWithoutAPause(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		main, backup, room := twoDishes(w)
		w.admin("nodes/"+w.idOf(main)+"/drain", "")
		time.Sleep(3 * time.Second)
		if w.whole(room, 60*time.Millisecond); w.feeder(room, protocol.Main) != backup {
			w.Error("the host stayed")
		}
	})
}

func TestABookedHostIsReadyForTheFirstPacketAndLetGoAtTheEnd(t *testing.T) {
	inWorld(t, 1, thin, func(w *world) {
		w.relayer("dish", behindNAT)
		room := w.host("room", behindNAT, func(c *peer.Config) { c.Stream, c.Out = "", "" })
		time.Sleep(2 * time.Second)
		start := time.Now().Add(10 * time.Minute).Truncate(time.Second)
		end := start.Add(time.Minute)
		w.admin("events", fmt.Sprintf(`{"stream": %q, "start": %q, "end": %q, "hosts": [%s]}`,
			lecture, start.Format(time.RFC3339), end.Format(time.RFC3339), w.idOf(room)))
		const sessions = "SELECT relayer FROM v_sessions WHERE host = 'room' AND state = 'active'"
		if time.Sleep(time.Minute); len(w.ask(sessions)) > 0 {
			w.Error("the host was matched long before the event")
		}
		if time.Sleep(time.Until(start)); len(w.ask(sessions)) == 0 {
			w.Fatal("the host was not matched in time")
		}
		before := room.machine.Site().Counters().Received
		w.broadcast()
		if time.Sleep(25 * time.Millisecond); room.machine.Site().Counters().Received-before < 1328 {
			w.Error("the first picture did not come at path delay")
		}
		if time.Sleep(time.Until(end) + 2*time.Second); len(w.ask(sessions)) > 0 {
			w.Error("the session outlived the event")
		}
		w.starved(room)
	})
}
