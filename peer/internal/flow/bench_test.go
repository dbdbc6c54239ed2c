package flow

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"charms/internal/netio"
	"charms/peer/internal/envelope"
	"charms/peer/internal/link"
	"charms/peer/internal/mesh"
	"charms/peer/internal/uplink"
	"charms/protocol"
)

const ms = time.Millisecond

var testMedia = protocol.Media{Tracks: []protocol.Track{
	{Kind: "video", Formats: []protocol.Format{{PayloadType: 96, Encoding: "X-TEST", ClockRate: 90000}}},
	{Kind: "audio", Formats: []protocol.Format{{PayloadType: 97, Encoding: "X-TEST", ClockRate: 48000}}},
}}

// bench is one Flow, the other end of whose links is the test.
type bench struct {
	*Flow
	now   time.Time
	wire  *wire
	steps int
}

// wire counts what it is sent.
type wire struct{ calls, runs, bytes int }

func (w *wire) WriteBatch(batch []netio.Datagram) error {
	w.calls, w.runs = w.calls+1, w.runs+len(batch)
	for i := range batch {
		w.bytes += len(batch[i].Data)
	}
	return nil
}

func newBench(source bool) *bench {
	now := time.Unix(1e9, 0)
	return &bench{Flow: New(&link.Node{Latency: time.Second, Uplink: uplink.New(now)}, "lecture", testMedia, source, now), now: now, wire: new(wire)}
}

func (b *bench) step() {
	b.Step(b.now)
	for mail := b.TakeMail(); !mail.Empty(); mail = b.TakeMail() {
		Transcribe(mail)(b.Flow, b.now)
		b.Step(b.now)
	}
	b.TakeEvents()
}

// wait lets time pass, and counts the steps that the Flow asks for.
func (b *bench) wait(d time.Duration) {
	end := b.now.Add(d)
	for next := b.Next(); !next.IsZero() && next.Before(end); next = b.Next() {
		b.now = next
		b.step()
		b.steps++
	}
	b.now = end
}

func signalFrame(body protocol.Body) []byte {
	text, _ := protocol.Marshal(protocol.Message{Seq: 1, Body: body})
	return append([]byte{byte(envelope.KindSignal)}, text...)
}

// attach opens a session that plays, and returns how to send it a frame.
func (b *bench) attach(tb testing.TB, id protocol.SessionID, side protocol.Side) (send func([]byte)) {
	key := protocol.Key("0123456789abcdef")
	if err := b.Open(&protocol.Session{ID: id, Role: protocol.Main, Side: side, SendKey: key, ReceiveKey: key}); err != nil {
		tb.Fatal(err)
	}
	var routes mesh.Routes
	for i := range routes.Channels {
		routes.Channels[i] = mesh.Route{Writer: b.wire, Addr: netip.AddrPortFrom(netip.IPv6Loopback(), uint16(id))}
	}
	b.Route(id, routes, b.now)
	b.step()
	sealer, _ := envelope.NewSealer(id, key)
	d := new(netio.Datagram)
	send = func(frame []byte) {
		d.Data = slices.Grow(d.Data[:0], len(frame)+envelope.Overhead)[:len(frame)+envelope.Overhead]
		sealer.Seal(d.Data, frame)
		b.Receive(id, d, b.now)
		b.step()
	}
	var opening protocol.Body = &protocol.Play{Turn: 1, Opening: true, Format: envelope.Format}
	if side == protocol.SideHost {
		opening = &protocol.Playing{Turn: 1, Format: envelope.Format, Lanes: []protocol.LaneStart{{Lane: 0}, {Lane: 1}, {Lane: 2}, {Lane: 3}}}
	}
	send(signalFrame(opening))
	return send
}
