package peer

import (
	"context"
	"net/netip"

	"charms/internal/control"
	"charms/peer/internal/relay"
	"charms/peer/internal/stream"
	"charms/peer/internal/viewers"
	"charms/protocol"
)

// maxBrowsers bounds a node's memory and CPU. The uplink is usually the lower
// limit, but browsers on the node's own LAN take none of that.
const maxBrowsers = 500

// openBrowsers offers to serve the browsers that the server sends. It opens no socket yet.
func (n *node) openBrowsers() task {
	if n.config.NoRelay || n.config.NoBrowsers {
		return func(context.Context) error { return nil }
	}
	var port uint16
	if n.config.UDPPort != 0 {
		port = n.config.UDPPort + protocol.Channels
	}
	n.profile.Browsers = maxBrowsers
	n.browsers = viewers.New(viewers.Config{
		Library: browserLibrary{library{n}}, Uplink: n.uplink, Max: maxBrowsers, Log: n.log,
		Network: n.config.Network, Port: port, Loopback: n.identity.onLoopback(), STUN: n.browserSTUN,
		DialFeed: func(ctx context.Context, ticket protocol.Secret) (*control.Feed, error) {
			return control.DialFeed(ctx, n.dialOptions(), ticket)
		},
		Send: func(body protocol.Body) {
			n.mu.Lock()
			defer n.mu.Unlock()
			n.send(body)
		},
	})
	return func(ctx context.Context) error {
		<-ctx.Done()
		n.browsers.Close()
		return nil
	}
}

// browserSTUN returns the server's IPv4 STUN address, if UDP gets there.
func (n *node) browserSTUN() netip.AddrPort {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, addr := range n.welcome.STUN {
		if addr.Addr().Is4() && n.profile.Reach.UDP {
			return addr
		}
	}
	return netip.AddrPort{}
}

// handleBrowser acts on a Viewer or a ViewerEnd.
func (n *node) handleBrowser(body protocol.Body) {
	switch m := body.(type) {
	case *protocol.Viewer:
		if n.browsers == nil || n.leaving || m.Stream.Check() != nil || !n.browsers.Start(m) {
			n.send(&protocol.ViewerEnd{Session: m.Session, Reason: "this peer takes no more browsers"})
		}
	case *protocol.ViewerEnd:
		if n.browsers != nil {
			n.browsers.End(m.Session)
		}
	}
}

// withBrowsers counts the browsers on the node's own LAN among its players, since its classroom is watching.
func (n *node) withBrowsers(standings []relay.Standing) []relay.Standing {
	for i := range standings {
		if n.browsers != nil {
			standings[i].Viewers += n.browsers.Nearby(standings[i].Stream)
		}
	}
	return standings
}

// browserLibrary opens readers that do not count as players.
type browserLibrary struct{ library }

func (n browserLibrary) Open(ctx context.Context, name protocol.StreamName, start stream.Start) (stream.Reader, error) {
	return n.open(ctx, name, start, n.engine.Follow)
}
