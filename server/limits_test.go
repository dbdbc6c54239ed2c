package server_test

import (
	"crypto/tls"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"charms/internal/control"
	"charms/internal/simnet"
	"charms/protocol"
	"charms/server/internal/guard"
)

func TestAnInviteForOneStreamCoversNoOther(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		_, answer := r.requestWith(r.site(), http.MethodPost, "/api/v1/invites", r.AdminToken, func(request *http.Request) {
			request.Body = io.NopCloser(strings.NewReader(`{"role": "relayer", "streams": ["art"]}`))
		})
		var made struct{ URL string }
		if err := json.Unmarshal([]byte(answer), &made); err != nil {
			t.Fatal(err, answer)
		}
		dish := join(t, r.site(), must(protocol.ParseInvite(made.URL)), "dish")
		for range 2 { // the second time, its rights come from the database
			dish.describe(true, publishing).expectRefusal(protocol.CodeForbidden)
			dish.Send(&asking.Requests[0])
			dish.expectRefusal(protocol.CodeForbidden)
			dish.Send(&protocol.Offer{Stream: "art", Source: true, Media: video})
			r.expectRow("SELECT group_concat(stream) FROM v_offers", "art")
			r.stop()
			r.running = start(t, r.config)
			dish = dish.again()
		}
	})
}

func TestAPageFromElsewhereDrivesNothing(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		status, _ := r.requestWith(r.site(), http.MethodGet, control.ControlPath, "", func(request *http.Request) {
			request.Header = http.Header{
				"Origin": {"https://elsewhere.example"}, "Connection": {"Upgrade"}, "Upgrade": {"websocket"},
				"Sec-Websocket-Version": {"13"}, "Sec-Websocket-Key": {"AAAAAAAAAAAAAAAAAAAAAA=="},
			}
		})
		if status != http.StatusForbidden {
			t.Errorf("a page's WebSocket got %d", status)
		}
		for _, path := range []string{"/metrics", "/signin"} {
			status, _ := r.requestWith(r.machine, http.MethodGet, "http://"+r.Portal.String()+path, "", func(request *http.Request) {
				request.Host = "elsewhere.example"
			})
			if status/100 != 4 {
				t.Errorf("%s under a foreign host name got %d", path, status)
			}
		}
	})
}

func TestSlowBodiesIdleBrowsersAndLargeHeadsAreDropped(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		const form = "POST /signin HTTP/1.1\r\nHost: a\r\nContent-Type: application/x-www-form-urlencoded\r\nContent-Length: 100\r\n\r\ntoken="
		for name, c := range map[string]struct {
			request, answer string
			within          time.Duration
		}{
			"a body that never ends": {form, "", 21 * time.Second},
			"an idle browser":        {"GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n", "HTTP/1.1 200", 16 * time.Second},
			"a head of 32 KiB":       {"GET / HTTP/1.1\r\nX: " + strings.Repeat("x", 32<<10) + "\r\n\r\n", "HTTP/1.1 431", time.Second},
		} {
			conn, began := tls.Client(must(r.site().DialTCP(t.Context(), r.Servers[0])), &tls.Config{InsecureSkipVerify: true}), time.Now()
			must(io.WriteString(conn, c.request))
			r.join(protocol.RoleHost, "room")
			answer, _ := io.ReadAll(conn)
			if took := time.Since(began); took > c.within || !strings.HasPrefix(string(answer), c.answer) {
				t.Errorf("%s was dropped after %v, with %.40q", name, took, answer)
			}
			_ = conn.Close()
		}
	})
}

func TestOneAddressHasABoundedNumberOfSilentPeers(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		options := optionsOf(r.internet.Machine(simnet.SiteConfig{}), r.invite(protocol.RoleHost))
		for range 600 {
			dial(t, options)
		}
		if _, err := control.Dial(t.Context(), options); !errors.Is(err, control.ErrStandby) {
			t.Fatalf("one more got %v", err)
		}
		r.join(protocol.RoleHost, "elsewhere")
		time.Sleep(16 * time.Second)
		join(t, options.Network, r.invite(protocol.RoleHost), "later")
	})
}

func TestFloodsOfResumesAndOfSessionMessagesAreCutOff(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		room := r.join(protocol.RoleHost, "room")
		for body, count := range map[protocol.Body]int{&protocol.Resume{}: 5, &protocol.Primed{Session: 1}: 21_000} {
			flooder := join(t, r.internet.Machine(simnet.SiteConfig{}), r.invite(protocol.RoleHost), "flooder")
			for range count {
				flooder.Send(body)
			}
			flooder.expectRefusal(protocol.CodeBusy)
			room.Send(&protocol.Browse{})
			await[*protocol.Catalog](room)
		}
	})
}

func TestGuessesAtTheTokenCountOnEveryRoute(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		guesser := r.internet.Machine(simnet.SiteConfig{})
		for range guard.FreeGuesses {
			r.request(guesser, http.MethodGet, "/api/v1/status", "guess")
		}
		held, _ := r.request(guesser, http.MethodGet, "/metrics", r.AdminToken)
		if other, _ := r.request(r.site(), http.MethodGet, "/metrics", r.AdminToken); held != http.StatusTooManyRequests || other != http.StatusOK {
			t.Errorf("the guesser got %d, and another %d", held, other)
		}
	})
}
