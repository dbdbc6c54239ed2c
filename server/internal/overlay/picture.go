package overlay

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"charms/internal/when"
	"charms/nat"
	"charms/protocol"
	"charms/server/internal/guard"
	"charms/server/internal/live"
)

// The reasons why relayers were passed over are worked out for this many hosts and relayers of a stream.
const (
	maxExplained  = 200
	maxPassedOver = 20
)

// Picture returns the overlay as plain data, which nothing changes afterwards.
func (o *Overlay) Picture(now time.Time) *live.Picture {
	o.now = now
	p := &live.Picture{
		Version: o.version, At: now, Leader: true, Endings: o.standingEndings(),
		Nodes: make([]live.Node, 0, len(o.nodes)), Sessions: make([]live.Session, 0, len(o.sessions)),
	}
	for _, id := range slices.Sorted(maps.Keys(o.nodes)) {
		p.Nodes = append(p.Nodes, o.nodeView(o.nodes[id]))
	}
	for _, name := range slices.Sorted(maps.Keys(o.streams)) {
		o.addStream(p, o.streams[name])
	}
	return p
}

func (o *Overlay) nodeView(n *node) live.Node {
	profile, reach := &n.profile, &n.profile.Reach
	v := live.Node{
		ID: n.ID, Name: n.Name, Role: n.acts, Software: n.software, Online: n.online, Since: n.since, Addr: n.seen,
		UDP: reach.UDP, NAT: reach.NAT, Mapping: cmp.Or(reach.Mapping, protocol.Unknown), Filtering: cmp.Or(reach.Filtering, protocol.Unknown),
		RTT: profile.RTT, Relay: profile.Relay, Drained: n.Drained, Leaving: n.leaving,
		Uplink: profile.Uplink, UplinkFixed: profile.UplinkFixed, MaxHosts: profile.MaxHosts,
		Page: profile.Page, RTSP: profile.RTSP, Viewers: n.viewers, Streams: n.Streams,
	}
	if profile.Uplink > 0 {
		v.Capacity = n.budget(o.config.UplinkShare)
	}
	if n.seen.IsValid() {
		v.Footprint = append([]netip.Prefix{guard.SiteOf(n.seen)}, n.Footprint...)
	}
	for _, s := range n.seats {
		v.Hosts += s.load.fed.hosts
		v.Backups += s.load.backups
		v.Load += protocol.Rate(s.load.fed.remote) * s.stream.cost()
		if slices.Index(healthOrder, s.report.Health) > slices.Index(healthOrder, v.Health) {
			v.Health = s.report.Health
		}
	}
	return v
}

func (o *Overlay) addStream(p *live.Picture, st *stream) {
	v := live.Stream{
		Name: st.name, Media: st.media, Rate: st.rate,
		OnAir: st.onAir(), Since: st.since, Ended: st.ended != "", Sources: st.dishes.len(),
	}
	seats := st.seats.copied()
	slices.SortFunc(seats, func(a, b *seat) int { return cmp.Compare(a.node.ID, b.node.ID) })
	var holders []*seat
	for _, s := range seats {
		n := s.node
		v.Viewers += s.report.Viewers
		v.Depth = max(v.Depth, s.depth)
		if s.has() && n.ready && n.profile.Relay && n.profile.Uplink > 0 && !n.Drained && !n.leaving && !n.isLastResort() {
			spare := s.spare(o.config.UplinkShare, false)
			p.Offers = append(p.Offers, live.Offer{
				Stream: st.name, Node: n.ID, Name: n.Name, Source: s.source, Depth: max(s.depth, 0), Rate: cmp.Or(s.rate, st.rate),
				Hosts: s.load.fed.hosts, Room: max(min(spare.hosts, spare.remote), 0), Health: s.report.Health,
			})
		}
		for _, up := range s.ups {
			if up.announced {
				p.Sessions = append(p.Sessions, up.view())
			}
		}
		if s.main != nil && !n.isLastResort() {
			v.Hosts++
		}
		if s.feed() != nil || s.source || !s.wants() || !n.online {
			continue
		}
		w := live.Waiting{
			Stream: st.name, Host: n.ID, Name: n.Name, Since: when.Later(s.waitingSince, n.since),
			Reason: cmp.Or(s.reason, "a relayer is being looked for"),
		}
		if v.Waiting++; v.Waiting == 1 {
			holders = nearestHolders(seats)
		}
		if v.Waiting <= maxExplained && n.ready && st.ended == "" {
			w.PassedOver = o.passedOver(s, holders)
		}
		p.Waiting = append(p.Waiting, w)
	}
	p.Streams = append(p.Streams, v)
}

// nearestHolders returns the seats that have the stream, those nearest to a dish first.
func nearestHolders(seats []*seat) []*seat {
	holders := slices.DeleteFunc(slices.Clone(seats), func(s *seat) bool { return !s.has() })
	slices.SortStableFunc(holders, func(a, b *seat) int { return cmp.Compare(uint(a.depth), uint(b.depth)) }) // the unrooted come last
	return holders[:min(len(holders), maxPassedOver)]
}

func (o *Overlay) passedOver(h *seat, holders []*seat) []live.PassedOver {
	var list []live.PassedOver
	for _, r := range holders {
		list = append(list, live.PassedOver{Relayer: r.node.ID, Name: r.node.Name, Reason: o.whyNot(r, h)})
	}
	return list
}

func (o *Overlay) whyNot(r, h *seat) string {
	n, way, spare := r.node, o.route(r.node, h.node), r.spare(o.config.UplinkShare, false)
	switch {
	case !n.ready:
		return "it is not connected to the server"
	case n.suspect:
		return "it has stopped answering"
	case n.unfit() != "":
		return n.unfit()
	case r.depth == unrooted:
		return "it has no feed itself"
	case o.wouldLoop(r, h):
		return "it is fed through this host"
	case way.barred != "":
		return way.barred
	case spare.hosts <= 0:
		return fmt.Sprintf("it feeds its limit of %d hosts", n.profile.MaxHosts)
	case !way.local && n.profile.Uplink == 0 && !n.isLastResort():
		return "its uplink has not been measured yet"
	case !way.local && spare.remote <= 0:
		return fmt.Sprintf("its uplink of %v has no room for another %v", n.profile.Uplink, r.stream.cost())
	case way.verdict == nat.Search:
		return "it can be reached only by a port search"
	}
	return "a better place is about to open"
}

func (s *session) view() live.Session {
	h, r := s.host, s.relayer
	v := live.Session{
		ID: s.id, Stream: h.stream.name, Host: h.node.ID, Relayer: r.node.ID, HostName: h.node.Name, RelayerName: r.node.Name,
		Role: protocol.Candidate, State: s.state, Path: s.path, Channels: s.channels, Fill: s.fill, LastResort: s.tunnel,
		Created: s.created, Opened: s.opened, Available: s.probe.available,
	}
	if !s.fill {
		v.Depth = max(r.depth, 0) + 1
	}
	switch {
	case s == h.feed():
		v.Role = protocol.Main
		v.Quality = live.Quality{Health: h.report.Health, Rate: h.report.Rate, RTT: h.report.RTT, Jitter: h.report.Jitter, Loss: h.report.Loss}
	case s.isBackup():
		v.Role = protocol.Backup
	}
	return v
}
