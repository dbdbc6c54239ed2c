package watch

import (
	"cmp"
	"net/netip"
	"net/url"
	"slices"

	"charms/protocol"
	"charms/server/internal/live"
)

// Own is a peer's page that may be on the visitor's own machine.
type Own struct {
	Name, Page string
	// Certain is unset where the two only share a public address, as all behind one NAT do.
	Certain bool
}

// OwnMachine returns the peers that may run on the visitor's machine, the certain
// ones first. isServer reports whether an address is one of this server's machine.
func OwnMachine(nodes []live.Node, visitor netip.Addr, stream protocol.StreamName, isServer func(netip.Addr) bool) []Own {
	var certain, possible []Own
	for _, n := range nodes {
		page := cmp.Or(n.LocalPage, n.Page)
		if !n.Online || n.Leaving || !usable(page) || len(n.Streams) > 0 && !slices.Contains(n.Streams, stream) {
			continue
		}
		own := Own{Name: n.Name, Page: "http://" + page.String() + "/watch/" + url.PathEscape(string(stream))}
		switch {
		case isServer(visitor) && isServer(n.Addr), n.Addr == visitor && n.UDP && !n.NAT:
			own.Certain = true
			certain = append(certain, own)
		case n.Addr == visitor:
			possible = append(possible, own)
		}
	}
	return append(certain, possible...)
}
