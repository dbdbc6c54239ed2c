// Package picture turns the graph into plain data.
package picture

import (
	"cmp"
	"net/netip"
	"slices"

	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/guard"
	"charms/server/internal/live"
	"charms/server/internal/overlay/graph"
	"charms/server/internal/overlay/plan"
)

// The reasons why relayers were passed over are worked out for this many hosts and relayers of a stream.
const (
	maxExplained  = 200
	maxPassedOver = 20
)

// Of returns the nodes, streams, offers, sessions and waiting hosts of a graph.
func Of(g *graph.Graph) *live.Picture {
	nodes := g.Nodes()
	p := &live.Picture{At: g.Now, Leader: true, Nodes: make([]live.Node, 0, len(nodes)), Sessions: make([]live.Session, 0, 2*len(nodes))}
	for _, n := range nodes {
		p.Nodes = append(p.Nodes, node(n))
	}
	for _, st := range g.Streams() {
		addStream(p, g, st)
	}
	return p
}

func node(n *graph.Node) live.Node {
	profile, reach, load := &n.Profile, &n.Net.Reach, n.Load()
	v := live.Node{
		ID: n.ID, Name: n.Name, Role: n.Acts, Software: n.Software, Features: n.Features, Online: n.Online, Since: n.Since, Addr: n.Seen,
		UDP: reach.UDP, NAT: reach.NAT, Mapping: cmp.Or(reach.Mapping, protocol.Unknown), Filtering: cmp.Or(reach.Filtering, protocol.Unknown),
		RTT: profile.RTT, Relay: profile.Relay, Drained: n.Drained, Leaving: n.Leaving, Overloaded: profile.Overloaded,
		Uplink: profile.Uplink, UplinkFixed: profile.UplinkFixed, MaxHosts: profile.MaxHosts,
		Hosts: load.Hosts, Backups: load.Backups, Load: load.Rate,
		Page: profile.Page, RTSP: profile.RTSP, LocalPage: profile.LocalPage, Viewers: n.Viewers, Streams: n.Streams,
	}
	if profile.Uplink > 0 {
		v.Capacity = n.Budget()
	}
	for _, site := range []netip.Prefix{guard.SiteOf(n.Seen), n.Net.Sites[0], n.Net.Sites[1]} {
		if site.IsValid() && !slices.Contains(v.Footprint, site) {
			v.Footprint = append(v.Footprint, site)
		}
	}
	v.Footprint = append(v.Footprint, n.Footprint...)
	for _, s := range n.Seats {
		v.Browsers += browsersOf(s)
		if slices.Index(graph.HealthOrder, s.Report.Health) > slices.Index(graph.HealthOrder, v.Health) {
			v.Health = s.Report.Health
		}
	}
	return v
}

// browsersOf counts the browsers that play from a seat.
func browsersOf(r *graph.Seat) (count int) {
	for _, s := range r.Downs() {
		if s.Host.Node.IsBrowser() && s.Role() == graph.Main {
			count++
		}
	}
	return count
}

func addStream(p *live.Picture, g *graph.Graph, st *graph.Stream) {
	v := live.Stream{Name: st.Name, Media: st.Media, Rate: st.Rate, OnAir: st.OnAir(), Since: st.Since, Ended: st.Ended != "", Sources: st.Dishes.Len()}
	seats := slices.DeleteFunc(slices.Clone(st.Seats.Items()), func(s *graph.Seat) bool { return s.Node.IsBrowser() })
	slices.SortFunc(seats, func(a, b *graph.Seat) int { return cmp.Compare(a.Node.ID, b.Node.ID) })
	var holders []*graph.Seat
	var vacancy int64
	for _, s := range seats {
		n, rate := s.Node, st.Rate
		v.Viewers += s.Report.Viewers
		v.Depth = max(v.Depth, s.Depth())
		if s.Source != nil {
			rate = cmp.Or(s.Source.Rate, rate)
			fault := s.Source.Fault
			if fault == "" && s.LacksTrack() {
				fault = "The source lacks a track that another dish has. Its receiver must pass all of the programme's PIDs."
			}
			health := s.Report.Health
			if n.Suspect() { // its last report may be from before a power cut
				health = protocol.Silent
			}
			v.Dishes = append(v.Dishes, live.Dish{
				Node: n.ID, Name: n.Name, Rate: s.Source.Rate, Health: health, Fault: fault, MissingTracks: s.Source.MissingTracks,
			})
		}
		if s.CanFeed() {
			vacancy += int64(s.Vacancy())
		}
		if s.Has() && n.Ready && n.Unfit() == "" && n.Profile.Uplink > 0 && !n.IsLastResort() {
			p.Offers = append(p.Offers, live.Offer{
				Stream: st.Name, Node: n.ID, Name: n.Name, Source: s.Source != nil, Depth: max(s.Depth(), 0), Rate: rate,
				Hosts: s.Load().Hosts, Room: s.Vacancy() / int(graph.Whole), Health: s.Report.Health,
			})
		}
		for _, up := range s.Ups() {
			if up.State != graph.Held {
				p.Sessions = append(p.Sessions, up.View())
			}
		}
		if len(s.Mains()) > 0 && !n.IsLastResort() {
			v.Hosts++
			v.Split += min(len(s.Mains())-1, 1)
			if s.Report.Thinning != "" {
				v.Thinned++
			}
		}
		if len(s.Feed()) > 0 || !s.Wants() || !n.Online {
			continue
		}
		if v.Waiting++; v.Waiting == 1 {
			holders = nearestHolders(seats)
		} else if v.Waiting > maxExplained {
			holders = nil
		}
		p.Waiting = append(p.Waiting, waiting(g, s, holders))
	}
	v.Room = int(min(vacancy/int64(graph.Whole), 1<<30))
	p.Streams = append(p.Streams, v)
}

func waiting(g *graph.Graph, h *graph.Seat, holders []*graph.Seat) live.Waiting {
	w := live.Waiting{
		Stream: h.Stream.Name, Host: h.Node.ID, Name: h.Node.Name, Since: when.Later(h.WaitingSince, h.Node.Since),
		Cause: cmp.Or(h.Wait.Cause, live.WaitOpening), Reason: cmp.Or(h.Wait.Reason, "a relayer is being looked for"),
	}
	for _, r := range holders {
		if h.Node.Ready && h.Stream.Ended == "" {
			w.PassedOver = append(w.PassedOver, live.PassedOver{Relayer: r.Node.ID, Name: r.Node.Name, Reason: plan.WhyNot(g, r, h)})
		}
	}
	return w
}

// nearestHolders returns the seats that have the stream, those nearest to a dish first.
func nearestHolders(seats []*graph.Seat) []*graph.Seat {
	holders := slices.DeleteFunc(slices.Clone(seats), func(s *graph.Seat) bool { return !s.Has() })
	slices.SortStableFunc(holders, func(a, b *graph.Seat) int { return cmp.Compare(uint(a.Depth()), uint(b.Depth())) }) // the unrooted come last
	return holders[:min(len(holders), maxPassedOver)]
}
