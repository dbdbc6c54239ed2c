package watch

import (
	"net/netip"
	"slices"
	"testing"

	"charms/protocol"
	"charms/server/internal/live"
)

func TestOwnMachine(t *testing.T) {
	addr, page := netip.MustParseAddr, netip.MustParseAddrPort("127.0.0.1:8580")
	nodes := []live.Node{
		{Name: "beside", Addr: addr("10.0.0.5"), Online: true, UDP: true, LocalPage: page},
		{Name: "open", Addr: addr("192.0.2.1"), Online: true, UDP: true, LocalPage: page},
		{Name: "behind", Addr: addr("192.0.2.2"), Online: true, UDP: true, NAT: true, LocalPage: page},
		{Name: "no page", Addr: addr("192.0.2.2"), Online: true},
		{Name: "other stream", Addr: addr("192.0.2.2"), Online: true, LocalPage: page, Streams: []protocol.StreamName{"art"}},
	}
	isServer := func(a netip.Addr) bool { return a.IsLoopback() || a == addr("10.0.0.5") }
	const url = "http://127.0.0.1:8580/watch/a%2Fb"
	for visitor, want := range map[string][]Own{
		"127.0.0.1": {{"beside", url, true}},
		"192.0.2.1": {{"open", url, true}},
		"192.0.2.2": {{"behind", url, false}},
		"192.0.2.3": nil,
	} {
		if got := OwnMachine(nodes, addr(visitor), "a/b", isServer); !slices.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", visitor, got, want)
		}
	}
}
