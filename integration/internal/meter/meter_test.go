package meter

import (
	"bytes"
	"context"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/netio"
	"charms/internal/simnet"
)

func play(t *testing.T, source Source, send func(Channel, []byte)) [2]uint64 {
	ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second-time.Millisecond)
	defer cancel()
	return source.Run(ctx, send)
}

func TestAWholeStream(t *testing.T) {
	for even, pause := range map[bool]time.Duration{false: frameTime, true: 5 * time.Millisecond} {
		synctest.Test(t, func(t *testing.T) {
			n := simnet.New(1)
			from, to := n.Machine(simnet.SiteConfig{Link: simnet.Link{Delay: time.Millisecond}}), n.Machine(simnet.SiteConfig{})
			out, elsewhere := netip.AddrPortFrom(to.Addr(), 6004), netip.AddrPortFrom(to.Addr(), 7004)
			listening, intercepting := Listen(t, to, out), NewSink()
			conn, err := intercepting.Intercept(from, elsewhere).ListenUDP(netip.AddrPort{}, netio.Options{})
			if err != nil {
				t.Fatal(err)
			}
			next := play(t, Source{Size: 1250, Audio: true, Even: even}, func(c Channel, packet []byte) {
				_ = conn.WriteBatch([]netio.Datagram{
					{Data: packet, Addr: netip.AddrPortFrom(to.Addr(), out.Port()+uint16(c))},
					{Data: packet, Addr: netip.AddrPortFrom(to.Addr(), elsewhere.Port()+uint16(c))},
				})
			})
			want := Result{Received: 2500, Tracks: 2, Reports: 20, Pause: pause}
			if got := intercepting.Result(); got != want || next != [2]uint64{2000, 500} {
				t.Errorf("intercepted %v; next %v", got, next)
			}
			want.P50, want.P99, want.Slowest = time.Millisecond, time.Millisecond, time.Millisecond
			if got := listening.Result(); got != want || !got.Whole() || !listening.Wait(t.Context(), time.Second) {
				t.Errorf("heard %v", got)
			}
		})
	}
}

func TestEveryFaultIsSeen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		sink, count := NewSink(), 0
		var held []byte
		play(t, Source{}, func(c Channel, packet []byte) {
			if c == Video {
				count++
			}
			switch count {
			case 100:
				return
			case 200:
				sink.Add(c, packet, time.Now())
			case 300:
				held = bytes.Clone(packet)
				return
			case 302:
				sink.Add(c, held, time.Now())
			case 400:
				packet = bytes.Clone(packet)
				packet[3]++
			}
			sink.Add(c, packet, time.Now())
		})
		time.Sleep(time.Second)
		if r := sink.Result(); r.Lost != 2 || r.Duplicated != 1 || r.Reordered != 1 || r.Corrupt != 1 || r.Pause < time.Second || r.Whole() {
			t.Error(r)
		}
		sink.Reset()
		if r := sink.Result(); r.Received+r.Lost+r.Corrupt != 0 || r.Whole() {
			t.Errorf("after Reset: %v", r)
		}
	})
}
