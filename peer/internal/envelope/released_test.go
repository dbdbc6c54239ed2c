package envelope

import (
	"encoding/hex"
	"maps"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"charms/bwprobe"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// releasedFrames opens testdata/datagrams-v1.txt, which the first release
// sealed: a name and a datagram on each line. Never change that file.
func releasedFrames(t *testing.T) map[string][]byte {
	text, err := os.ReadFile("testdata/datagrams-v1.txt")
	if err != nil {
		t.Fatal(err)
	}
	opener, err := NewOpener(protocol.Key("0123456789abcdef"))
	if err != nil {
		t.Fatal(err)
	}
	frames := map[string][]byte{}
	for line := range strings.Lines(string(text)) {
		name, digits, _ := strings.Cut(strings.TrimSpace(line), " ")
		datagram, _ := hex.DecodeString(digits) // a damaged one does not open
		frame, err := opener.Open(nil, datagram)
		if session, _ := Session(datagram); err != nil || session != 0x0102030405060708 || Count(datagram) != uint64(len(frames)) {
			t.Fatalf("%s: session %x, %v", name, session, err)
		}
		frames[name] = frame
	}
	return frames
}

func TestTheFirstReleasesDatagramsKeepTheirMeaning(t *testing.T) {
	frames := releasedFrames(t)
	frame := func(name string, kind Kind) []byte {
		if Kind(frames[name][0]) != kind {
			t.Errorf("%s is of kind %d, not %d", name, frames[name][0], kind)
		}
		return frames[name]
	}
	same := func(name string, got, want any) {
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, want %+v", name, got, want)
		}
	}

	for name, want := range map[string]Media{
		"media":      {Flags: Key, Index: 70000, ID: 0xa1a2a3a4a5a6, Prev: 0xb1b2b3b4b5b6, Sent: 1234, Size: 5, Parts: 1, Payload: []byte("hello")},
		"media-part": {Flags: Gap | AtDish | Resent, Lane: 2, Index: 7, ID: 1, Prev: 2, Sent: 65535, Size: 5, Part: 1, Parts: 2, Payload: []byte("lo")},
		"media-gap":  {Flags: Gap | OnLink | Faint, Lane: 3, Index: 8, ID: 3, Size: 1, Parts: 1, Payload: []byte("!")},
	} {
		got, ok := ParseMedia(frame(name, KindMedia))
		same(name, got, want)
		same(name+" is whole", ok, true)
	}
	same("beat", maps.Collect(Marks(frame("beat", KindBeat))), map[stream.Lane]uint32{0: 70000, 2: 7})
	same("gone", maps.Collect(Marks(frame("gone", KindGone))), map[stream.Lane]uint32{1: 300})
	same("padding", len(frame("padding", KindPadding)), 64)

	status, _ := ParseStatus(frame("status", KindStatus))
	same("status", status, Status{Echo: 11, Turn: 3, Playing: true, Idle: 250 * time.Millisecond, Lineage: []protocol.NodeID{4, 5}})

	feedback, _ := ParseFeedback(frame("feedback", KindFeedback))
	missing, asks := ParseReports(feedback.RTCP)
	same("feedback", feedback, Feedback{Clock: 11, Ask: true, Overrun: true, RTT: 40 * time.Millisecond, Large: 2, Padding: 1472, RTCP: feedback.RTCP})
	same("missing", missing, uint32(3))
	same("asks", asks, []Ask{{Index: 7, Copies: 1}, {Index: 9, Copies: 1}, {Lane: 2, Index: 65535, Part: 1, Parts: 3, Copies: 2}})
	feedback, _ = ParseFeedback(frame("feedback-congested", KindFeedback))
	same("feedback-congested", feedback, Feedback{Clock: 12, Queueing: true, Congested: true, RTCP: feedback.RTCP})

	message, _ := protocol.Unmarshal(frame("signal", KindSignal)[1:])
	names := AppendIDs(nil, []stream.ID{0xa1a2a3a4a5a6, 2})
	same("signal", message.Body, &protocol.Play{Turn: 3, Anchors: []protocol.Anchor{{Lane: 2, Packets: names, Age: time.Second}}})

	var receiver bwprobe.Receiver
	same("the probe is answered", receiver.Handle(frame("probe", KindProbe)[1:], time.Now()) != nil, false)
	same("the query is answered", receiver.Handle(frame("probe-query", KindProbe)[1:], time.Now()) != nil, true)
}
