package netcheck

import (
	"encoding/json"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"charms/protocol"
)

func behind(mapping, filtering protocol.Behaviour) protocol.Reach {
	return protocol.Reach{UDP: true, NAT: true, Mapping: mapping, Filtering: filtering, Endpoints: []protocol.Endpoint{
		{Channel: 0, Addr: netip.MustParseAddrPort("198.51.100.7:4000"), Public: true},
		{Channel: 1, Addr: netip.MustParseAddrPort("198.51.100.7:4001"), Public: true},
		{Channel: 0, Addr: netip.MustParseAddrPort("192.168.1.2:4000")},
	}}
}

func TestWaysAndAdvice(t *testing.T) {
	const ei, apd = protocol.EndpointIndependent, protocol.AddressAndPortDependent
	forbidden := behind(apd, apd)
	forbidden.NoPortSearch = true
	for name, c := range map[string]struct {
		reach protocol.Reach
		ways  []Way
		says  string
	}{
		"full cone":       {behind(ei, ei), []Way{Direct, Direct, Direct}, "Nothing."},
		"port-restricted": {behind(ei, apd), []Way{Direct, Direct, PortSearch}, "--udp-ports"},
		"symmetric":       {behind(apd, apd), []Way{Direct, PortSearch, LastResort}, "new port for every destination"},
		"mappable":        {behind(apd, apd), []Way{Direct, PortSearch, LastResort}, "--map-ports would make"},
		"no search":       {forbidden, []Way{Direct, LastResort, LastResort}, "--no-port-search"},
		"one address":     {behind(protocol.Unknown, protocol.Unknown), []Way{Direct, Untested, Untested}, "--stun"},
		"blocked":         {protocol.Reach{}, []Way{LastResort, LastResort, LastResort}, "UDP does not pass"},
	} {
		r := New(Measurements{Reach: c.reach, Uplink: 10e6})
		var ways []Way
		for _, link := range r.Links {
			ways = append(ways, link.Way)
		}
		if !slices.Equal(ways, c.ways) || !strings.Contains(r.String(), c.says) {
			t.Errorf("%s: want %v and %q, got:\n%s", name, c.ways, c.says, r)
		}
	}
}

func TestFeeds(t *testing.T) {
	streams := []protocol.Listing{{Name: "physics", Rate: 2e6}, {Name: "silent"}, {Name: "film", Rate: 9e6}, {Name: "cinema", Rate: 200e6}}
	r := New(Measurements{Reach: behind(protocol.Unknown, protocol.Unknown), Uplink: 10e6, Streams: streams})
	if want := []Feed{{"physics", 2e6, 4, 0}, {"film", 9e6, 0, 14}, {"cinema", 200e6, 0, 0}}; !slices.Equal(r.Feeds, want) {
		t.Errorf("feeds = %v, want %v", r.Feeds, want)
	}
	if !strings.Contains(r.String(), "too narrow") || !strings.Contains(r.String(), "14/16 of a host") {
		t.Errorf("no word of the stream that does not fit:\n%s", r)
	}
	if r = New(Measurements{Uplink: 3e6}); !slices.Equal(r.Feeds, []Feed{{"", typicalRate, 1, 3}}) {
		t.Errorf("with nothing on air, feeds = %v", r.Feeds)
	}
}

func TestARunningPeerShowsItsSharesAndThinning(t *testing.T) {
	stream := Stream{Name: "physics", Rate: 2e6, Mains: []Main{{"north", 9}, {"south\x1b", 7}}, Backup: "east", Thinning: protocol.ThinSlides}
	text := New(Measurements{Running: &Running{Name: "room", Streams: []Stream{stream}}}).String()
	for _, want := range []string{`2 Mbit/s, thinned to sound and slides: 9/16 from "north", 7/16 from "south\x1b"; backup "east"`, "downlink"} {
		if !strings.Contains(text, want) {
			t.Errorf("no %s in:\n%s", want, text)
		}
	}
}

// Netcheck's own flags mean nothing to a peer that runs.
func TestARunningPeerIsToBeGivenTheFlagItself(t *testing.T) {
	r := New(Measurements{Reach: behind(protocol.AddressAndPortDependent, protocol.AddressAndPortDependent), Running: &Running{}})
	if !strings.HasSuffix(r.Advice[0], "start the peer again with that flag.") {
		t.Errorf("the advice is %q", r.Advice)
	}
}

func TestJSON(t *testing.T) {
	reach := behind(protocol.EndpointIndependent, "")
	data, err := json.Marshal(New(Measurements{Reach: reach, Uplink: 8e6, RTT: 40250 * time.Microsecond}))
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{`"mapping":"endpoint-independent"`, `"filtering":"unknown"`, `"nat":true`,
		`"uplink_bps":8000000`, `"rtt_ms":40.3`, `"public_addresses":["198.51.100.7"]`, `"ipv6":false`} {
		if !strings.Contains(string(data), want) {
			t.Errorf("no %s in %s", want, data)
		}
	}
}
