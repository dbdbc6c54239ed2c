// Package visitor follows a viewer's link as the page does, without a browser.
// It counts what it is sent and decodes nothing, so one machine can hold hundreds.
package visitor

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"
	"github.com/coder/websocket/wsjson"

	"charms/internal/netio"
	"charms/internal/testenv/rtctest"
	"charms/protocol"
)

// The page acknowledges after so many bytes, or so long.
const ackBytes, ackEvery = 8 << 10, 100 * time.Millisecond

// Visitor plays from the first link that the server orders, and keeps the others paused.
// It closes no link by itself, so what ends its media is the peer.
type Visitor struct {
	Network netio.Network
	Link    string
	Stream  protocol.StreamName
	// NoPeers makes it a browser without WebRTC.
	NoPeers bool

	// Received counts bytes of media, and Ordered the links that the server last ordered.
	Received, Ordered atomic.Int64

	signal *websocket.Conn
	first  atomic.Int64
}

// The messages of the signalling.
type (
	toServer struct {
		Secret  string           `json:"secret,omitempty"`
		Watch   *wish            `json:"watch,omitempty"`
		Link    int64            `json:"link,omitempty"`
		Offer   *protocol.WebRTC `json:"offer,omitempty"`
		Playing bool             `json:"playing,omitempty"`
	}
	wish struct {
		Stream  protocol.StreamName `json:"stream"`
		NoPeers bool                `json:"noPeers"`
	}
	fromServer struct {
		STUN  []netip.AddrPort
		Links []struct {
			Number int64
			Ticket string
		}
		Link   int64
		Answer *protocol.WebRTC
	}
)

// channel is either transport.
type channel interface {
	Send([]byte) error
	Receive() ([]byte, error)
}

// Run watches until ctx ends. It fails only if it cannot reach the server.
func (v *Visitor) Run(ctx context.Context) (err error) {
	if v.signal, err = v.dial(ctx, "/signal"); err != nil {
		return err
	}
	defer func() { _ = v.signal.CloseNow() }()
	_, secret, _ := strings.Cut(v.Link, "#")
	v.say(ctx, toServer{Secret: secret})
	v.say(ctx, toServer{Watch: &wish{v.Stream, v.NoPeers}})

	var links sync.WaitGroup
	defer links.Wait()
	var stun netip.AddrPort
	answers := map[int64]chan protocol.WebRTC{}
	for {
		var m fromServer
		if wsjson.Read(ctx, v.signal, &m) != nil {
			return nil
		}
		switch {
		case m.STUN != nil:
			stun = m.STUN[0]
		case m.Answer != nil:
			answers[m.Link] <- *m.Answer
		case m.Links == nil:
			v.say(ctx, toServer{})
		default:
			v.Ordered.Store(int64(len(m.Links)))
		}
		for i, order := range m.Links {
			if i == 0 {
				v.first.Store(order.Number)
			}
			if answers[order.Number] != nil {
				continue
			}
			answer := make(chan protocol.WebRTC, 1)
			answers[order.Number] = answer
			if order.Ticket != "" {
				links.Go(func() { v.throughServer(ctx, order.Number, order.Ticket) })
			} else {
				links.Go(func() { v.direct(ctx, order.Number, stun, answer) })
			}
		}
	}
}

func (v *Visitor) dial(ctx context.Context, path string) (*websocket.Conn, error) {
	page, _, _ := strings.Cut(v.Link, "#")
	client := &http.Client{Transport: &http.Transport{
		DialContext:     func(ctx context.Context, _, to string) (net.Conn, error) { return v.Network.DialTCP(ctx, to) },
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, //nolint:gosec // the test's own server
	}}
	conn, _, err := websocket.Dial(ctx, page+path, &websocket.DialOptions{HTTPClient: client}) //nolint:bodyclose // the library owns the body
	return conn, err
}

func (v *Visitor) say(ctx context.Context, m toServer) {
	_ = wsjson.Write(ctx, v.signal, m) // Run notices the end
}

func (v *Visitor) direct(ctx context.Context, number int64, stun netip.AddrPort, answer <-chan protocol.WebRTC) {
	browser, err := rtctest.New(ctx, v.Network, netip.Addr{}, stun)
	if err != nil {
		return
	}
	defer browser.Close()
	v.say(ctx, toServer{Link: number, Offer: &browser.Offer})
	select {
	case <-ctx.Done():
	case theirs := <-answer:
		if browser.Connect(ctx, theirs) == nil {
			defer context.AfterFunc(ctx, browser.Close)()
			v.read(ctx, number, browser)
		}
	}
}

// pipe is the way to the last resort.
type pipe struct {
	ctx  context.Context
	conn *websocket.Conn
}

func (p pipe) Send(message []byte) error { return p.conn.Write(p.ctx, websocket.MessageText, message) }

func (p pipe) Receive() ([]byte, error) {
	_, message, err := p.conn.Read(p.ctx)
	return message, err
}

func (v *Visitor) throughServer(ctx context.Context, number int64, ticket string) {
	conn, err := v.dial(ctx, "/media")
	if err != nil {
		return
	}
	defer func() { _ = conn.CloseNow() }()
	if p := (pipe{ctx, conn}); p.Send([]byte(ticket)) == nil {
		v.read(ctx, number, p)
	}
}

// read takes a link's messages until it ends.
func (v *Visitor) read(ctx context.Context, number int64, c channel) {
	var got, acked int
	var ackedAt time.Time
	var playing bool
	for err := c.Send([]byte("pause 0 -")); err == nil; {
		var message []byte
		if message, err = c.Receive(); err != nil {
			return
		}
		if kind := message[0]; kind == 'D' || kind == 'E' {
			v.Received.Add(int64(len(message)))
		} else if kind == 'B' && !playing && v.first.Load() == number {
			playing, err = true, c.Send([]byte("play 1 -"))
			v.say(ctx, toServer{Link: number, Playing: true})
		}
		if got += len(message); got-acked >= ackBytes || time.Since(ackedAt) >= ackEvery {
			acked, ackedAt, err = got, time.Now(), c.Send(fmt.Append(nil, "got ", got))
		}
	}
}
