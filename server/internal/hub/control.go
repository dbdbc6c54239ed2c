package hub

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"charms/internal/contain"
	"charms/internal/control"
	"charms/protocol"
	"charms/server/internal/overlay"
)

const (
	// helloWithin allows for a round trip of 4 s and a lost segment.
	helloWithin = 15 * time.Second

	// Reports come at most this often, and ever less so beyond
	// reportsPerSecond × fastestReports nodes.
	fastestReports   = 2 * time.Second
	slowestReports   = 30 * time.Second
	reportsPerSecond = 250

	// A node that sends more than this is cut off. Messages about sessions are
	// cheap, and a large relayer sends thousands when a crowd arrives.
	messagesPerSecond, messageBurst = 50, 1_000
	sessionsPerSecond, sessionBurst = 2_000, 20_000
)

// ServeControl serves control.ControlPath, and returns when the connection has ended.
func (h *Hub) ServeControl(w http.ResponseWriter, r *http.Request) {
	h.serve(w, r, func(t *term, from netip.Addr) {
		if !h.strangers.Take(from) {
			h.refused.Add(1)
			turnAway(w, http.StatusServiceUnavailable, "too many connections")
			return
		}
		greeted := sync.OnceFunc(func() { h.strangers.Leave(from) })
		defer greeted()
		conn, err := control.Accept(w, r)
		if err != nil {
			h.refused.Add(1)
			return
		}
		defer conn.CloseNow()
		id, welcomed := t.greet(conn, from)
		greeted()
		if !welcomed {
			h.refused.Add(1)
			return
		}
		err = contain.Run(h.config.Log, "a node's connection", func() error { return t.listen(conn, id) })
		if h.config.Past != nil {
			h.config.Past.Disconnect(id, conn)
		}
		t.do(func(now time.Time) {
			if t.clients[id] == conn {
				delete(t.clients, id)
				t.overlay.Disconnect(now, id, err.Error())
			}
		})
		if refusal, ok := errors.AsType[*protocol.Error](err); ok {
			h.refused.Add(1)
			refuse(conn, refusal)
		}
	})
}

// greet answers a Hello, and reports whether that was with Welcome.
func (t *term) greet(conn *control.Conn, from netip.Addr) (_ protocol.NodeID, welcomed bool) {
	ctx, cancel := context.WithTimeout(t.ctx, helloWithin)
	defer cancel()
	body, err := conn.Receive(ctx)
	hello, ok := body.(*protocol.Hello)
	switch {
	case errors.Is(err, control.ErrMalformed):
		conn.Close() // it has been told why
		return 0, false
	case err != nil:
		return 0, false
	case !ok:
		refuse(conn, &protocol.Error{Code: protocol.CodeMalformed, Reason: "the first message must be a Hello"})
		return 0, false
	}
	admitted, refusal := t.admit(*hello, from)
	if refusal == nil {
		refusal = t.welcome(conn, *hello, admitted, from)
	}
	if refusal != nil {
		refuse(conn, refusal)
		return 0, false
	}
	return admitted.ID, true
}

func (t *term) welcome(conn *control.Conn, hello protocol.Hello, admitted admission, from netip.Addr) *protocol.Error {
	member := admitted.Member
	local := conn.LocalAddr().Addr().Unmap()
	arrival := overlay.Arrival{
		Member: member, Acts: cmp.Or(hello.Role, member.Role), Software: hello.Software, Features: hello.Features.List(),
		Seen: from, Beside: from.IsLoopback() || from == local,
	}
	m := &protocol.Welcome{Node: member.ID, Name: member.Name, Cookie: admitted.cookie, Role: arrival.Acts, Uplink: member.Uplink}
	if !arrival.Beside {
		local = netip.Addr{}
	}
	if t.hub.config.Past != nil {
		m.Features = protocol.FeaturesOf(append(m.Features.List(), protocol.FeatureRecordings)...)
	}
	m.Servers, m.STUN = t.hub.config.Directions(local)

	refusal := &protocol.Error{Code: protocol.CodeBusy, Reason: "this server no longer leads"}
	t.do(func(now time.Time) {
		if t.overlay.Member(member.ID).Revoked {
			refusal = &protocol.Error{Code: protocol.CodeRevoked, Reason: "an admin has revoked this node: ask for a new invite"}
			return
		}
		t.Expel(member.ID, &protocol.Error{Code: protocol.CodeReplaced, Reason: "this node has connected again: two programs may be using copies of one state folder"})
		t.clients[member.ID] = conn
		t.remember(hello, admitted)
		m.ReportEvery = min(max(time.Duration(len(t.clients))*time.Second/reportsPerSecond, fastestReports), slowestReports)
		conn.Send(m)
		t.overlay.Connect(now, arrival)
		t.connectPast(hello, member, conn)
		refusal = nil
	})
	return refusal
}

func refuse(conn *control.Conn, refusal *protocol.Error) {
	conn.Send(refusal)
	conn.Close()
}

// listen gives a node's messages to the overlay, and returns why it stopped.
// That is a *protocol.Error if the node is to be told.
func (t *term) listen(conn *control.Conn, id protocol.NodeID) error {
	messages, sessions := rate.NewLimiter(messagesPerSecond, messageBurst), rate.NewLimiter(sessionsPerSecond, sessionBurst)
	for {
		body, err := conn.Receive(t.ctx)
		if errors.Is(err, control.ErrMalformed) {
			continue
		}
		if err != nil {
			return err
		}
		limiter, cost := messages, 1
		switch body.(type) {
		case *protocol.Primed, *protocol.SessionState, *protocol.PathProbed, *protocol.Close, *protocol.ViewerAnswer, *protocol.ViewerEnd:
			limiter = sessions
		case *protocol.Resume:
			cost = messageBurst / 4 // it touches all of the node's sessions
		}
		if !limiter.AllowN(time.Now(), cost) {
			return &protocol.Error{Code: protocol.CodeBusy, Reason: "this node sends too many messages"}
		}
		t.handle(conn, id, body)
	}
}

// handle passes a message to the part of the server that it is for.
func (t *term) handle(conn *control.Conn, id protocol.NodeID, body protocol.Body) {
	config := &t.hub.config
	switch m := body.(type) {
	case *protocol.ViewerAnswer, *protocol.ViewerEnd:
		if config.Viewers != nil {
			config.Viewers.Handle(id, body)
		}
		return
	case *protocol.Profile:
		claimed := m.Proofs
		if m.Proofs = nil; config.Proven != nil {
			m.Proofs = config.Proven(claimed)
		}
	}
	t.do(func(now time.Time) {
		if t.clients[id] == conn && !t.handlePast(id, body) {
			t.overlay.Handle(now, id, body)
		}
	})
}
