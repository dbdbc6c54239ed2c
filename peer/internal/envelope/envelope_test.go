package envelope

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"errors"
	"reflect"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"charms/internal/testenv/property"
	"charms/peer/internal/stream"
	"charms/protocol"
)

var testKey = protocol.Key("0123456789abcdef")

func ends(tb testing.TB) (*Sealer, *Opener) {
	sealer, err := NewSealer(7, testKey)
	opener, err2 := NewOpener(testKey)
	if err := errors.Join(err, err2); err != nil {
		tb.Fatal(err)
	}
	return sealer, opener
}

func sealed(s *Sealer, frame []byte) []byte {
	datagram := make([]byte, Overhead+len(frame))
	s.Seal(datagram, frame)
	return datagram
}

// Later versions must go on reading these bytes.
func TestWireFormatIsKept(t *testing.T) {
	media := Media{Flags: Key | Gap, Lane: 2, Index: 0x01020304, ID: 0xa1a2a3a4a5a6, Prev: 0xb1b2b3b4b5b6, Sent: 0x0506, Size: 5, Part: 1, Parts: 2, Payload: []byte("lo")}
	mediaFrame := media.Append(nil)
	status := Status{Echo: 1, Turn: 2, Playing: true, Idle: 3 * time.Millisecond, Lineage: []protocol.NodeID{4, 5}}
	feedback := Feedback{Clock: 1, Ask: true, Congested: true, RTT: 40 * time.Millisecond, Large: 2, Padding: 1472, RTCP: []byte{9}}
	reports, _ := MarshalReports(Reception{Loss: 0.5, Sent: 9, Missing: 3, Jitter: time.Millisecond}, []Ask{{Lane: 2, Index: 7, Part: 1, Parts: 3, Copies: 4}})
	sealer, _ := ends(t)
	for want, got := range map[string][]byte{
		"01030201020304a1a2a3a4a5a6b1b2b3b4b5b60506000501026c6f": mediaFrame,
		"020100000102": AppendMark([]byte{byte(KindBeat)}, 1, 258),
		"0400000001000000020100030200000000000000040000000000000005":                                       status.Append(nil),
		"05000000010500280000000205c009":                                                                   feedback.Append(nil),
		"81c9000700000000000000008000000300000009000003e8000000000000000081cd0003000000000403010200070000": reports[0],
		"8100000000000000070000000000002a8bb724ba36e81e533c72c12050553a0784":                               sealed(sealer, []byte("hi")),
	} {
		if hex.EncodeToString(got) != want {
			t.Errorf("got %x, want %s", got, want)
		}
	}
	if got, ok := ParseMedia(mediaFrame); !ok || !reflect.DeepEqual(got, media) {
		t.Errorf("media came back as %+v", got)
	}
	if got, ok := ParseStatus(status.Append(nil)); !ok || !reflect.DeepEqual(got, status) {
		t.Errorf("status came back as %+v", got)
	}
	if got, ok := ParseFeedback(feedback.Append(nil)); !ok || !reflect.DeepEqual(got, feedback) {
		t.Errorf("feedback came back as %+v", got)
	}
}

func TestAnyAlteredBitIsRefused(t *testing.T) {
	sealer, opener := ends(t)
	datagram := sealed(sealer, []byte("a lecture"))
	for bit := range 8 * len(datagram) {
		altered := slices.Clone(datagram)
		altered[bit/8] ^= 1 << (bit % 8)
		if _, err := opener.Open(nil, altered); !errors.Is(err, ErrForged) {
			t.Fatalf("bit %d: %v", bit, err)
		}
	}
	if frame, err := opener.Open(nil, datagram); err != nil || string(frame) != "a lecture" {
		t.Fatalf("after the forgeries: %q, %v", frame, err)
	}
}

func TestEachDatagramOpensOnce(t *testing.T) {
	property.Check(t, func(rt *rapid.T) {
		sealer, opener := ends(t)
		seen, top := map[uint64]bool{}, uint64(0)
		for _, step := range rapid.SliceOf(rapid.Int64Range(-9000, 9000)).Draw(rt, "steps") {
			count := uint64(max(0, int64(top)+step))
			sealer.count = count
			_, err := opener.Open(nil, sealed(sealer, []byte{1}))
			if seen[count] && err == nil || !seen[count] && count+8000 > top && err != nil {
				rt.Fatalf("count %d under %d, seen %t: %v", count, top, seen[count], err)
			}
			seen[count], top = seen[count] || err == nil, max(top, count)
		}
	})
}

func TestAKeyDoesNotOutliveItsCount(t *testing.T) {
	sealer, _ := ends(t)
	sealer.count = maxCount - 1
	if datagram, frame := make([]byte, Overhead+1), []byte{1}; !sealer.Seal(datagram, frame) || sealer.Seal(datagram, frame) {
		t.Fatal("the last count must seal, and none after it")
	}
}

func TestAsksSurviveRTCP(t *testing.T) {
	property.Check(t, func(t *rapid.T) {
		var asks, got []Ask
		index := rapid.Uint16().Draw(t, "first")
		for _, step := range rapid.SliceOfN(rapid.Uint16Range(1, 40), 0, 1000).Draw(t, "steps") {
			index += step
			asks = append(asks, Ask{Lane: stream.Lane(step % 3), Index: index, Part: uint8(step % 2), Parts: 2, Copies: 1})
		}
		reports, err := MarshalReports(Reception{Missing: 12}, asks)
		if err != nil {
			t.Fatal(err)
		}
		for _, report := range reports {
			missing, some := ParseReports(report)
			if got = append(got, some...); missing != 12 || len(report) > maxRTCP {
				t.Fatalf("a report of %d bytes says %d", len(report), missing)
			}
		}
		for _, list := range [][]Ask{asks, got} {
			slices.SortFunc(list, func(a, b Ask) int { return cmp.Compare(a.Index, b.Index) })
		}
		if !slices.Equal(got, asks) {
			t.Fatalf("got %v, want %v", got, asks)
		}
	})
}

func FuzzEnvelope(f *testing.F) {
	sealer, _ := ends(f)
	genuine := sealed(sealer, []byte("hi"))
	reports, _ := MarshalReports(Reception{}, []Ask{{Index: 3}})
	for _, seed := range [][]byte{genuine, reports[0], (&Status{Lineage: []protocol.NodeID{1}}).Append(nil), (&Feedback{RTCP: reports[0]}).Append(nil)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		_, opener := ends(t)
		if _, err := opener.Open(nil, b); err == nil && !bytes.Equal(b, genuine) {
			t.Fatal("a forgery opened")
		}
		if m, ok := ParseMedia(b); ok {
			if again := m.Append(nil); !bytes.Equal(again[1:], b[1:]) {
				t.Fatalf("%x was written back as %x", b, again)
			}
		}
		ParseStatus(b)
		ParseReports(b)
		if feedback, ok := ParseFeedback(b); ok {
			ParseReports(feedback.RTCP)
		}
	})
}
