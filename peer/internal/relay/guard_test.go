package relay

import (
	"math"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/netio"
	"charms/internal/simnet"
	"charms/peer/internal/envelope"
	"charms/peer/internal/mesh"
	"charms/protocol"
)

func TestAlteredAndReplayedDatagramsNeverReachAPlayer(t *testing.T) {
	inRig(t, 1, func(r *rig) {
		_, host, v := hop(r, simnet.Link{Delay: 20 * ms}, encoder{})
		r.net.Tap(func(p *simnet.Packet) bool {
			replay, altered := *p, *p
			replay.Data, altered.Data = slices.Clone(p.Data), slices.Clone(p.Data)
			altered.Data[len(p.Data)/2]++
			r.net.Inject(altered)
			time.AfterFunc(500*ms, func() { r.net.Inject(replay) })
			return true
		})
		time.Sleep(2 * time.Second)
		r.net.Tap(nil)
		time.Sleep(time.Second)
		if v.whole(40 * ms); host.standing().Total != (protocol.LossCount{}) {
			r.Errorf("counted %+v", host.standing().Total)
		}
	})
}

// discard counts what it is sent.
type discard struct{ calls, runs int }

func (d *discard) WriteBatch(batch []netio.Datagram) error {
	d.calls, d.runs = d.calls+1, d.runs+len(batch)
	return nil
}

// attached opens a session that plays, whose other end is the test.
func attached(tb testing.TB, e *Engine, id protocol.SessionID, side protocol.Side, w netio.Writer) (send func([]byte)) {
	key := protocol.Key("0123456789abcdef")
	if err := e.Open(&protocol.Session{ID: id, Stream: lecture, Media: testMedia, Role: protocol.Main, Side: side, SendKey: key, ReceiveKey: key}); err != nil {
		tb.Fatal(err)
	}
	var routes mesh.Routes
	for i := range routes.Channels {
		routes.Channels[i] = mesh.Route{Writer: w, Addr: netip.AddrPortFrom(netip.IPv6Loopback(), uint16(id))}
	}
	e.Route(id, routes)
	sealer, _ := envelope.NewSealer(id, key)
	batch := []netio.Datagram{{Data: make([]byte, 0, maxMTU)}}
	send = func(frame []byte) {
		batch[0].Data = slices.Grow(batch[0].Data[:0], len(frame)+envelope.Overhead)[:len(frame)+envelope.Overhead]
		sealer.Seal(batch[0].Data, frame)
		e.Receive(batch)
	}
	var opening protocol.Body = &protocol.Play{Turn: 1, Opening: true}
	if side == protocol.SideHost {
		opening = &protocol.Playing{Turn: 1, Lanes: []protocol.LaneStart{{Lane: 0}, {Lane: 1}, {Lane: 2}, {Lane: 3}}}
	}
	send(new(link).signalFrame(opening))
	return send
}

func TestWildIndexesTakeBoundedMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := New(Config{Latency: time.Second})
		send := attached(t, e, 1, protocol.SideHost, &discard{})
		var index uint32
		for _, leap := range []uint32{16000, 16000, 16000, 1<<31 - 1, 30000, 1 << 31, 16000} {
			index += leap
			send(envelope.AppendMark([]byte{byte(envelope.KindBeat)}, 0, index))
			holes := 0
			for range e.streams[lecture].main.inputs[0].Holes() {
				holes++
			}
			if holes > 1<<15 {
				t.Fatalf("%d holes at index %d", holes, index)
			}
		}
	})
}

func TestTheLargestSignalFitsTheSmallestMTU(t *testing.T) {
	anchor := protocol.Anchor{Lane: 127, Packets: make([]byte, 6*anchorNames), Age: math.MaxInt64}
	l := link{signals: math.MaxUint32 - 1}
	frame := l.signalFrame(&protocol.Play{Turn: math.MaxUint32, Anchors: slices.Repeat([]protocol.Anchor{anchor}, signalPiece)})
	if size := len(frame) + envelope.Overhead; size > minMTU {
		t.Errorf("a Play takes %d bytes", size)
	}
}

// FuzzFrames is a peer that has the key and sends nonsense, to both ends of a link.
func FuzzFrames(f *testing.F) {
	media := (&envelope.Media{Index: 3, ID: 5, Prev: 4, Size: 4, Parts: 2, Payload: []byte{1, 2}}).Append(nil)
	whole := (&envelope.Media{ID: 1, Size: 12, Parts: 1, Flags: envelope.Key, Payload: make([]byte, 12)}).Append(nil)
	reports, _ := envelope.MarshalReports(envelope.Reception{}, []envelope.Ask{{Index: 0, Copies: 9}})
	f.Add(whole, media, envelope.AppendMark([]byte{byte(envelope.KindBeat)}, 0, 9))
	f.Add(whole, (&envelope.Feedback{Clock: 1, Ask: true, RTCP: reports[0]}).Append(nil), (&envelope.Status{Turn: 1}).Append(nil))
	f.Add(whole, new(link).signalFrame(&protocol.Play{Turn: 2, Anchors: []protocol.Anchor{{Age: 1}}}), []byte{byte(envelope.KindProbe), 0x40})
	f.Fuzz(func(t *testing.T, a, b, c []byte) {
		synctest.Test(t, func(t *testing.T) {
			e := New(Config{Latency: time.Second})
			up, down := attached(t, e, 1, protocol.SideHost, &discard{}), attached(t, e, 2, protocol.SideRelayer, &discard{})
			for _, frame := range [][]byte{a, b, c} {
				up(frame)
				down(frame)
				time.Sleep(600 * ms)
				e.tick()
			}
			if s := e.Standings(); len(s) != 1 || s[0].Packets > 3 {
				t.Fatalf("three frames left %+v", s)
			}
		})
	})
}
