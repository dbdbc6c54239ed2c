// Package post is the overlay's way out: messages to nodes, and events for the history.
package post

import (
	"io"
	"strings"
	"time"
	"unicode"

	"golang.org/x/time/rate"

	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/overlay/graph"
)

const (
	// One node adds EventBurst events to the history, and then one every eventEvery.
	EventBurst = 100
	eventEvery = 5 * time.Second
	// maxText is about the most bytes of a peer's own words that are kept.
	maxText = 200
)

// Output carries out decisions. Its methods neither block nor call the overlay.
type Output interface {
	// Send is called only for connected nodes, and keeps nothing of the body.
	Send(to protocol.NodeID, body protocol.Body)
	// Ping asks for a call of Alive once the node shows life.
	Ping(node protocol.NodeID)
	// Expel tells a node why, and ends its control connection. No Disconnect need follow.
	Expel(node protocol.NodeID, why *protocol.Error)
	// OpenTunnel lets the two nodes exchange a session's datagrams, until CloseTunnel.
	OpenTunnel(session protocol.SessionID, a, b protocol.NodeID)
	CloseTunnel(session protocol.SessionID)
	// AdmitProbe has the server's own bandwidth server honour a grant.
	AdmitProbe(grant *protocol.MeasureGrant)
	// Place tells where a browser is now served, whenever that changes.
	Place(leaf live.LeafID, at live.Placement)
}

// Post is an Output and a Recorder, with what all their users need.
type Post struct {
	Output
	live.Recorder
	rand io.Reader
	// limits outlast connections, and hold at most one for each member.
	limits map[protocol.NodeID]*rate.Limiter
}

// New returns a Post. rand gives keys, and must not fail.
func New(out Output, recorder live.Recorder, rand io.Reader) *Post {
	return &Post{out, recorder, rand, map[protocol.NodeID]*rate.Limiter{}}
}

// Tell sends a message to a node, if that is connected.
func (p *Post) Tell(n *graph.Node, body protocol.Body) {
	if n.Online && !n.IsBrowser() {
		p.Send(n.ID, body)
	}
}

// Record adds an event to the history, within the limit of the node that it is about.
func (p *Post) Record(now time.Time, n *graph.Node, event live.Event) {
	if p.limits[n.ID] == nil {
		p.limits[n.ID] = rate.NewLimiter(rate.Every(eventEvery), EventBurst)
	}
	if p.limits[n.ID].AllowN(now, 1) {
		event.At, event.Node, event.Name = now, n.ID, n.Name
		p.Event(event)
	}
}

// Random returns fresh key material.
func (p *Post) Random(size int) []byte {
	b := make([]byte, size)
	if _, err := io.ReadFull(p.rand, b); err != nil {
		panic("overlay: no randomness for keys: " + err.Error())
	}
	return b
}

// Clip makes a peer's text short and printable, for it is passed on to others.
func Clip(text string) string {
	var b strings.Builder
	for _, r := range text {
		if b.Len() >= maxText {
			break
		}
		if !unicode.IsPrint(r) {
			r = ' '
		}
		b.WriteRune(r)
	}
	return b.String()
}
