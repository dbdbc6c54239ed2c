package integration

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"charms/internal/simnet"
	"charms/peer"
	"charms/protocol"
)

// admin posts to the JSON API.
func (w *world) admin(path, body string) {
	w.Helper()
	machine := w.net.Machine(simnet.SiteConfig{})
	transport := &http.Transport{
		DialContext:     func(ctx context.Context, _, address string) (net.Conn, error) { return machine.DialTCP(ctx, address) },
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, DisableKeepAlives: true,
	}
	request, err := http.NewRequestWithContext(w.ctx, http.MethodPost, "https://"+w.info.Servers[0]+"/api/v1/"+path, strings.NewReader(body))
	w.must(err)
	request.Header.Set("Authorization", "Bearer "+string(w.info.AdminToken))
	response, err := transport.RoundTrip(request)
	w.must(err)
	defer func() { _ = response.Body.Close() }()
	if answer, _ := io.ReadAll(response.Body); response.StatusCode >= 300 {
		w.Fatalf("%s: %s %s", path, response.Status, answer)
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
