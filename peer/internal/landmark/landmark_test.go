package landmark

import (
	"errors"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"charms/internal/netio"
	"charms/internal/simnet"
	"charms/nat"
)

func TestRoundTrip(t *testing.T) {
	for name, c := range map[string]struct {
		link           simnet.Link
		expected, over time.Duration
	}{
		"near":              {link: simnet.Link{Delay: 15 * time.Millisecond}},
		"lossy and jittery": {link: simnet.Link{Delay: 15 * time.Millisecond, Loss: 0.2, Jitter: 10 * time.Millisecond}, over: 12 * time.Millisecond},
		"sluggish":          {link: simnet.Link{Delay: 2 * time.Second}, expected: 4 * time.Second},
	} {
		synctest.Test(t, func(t *testing.T) {
			internet := simnet.New(1)
			far, own := internet.Machine(simnet.SiteConfig{}), internet.Machine(simnet.SiteConfig{NAT: simnet.Symmetric, Link: c.link})
			at := netip.AddrPortFrom(far.Addr(), 3478)
			if rtt, err := RoundTrip(t.Context(), own, netip.Addr{}, at, c.expected); !errors.Is(err, errSilent) {
				t.Errorf("%s: %v and %v with nobody there", name, rtt, err)
			}
			conn, err := far.ListenUDP(at, netio.Options{})
			if err != nil {
				t.Fatal(err)
			}
			defer conn.Close()
			go func() {
				for batch, err := conn.ReadBatch(); err == nil; batch, err = conn.ReadBatch() {
					for _, d := range batch {
						reply, _ := nat.Server{Primary: at, Alternate: at}.Answer(d.Data, d.Addr, at)
						_ = conn.WriteBatch([]netio.Datagram{{Data: reply, Addr: d.Addr}})
					}
				}
			}()
			rtt, err := RoundTrip(t.Context(), own, netip.Addr{}, at, c.expected)
			if want := 2 * c.link.Delay; err != nil || rtt < want || rtt > want+c.over+time.Millisecond {
				t.Errorf("%s: %v and %v, want %v", name, rtt, err, want)
			}
		})
	}
}
