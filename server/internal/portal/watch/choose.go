// Package watch finds the peers at which a visitor can play a stream, and
// writes that choice as playlists.
package watch

import (
	"cmp"
	"net/netip"
	"net/url"
	"slices"

	"charms/protocol"
	"charms/server/internal/live"
)

// Place is where one visitor can play one stream. An address is empty where no peer offers it.
type Place struct {
	// Page plays the stream in a browser, and RTSP in a player.
	Page, RTSP string
}

// Neighbours is the peers whose footprints cover a visitor, the best first.
type Neighbours []live.Node

// Near returns the peers that serve their LAN and cover the visitor: the most
// specific footprint first, and among equals the least loaded.
func Near(nodes []live.Node, visitor netip.Addr) Neighbours {
	visitor = visitor.Unmap().WithZone("")
	var near Neighbours
	for _, n := range nodes {
		if n.Online && !n.Leaving && (usable(n.Page) || usable(n.RTSP)) && specificity(n, visitor) >= 0 {
			near = append(near, n)
		}
	}
	slices.SortStableFunc(near, func(a, b live.Node) int {
		return cmp.Or(
			cmp.Compare(specificity(b, visitor), specificity(a, visitor)),
			cmp.Compare(load(a), load(b)),
			cmp.Compare(a.ID, b.ID),
		)
	})
	return near
}

// Find returns the best page and the best RTSP address for a stream, among the
// peers whose invites allow it. A drained peer is used only if no other will do.
func (near Neighbours) Find(stream protocol.StreamName) Place {
	var place Place
	name := url.PathEscape(string(stream))
	for _, drained := range []bool{false, true} {
		for _, n := range near {
			if n.Drained != drained || len(n.Streams) > 0 && !slices.Contains(n.Streams, stream) {
				continue
			}
			if place.Page == "" && usable(n.Page) {
				place.Page = "http://" + n.Page.String() + "/watch/" + name
			}
			if place.RTSP == "" && usable(n.RTSP) {
				place.RTSP = "rtsp://" + n.RTSP.String() + "/" + name
			}
		}
	}
	return place
}

// usable reports whether an address that a peer claims can stand in a URL. A
// zone is free text, and means nothing on the visitor's machine.
func usable(addr netip.AddrPort) bool {
	ip := addr.Addr()
	return ip.IsValid() && addr.Port() != 0 && ip.Zone() == "" && !ip.IsUnspecified() && !ip.IsMulticast()
}

// specificity is the length of the node's longest prefix that covers the visitor, or -1.
func specificity(n live.Node, visitor netip.Addr) int {
	bits := -1
	for _, prefix := range n.Footprint {
		if prefix.Contains(visitor) {
			bits = max(bits, prefix.Bits())
		}
	}
	return bits
}

// load counts the copies that a node sends.
func load(n live.Node) int { return n.Viewers + n.Hosts }
