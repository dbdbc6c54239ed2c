package multicast

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"charms/internal/netio"
)

const (
	// probeTime is long enough for a switch to act on a join, and a slow stream to send.
	probeTime = time.Second
	// streamPackets in probeTime are more than the chatter of a LAN.
	streamPackets = 8
)

// counters are the kernel's, for every interface together.
type counters struct {
	reversePath int64 // dropped by rp_filter
	multicast   int64 // of joined groups, before the firewall's input rules
	delivered   int64 // read by some program
	unwanted    int64 // past the firewall, for a port that nobody has open
}

func (c counters) since(earlier counters) counters {
	return counters{
		c.reversePath - earlier.reversePath, c.multicast - earlier.multicast,
		c.delivered - earlier.delivered, c.unwanted - earlier.unwanted,
	}
}

// sighting is a sender heard on an interface.
type sighting struct {
	on     string
	sender netip.Addr
}

// evidence is what a probe found.
type evidence struct {
	group     Group
	named     string         // the interface asked for, if any
	iface     *net.Interface // that interface, if it exists
	sightings []sighting
	counted   counters
	filtering []string // interfaces with rp_filter on
}

// Diagnose listens for a second more widely than the stream does, and returns
// the likely cause of its silence as the end of a sentence that begins "no
// packets from GROUP". It is empty if packets do arrive. The name is that of
// the interface asked for, if any; where that is a loopback, no other is joined.
func Diagnose(ctx context.Context, group Group, name string, own func(from, to netip.AddrPort) bool) string {
	e := evidence{group: group, named: name}
	interfaces := Interfaces("")
	if name != "" {
		named := Interfaces(name)
		if len(named) == 0 {
			return e.explain()
		}
		if e.iface = &named[0]; e.iface.Flags&net.FlagLoopback != 0 {
			interfaces = named
		}
	}
	for _, ifi := range interfaces {
		if (name == "" || name == ifi.Name) && group.Addr.Addr().Is4() && filtersReversePath(ifi.Name) {
			e.filtering = append(e.filtering, ifi.Name)
		}
	}
	before := readCounters(group.Addr.Addr().Is4())
	e.sightings = probe(ctx, group, interfaces, own)
	e.counted = readCounters(group.Addr.Addr().Is4()).since(before)
	return e.explain()
}

// probe joins on each interface, with the filter and without.
func probe(ctx context.Context, group Group, interfaces []net.Interface, own func(from, to netip.AddrPort) bool) []sighting {
	ctx, cancel := context.WithTimeout(ctx, probeTime)
	defer cancel()
	groups := []Group{{Addr: group.Addr}}
	if len(group.Filter.Include) > 0 { // a router sends a source-specific group to no other join
		groups = append(groups, group)
	}
	found := make([]sighting, len(interfaces)*len(groups))
	var readers sync.WaitGroup
	for i := range found {
		ifi := interfaces[i/len(groups)]
		conn, err := Join(groups[i%len(groups)], ifi, netio.Options{})
		if err != nil {
			continue
		}
		context.AfterFunc(ctx, func() { _ = conn.Close() })
		readers.Go(func() { found[i] = sighting{ifi.Name, firstSender(conn, group.Addr, own)} })
	}
	readers.Wait()
	return slices.DeleteFunc(found, func(s sighting) bool { return !s.sender.IsValid() })
}

func firstSender(conn netio.PacketConn, group netip.AddrPort, own func(from, to netip.AddrPort) bool) netip.Addr {
	for {
		batch, err := conn.ReadBatch()
		if err != nil {
			return netip.Addr{}
		}
		for _, d := range batch {
			if !own(d.Addr, group) {
				return d.Addr.Addr().WithZone("")
			}
		}
	}
}

// explain picks the cause for which the evidence is strongest.
func (e evidence) explain() string {
	if cause, ok := e.explainSightings(); ok {
		return cause
	}
	port := e.group.Addr.Port()
	switch {
	case e.named != "" && e.iface == nil:
		return fmt.Sprintf(": %s is gone; check the receiver's cable and driver, and it is joined again when it is back", e.named)
	case e.iface != nil && e.iface.Flags&net.FlagUp == 0:
		return fmt.Sprintf(": %s is down; bring it up", e.named)
	case e.iface != nil && e.iface.Flags&net.FlagRunning == 0:
		return fmt.Sprintf(": %s has no link; check the cable, and that the receiver is on", e.named)
	case e.counted.reversePath >= streamPackets && len(e.filtering) > 0:
		settings := "net.ipv4.conf.all.rp_filter=0"
		for _, name := range e.filtering { // sysctl spells a dot in a name as a slash
			settings += " net.ipv4.conf." + strings.ReplaceAll(name, ".", "/") + ".rp_filter=0"
		}
		return ", and rp_filter is dropping packets because no route leads back to their sender: " +
			"run `sysctl -w " + settings + "` as root"
	case e.counted.unwanted >= streamPackets:
		return fmt.Sprintf(", but multicast does arrive for a port that nothing listens on: check that %d is the stream's port", port)
	case e.counted.multicast-e.counted.delivered-e.counted.unwanted >= streamPackets:
		return fmt.Sprintf(", but multicast does reach this machine and is dropped: allow UDP ports %d and up in its firewall", port)
	}
	checks := "that the receiver is locked and passes this group"
	if len(e.group.Filter.Include) > 0 {
		checks += fmt.Sprintf(", that the source filter's %s is the sender", joinAddrs(e.group.Filter.Include))
	}
	return fmt.Sprintf(": the broadcast may not have begun; if it has, check %s, and that no firewall blocks IGMP or UDP port %d", checks, port)
}

func (e evidence) explainSightings() (cause string, ok bool) {
	here := func(s sighting) bool { return e.named == "" || s.on == e.named }
	admitted := func(s sighting) bool { return e.group.Filter.Admits(s.sender) }
	if slices.ContainsFunc(e.sightings, func(s sighting) bool { return here(s) && admitted(s) }) {
		return "", true
	}
	if i := slices.IndexFunc(e.sightings, admitted); i >= 0 {
		return fmt.Sprintf(", but they do arrive on %[1]s: try --interface %[1]s", e.sightings[i].on), true
	}
	if len(e.sightings) == 0 {
		return "", false
	}
	s := e.sightings[max(slices.IndexFunc(e.sightings, here), 0)]
	return fmt.Sprintf(", but they do arrive on %s from %s, which the source filter keeps out: "+
		"name that sender in the filter, or remove it", s.on, s.sender), true
}

func joinAddrs(addrs []netip.Addr) string {
	var texts []string
	for _, addr := range addrs {
		texts = append(texts, addr.String())
	}
	return strings.Join(texts, " or ")
}
