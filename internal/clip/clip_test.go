package clip

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"
)

func TestLoopHasNoSeam(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 3*length-time.Millisecond)
		defer cancel()
		var firsts, lasts [2]*rtp.Packet
		var stamps [2][]uint32
		reports := 0
		err := Send(ctx, func(offset int, data []byte) error {
			if offset%2 == 1 {
				reports++
				_, err := rtcp.Unmarshal(data)
				return err
			}
			p, track := new(rtp.Packet), offset/2
			if err := p.Unmarshal(data); err != nil {
				return err
			}
			if firsts[track] == nil {
				firsts[track] = p
			} else if p.SequenceNumber != lasts[track].SequenceNumber+1 || len(p.Payload) > maxPayload {
				t.Errorf("%v follows %v", p, lasts[track])
			}
			if lasts[track] = p; p.Marker {
				stamps[track] = append(stamps[track], p.Timestamp-firsts[track].Timestamp)
			}
			return nil
		})
		if !errors.Is(err, context.DeadlineExceeded) || reports != 48 || len(stamps[video]) != 600 || len(stamps[audio]) != 1125 {
			t.Fatalf("%v after %d reports, %d pictures and %d frames of sound", err, reports, len(stamps[video]), len(stamps[audio]))
		}
		for track, step := range []uint32{3600, 1024} {
			slices.Sort(stamps[track])
			for i, stamp := range stamps[track] {
				if stamp != uint32(i)*step {
					t.Fatalf("frame %d of track %d is at %d", i, track, stamp)
				}
			}
		}
	})
}

func TestSDP(t *testing.T) {
	text := SDP(netip.MustParseAddrPort("239.255.0.1:5004"))
	for _, want := range []string{"c=IN IP4 239.255.0.1/1\r\n", "m=video 5004 RTP/AVP 96\r\n", "m=audio 5006 ", "a=fmtp:97 profile"} {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in\n%s", want, text)
		}
	}
}
