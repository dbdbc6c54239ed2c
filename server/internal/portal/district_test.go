package portal

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/monitor"
)

// A district has a dish and so many schools, of which the first are tagged north.
const schoolCount, northern = 200, 150

// The first schools each have a trouble.
const (
	switchedOff = iota + 1
	blocksUDP
	narrowLink
)

// district builds the live picture of a term's schools.
type district struct {
	site  *site
	nodes []live.Node // the dish, then the schools in order
	shown uint64
}

func schoolName(i int) string { return fmt.Sprintf("École %03d", i) }

func (s *site) district() *district {
	d := &district{site: s}
	d.join("Hill dish", s.invite)
	d.nodes[0].Role = protocol.RoleRelayer
	return d
}

// join adds the next node, at an address of its own.
func (d *district) join(name string, secret protocol.Secret) {
	i := len(d.nodes)
	addr := netip.AddrFrom4([4]byte{198, 51, 100, byte(i)})
	node, _, err := d.site.store.Join(d.site.t.Context(), protocol.Hello{Secret: secret, Name: name}, addr)
	check(err)
	d.nodes = append(d.nodes, live.Node{
		ID: node.ID, Name: node.Name, Role: protocol.RoleHost, Software: "1.4.2", Features: []protocol.Feature{protocol.FeatureRehearsal},
		Online: true, Since: time.Now(), Addr: addr, UDP: i != blocksUDP, NAT: true,
		Mapping: protocol.EndpointIndependent, Filtering: protocol.AddressAndPortDependent, Relay: true, Uplink: 10e6, Capacity: 8e6,
	})
}

// show makes it the live picture. Each school that can be reached gets the stream, if one is named.
func (d *district) show(stream protocol.StreamName) {
	d.shown++
	dish := d.nodes[0]
	p := &live.Picture{Leader: true, Version: d.shown, Nodes: append([]live.Node{}, d.nodes...)}
	p.Streams = []live.Stream{{Name: "physics", Sources: 1, Dishes: []live.Dish{{Node: dish.ID, Name: dish.Name, Health: protocol.Silent}}}}
	defer d.site.overlay.picture.Store(p)
	if stream == "" {
		return
	}
	p.Streams[0] = live.Stream{
		Name: stream, OnAir: true, Since: time.Now(), Rate: 2e6, Sources: 1, Waiting: 1,
		Dishes: []live.Dish{{Node: dish.ID, Name: dish.Name, Rate: 2e6, Health: protocol.Healthy}},
	}
	p.Offers = []live.Offer{{Stream: stream, Node: dish.ID, Name: dish.Name, Source: true, Health: protocol.Healthy}}
	fed := []live.Node{dish}
	for i, n := range d.nodes {
		switch {
		case i == blocksUDP:
			p.Waiting = []live.Waiting{{Stream: stream, Host: n.ID, Name: n.Name, Since: time.Now(), Cause: live.WaitUnreachable, Reason: "this network blocks UDP"}}
		case i > 0 && n.Online && (i <= northern || !stream.IsRehearsal()):
			relayer := fed[(len(fed)-1)/4]
			fed, p.Nodes[i].Health = append(fed, n), protocol.Healthy
			p.Sessions = append(p.Sessions, live.Session{
				ID: protocol.SessionID(i), Stream: stream, Host: n.ID, HostName: n.Name, Relayer: relayer.ID, RelayerName: relayer.Name,
				Role: protocol.Main, State: protocol.Active, Path: protocol.PathPublic, Quality: live.Quality{Health: protocol.Healthy},
			})
		}
	}
	p.Streams[0].Hosts = len(p.Sessions)
}

// lead does what a leading server does around its overlay, until the test ends.
// The schools report on whatever the picture shows them to get.
func (d *district) lead() {
	s := d.site
	ctx, stop := context.WithCancel(s.t.Context())
	var jobs sync.WaitGroup
	s.t.Cleanup(func() { stop(); jobs.Wait() })
	mirror, narrow := s.store.NewMirror(), d.nodes[narrowLink].ID
	watcher := monitor.New(s.store, mirror, slog.New(slog.DiscardHandler))
	jobs.Go(func() { check(mirror.Run(ctx, s.overlay.Snapshot)) })
	jobs.Go(func() { s.admin.Run(ctx) })
	jobs.Go(func() { watcher.Run(ctx, s.overlay, s.admin) })
	jobs.Go(func() {
		for tick := time.Tick(200 * time.Millisecond); ctx.Err() == nil; <-tick {
			for _, session := range s.overlay.Snapshot().Sessions {
				report := protocol.StreamReport{Stream: session.Stream, Health: protocol.Healthy, Packets: 40, Viewers: 1}
				if session.Host == narrow {
					report.Health, report.Thinning = protocol.Narrow, protocol.ThinSlides
				}
				watcher.Sample(live.Sample{At: time.Now(), Node: session.Host, StreamReport: report})
			}
		}
	})
}
