package rdns

import (
	"context"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"
)

// zone has the name of each address, and the address of each name. An address without a name never answers.
type zone struct {
	names, addrs map[string]string
	asked        int
}

func (z *zone) LookupAddr(ctx context.Context, addr string) ([]string, error) {
	if z.asked++; z.names[addr] == "" {
		<-ctx.Done()
	}
	return []string{z.names[addr]}, ctx.Err()
}

func (z *zone) LookupNetIP(_ context.Context, _, host string) ([]netip.Addr, error) {
	addr, err := netip.ParseAddr(z.addrs[host])
	return []netip.Addr{addr}, err
}

func TestMatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		z := &zone{
			names: map[string]string{"192.0.2.1": "PC1.Hill.example.org.", "192.0.2.2": "pc1.hill.example.org.", "192.0.2.3": "uphill.example.org.", "192.0.2.4": "example.org.test."},
			addrs: map[string]string{"pc1.hill.example.org.": "::ffff:192.0.2.1", "uphill.example.org.": "192.0.2.3", "example.org.test.": "192.0.2.4"},
		}
		m, suffixes := Matcher{Resolver: z}, []string{"example.org", "hill.example.org"}
		if m.Match(t.Context(), netip.MustParseAddr("192.0.2.1"), nil); z.asked != 0 {
			t.Error("a name was looked up though no footprint has a suffix")
		}
		began := time.Now()
		for range 2 {
			for addr, want := range map[string]string{"192.0.2.1": "hill.example.org", "192.0.2.2": "", "192.0.2.3": "example.org", "192.0.2.4": "", "192.0.2.5": ""} {
				if got := m.Match(t.Context(), netip.MustParseAddr(addr), suffixes); got != want {
					t.Errorf("%s matches %q, want %q", addr, got, want)
				}
			}
		}
		if z.asked != 5 || time.Since(began) != patience {
			t.Errorf("%d look-ups took %v", z.asked, time.Since(began))
		}
		if got := m.Match(t.Context(), netip.MustParseAddr("192.0.2.1"), suffixes[:1]); got != "example.org" {
			t.Errorf("after a suffix was removed, the address matches %q", got)
		}
	})
}
