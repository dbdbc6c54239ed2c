package viewers

import (
	"context"
	"errors"
	"net/http"
	"net/netip"
	"time"

	"github.com/coder/websocket"
	"github.com/coder/websocket/wsjson"
	"golang.org/x/time/rate"

	"charms/protocol"
	"charms/server/internal/guard"
)

const (
	// maxSignal is several times an offer.
	maxSignal = 4 << 10
	// A browser that says more than this is cut off.
	signalsPerSecond, signalBurst = 5, 60
	// The page is told something every pulseEvery, and answers. silentAfter allows for two that are late.
	pulseEvery, silentAfter = 5 * time.Second, 15 * time.Second
)

// fromPage is what static/signal.js sends. An empty one only shows life.
type fromPage struct {
	// Secret comes first, and is empty without a link.
	Secret protocol.Secret `json:"secret"`
	// Watch says what the page wants, and again when that changes.
	Watch *wish `json:"watch"`
	// The rest are about Link: its offer, that it has failed, and that it is the one that plays.
	Link    int              `json:"link"`
	Offer   *protocol.WebRTC `json:"offer"`
	Failed  bool             `json:"failed"`
	Playing bool             `json:"playing"`
	// Switched adds that the page has given up the main for it.
	Switched bool `json:"switched"`
}

type wish struct {
	Stream   protocol.StreamName `json:"stream"`
	NoPeers  bool                `json:"noPeers"`
	Fallback bool                `json:"fallback"`
}

// toPage is what the page is sent. An empty one asks for a sign of life.
type toPage struct {
	Refused refusal `json:"refused,omitempty"`
	// Elsewhere names the other servers, where this one stands by.
	Elsewhere []string         `json:"elsewhere,omitempty"`
	STUN      []netip.AddrPort `json:"stun,omitempty"`
	Programme []item           `json:"programme,omitzero"`
	// Links are all that the page should have, the one to play first. With none, it waits for room.
	Links  []linkOrder      `json:"links,omitzero"`
	Link   int              `json:"link,omitempty"`
	Answer *protocol.WebRTC `json:"answer,omitempty"`
}

type linkOrder struct {
	Number int `json:"number"`
	// Ticket is set for the last resort.
	Ticket protocol.Secret `json:"ticket,omitempty"`
}

// page is the signalling connection of one browser.
type page struct {
	conn    *websocket.Conn
	limiter *rate.Limiter
}

func (p page) receive(ctx context.Context) (m fromPage, err error) {
	ctx, cancel := context.WithTimeout(ctx, silentAfter)
	defer cancel()
	if err = wsjson.Read(ctx, p.conn, &m); err == nil && !p.limiter.Allow() {
		err = errors.New("the page sends too much")
	}
	return m, err
}

// send closes the connection if the page does not read, and receive then fails.
func (p page) send(ctx context.Context, m toPage) {
	ctx, cancel := context.WithTimeout(ctx, reviewEvery)
	defer cancel()
	if wsjson.Write(ctx, p.conn, m) != nil {
		_ = p.conn.CloseNow()
	}
}

// serveSignalling returns when the browser has left.
func (s *Service) serveSignalling(w http.ResponseWriter, r *http.Request) {
	conn, err := websocket.Accept(w, r, nil) // which refuses other sites' pages
	if err != nil {
		return
	}
	defer func() { _ = conn.CloseNow() }()
	conn.SetReadLimit(maxSignal)
	p := page{conn, rate.NewLimiter(signalsPerSecond, signalBurst)}
	hello, err := p.receive(r.Context())
	if err != nil {
		return
	}
	t := s.enter()
	if t == nil {
		others, _ := s.config.Store.OtherServers(r.Context()) // without them the page tries here again
		p.send(r.Context(), toPage{Refused: refusedBusy, Elsewhere: others})
		return
	}
	defer t.workers.Done()
	from := guard.Remote(r.RemoteAddr)
	g, err := s.access.admit(t.ctx, hello.Secret, from)
	if err == nil {
		defer s.access.leave(g)
		err = s.newVisit(t, p, g, from).run()
	}
	if refused, ok := errors.AsType[refusal](err); ok {
		p.send(t.ctx, toPage{Refused: refused})
	}
}
