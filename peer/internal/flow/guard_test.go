package flow

import (
	"testing"

	"charms/peer/internal/envelope"
	"charms/protocol"
)

func TestWildIndexesAreAskedForWithinBounds(t *testing.T) {
	b := newBench(false)
	send := b.attach(t, 1, protocol.SideHost)
	var index uint32
	for _, leap := range []uint32{16000, 16000, 16000, 1<<31 - 1, 30000, 1 << 31, 16000} {
		index += leap
		*b.wire = wire{}
		send(envelope.AppendMark([]byte{byte(envelope.KindBeat)}, 0, index))
		b.wait(5 * ms)
		if b.wire.runs > 100 {
			t.Fatalf("%d datagrams at index %d", b.wire.runs, index)
		}
	}
}

// FuzzFrames is a peer that has the key and sends nonsense, to both ends of a link.
func FuzzFrames(f *testing.F) {
	media := (&envelope.Media{Index: 3, ID: 5, Prev: 4, Size: 4, Parts: 2, Payload: []byte{1, 2}}).Append(nil)
	whole := (&envelope.Media{ID: 1, Size: 12, Parts: 1, Flags: envelope.Key, Payload: make([]byte, 12), Timed: true, Stuffing: []byte{1}}).Append(nil)
	reports, _ := envelope.MarshalReports(envelope.Reception{}, []envelope.Ask{{Index: 0, Copies: 9}})
	var parity envelope.Parity
	parity.Toggle(2, whole)
	f.Add(whole, media, envelope.AppendMark([]byte{byte(envelope.KindBeat)}, 0, 9))
	f.Add(whole, (&envelope.Feedback{Clock: 1, Ask: true, RTCP: reports[0]}).Append(nil), (&envelope.Status{Turn: 1, Rate: 1}).Append(nil))
	f.Add(whole, signalFrame(&protocol.Play{Turn: 2, Anchors: []protocol.Anchor{{Age: 1}}}), []byte{byte(envelope.KindProbe), 0x40})
	f.Add(signalFrame(&protocol.Play{Turn: 2, Opening: true, Format: 2, Limit: 1}), (&envelope.Wish{Turn: 2, Limit: 1, Fill: 1e12, Group: 1}).Append(nil), whole)
	f.Add(signalFrame(&protocol.Play{Turn: 2, Opening: true, Format: 2, Mask: 1}), whole, parity.Append(nil))
	f.Fuzz(func(t *testing.T, first, second, third []byte) {
		b := newBench(false)
		up, down := b.attach(t, 1, protocol.SideHost), b.attach(t, 2, protocol.SideRelayer)
		for _, frame := range [][]byte{first, second, third} {
			up(frame)
			down(frame)
			b.wait(600 * ms)
		}
		if s := b.Standing(b.now); s.Packets > 3 || b.wire.bytes > 1<<20 {
			t.Fatalf("three frames left %+v, and had %d bytes sent", s, b.wire.bytes)
		}
	})
}
