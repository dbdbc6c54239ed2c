package multicast

import (
	"net"
	"net/netip"
	"strings"
	"testing"

	"charms/peer/internal/sdp"
)

// Joining is tested through package ingest, in network namespaces.
func TestTheStrongestEvidenceIsNamed(t *testing.T) {
	studio, stranger := netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.66")
	for want, gather := range map[string]func(*evidence){
		"": func(e *evidence) { e.sightings = []sighting{{"eth0", studio}, {"sat0.7", studio}} },
		"try --interface eth0": func(e *evidence) {
			e.sightings, e.iface.Flags = []sighting{{"sat0.7", stranger}, {"eth0", studio}}, 0
		},
		"on sat0.7 from 192.0.2.66":        func(e *evidence) { e.sightings = []sighting{{"eth0", stranger}, {"sat0.7", stranger}} },
		"sat0.7 is gone":                   func(e *evidence) { e.iface = nil },
		"net.ipv4.conf.sat0/7.rp_filter=0": func(e *evidence) { e.counted.reversePath, e.filtering = 100, []string{"sat0.7"} },
		"in its firewall":                  func(e *evidence) { e.counted = counters{reversePath: 100, multicast: 100} },
		"may not have begun":               func(e *evidence) { e.counted = counters{multicast: 500, delivered: 498} },
		"filter's 192.0.2.1 is the sender": func(*evidence) {},
	} {
		e := evidence{
			group: Group{netip.MustParseAddrPort("232.1.1.1:5004"), sdp.Filter{Include: []netip.Addr{studio}}},
			named: "sat0.7",
			iface: &net.Interface{Flags: net.FlagUp | net.FlagRunning},
		}
		gather(&e)
		if got := e.explain(); !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("want %q, got %q", want, got)
		}
	}
}
