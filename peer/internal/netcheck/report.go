// Package netcheck tells a technician what a network allows, how many hosts it
// could feed, and what to change.
package netcheck

import (
	"net/netip"
	"time"

	"charms/nat"
	"charms/protocol"
)

const (
	// uplinkShare is the part of an uplink that a server fills unless told otherwise.
	uplinkShare = 0.8
	// typicalRate stands for a lecture when none is on air.
	typicalRate protocol.Rate = 2_000_000
)

// Measurements is what a Report is made from.
type Measurements struct {
	Reach protocol.Reach
	// Uplink is 0 if it could not be measured.
	Uplink protocol.Rate
	// RTT is the round trip to the server.
	RTT time.Duration
	// Hops is how many routers away the outermost NAT is, or 0 if unknown.
	Hops int
	// Proxy is set where the server was reached through a proxy, and Inspected where that ends TLS.
	Proxy, Inspected bool
	// MappedBy names the protocol by which the router has mapped the ports, and
	// MappingTrouble says why it has not. Both are empty unless it was asked.
	MappedBy, MappingTrouble string
	// Running is nil unless a peer that runs was asked.
	Running *Running
	// Streams are on air.
	Streams []protocol.Listing
}

// Report describes a network. Its JSON is the output of netcheck --json.
type Report struct {
	UDP       bool               `json:"udp"`
	IPv6      bool               `json:"ipv6"`
	NAT       bool               `json:"nat"`
	NATHops   int                `json:"nat_hops,omitempty"`
	Mapping   protocol.Behaviour `json:"mapping"`
	Filtering protocol.Behaviour `json:"filtering"`
	Proxy     bool               `json:"proxy"`
	Inspected bool               `json:"tls_inspected"`
	MappedBy  string             `json:"ports_mapped_by,omitempty"`
	// PublicAddresses is where the server sees this machine's UDP come from.
	PublicAddresses []netip.Addr  `json:"public_addresses"`
	RTTMillis       float64       `json:"rtt_ms"`
	Uplink          protocol.Rate `json:"uplink_bps"`
	// Links says how peers on the usual kinds of network would be reached.
	Links []Link `json:"links"`
	// Feeds says how many hosts the uplink could feed.
	Feeds   []Feed   `json:"feeds"`
	Running *Running `json:"running,omitempty"`
	Advice  []string `json:"advice"`
}

// Way is how a link would run.
type Way string

// The ways of a link.
const (
	Direct     Way = "direct"
	Untested   Way = "unknown" // the punch decides
	PortSearch Way = "port-search"
	LastResort Way = "last-resort"
)

// Link is the way to peers behind one kind of NAT.
type Link struct {
	To  string `json:"to"`
	Way Way    `json:"way"`
}

// Feed is how many hosts could be fed a stream. Stream is empty for a typical
// one, where none is on air.
type Feed struct {
	Stream protocol.StreamName `json:"stream,omitempty"`
	Rate   protocol.Rate       `json:"rate_bps"`
	Hosts  int                 `json:"hosts"`
	// Share is the part of one more host's stream that the rest of the uplink carries.
	Share protocol.Share `json:"further_sixteenths"`
}

// usualNetworks are the networks that a Report gives the way to.
var usualNetworks = []struct {
	name string
	nat.Type
}{
	{"open or cone", nat.Type{Mapping: nat.EndpointIndependent, Filtering: nat.AddressDependent}},
	{"port-restricted", nat.Type{Mapping: nat.EndpointIndependent, Filtering: nat.AddressAndPortDependent}},
	{"symmetric", nat.Type{Mapping: nat.AddressAndPortDependent, Filtering: nat.AddressAndPortDependent}},
}

// New draws the conclusions from what was measured.
func New(m Measurements) Report {
	r := Report{
		UDP:             m.Reach.UDP,
		NAT:             m.Reach.NAT,
		NATHops:         m.Hops,
		Mapping:         known(m.Reach.Mapping),
		Filtering:       known(m.Reach.Filtering),
		Proxy:           m.Proxy,
		Inspected:       m.Inspected,
		MappedBy:        m.MappedBy,
		Running:         m.Running,
		PublicAddresses: []netip.Addr{},
		RTTMillis:       float64(m.RTT.Round(100*time.Microsecond)) / float64(time.Millisecond),
		Uplink:          m.Uplink,
		Feeds:           feeds(m),
	}
	seen := map[netip.Addr]bool{}
	for _, e := range m.Reach.Endpoints {
		if addr := e.Addr.Addr(); e.Public && !seen[addr] {
			seen[addr] = true
			r.PublicAddresses = append(r.PublicAddresses, addr)
			r.IPv6 = r.IPv6 || addr.Is6()
		}
	}
	for _, other := range usualNetworks {
		r.Links = append(r.Links, Link{To: other.name, Way: way(m.Reach, other.Type)})
	}
	r.Advice = advise(r, m)
	return r
}

func known(b protocol.Behaviour) protocol.Behaviour {
	if b == "" {
		return protocol.Unknown
	}
	return b
}

func way(own protocol.Reach, other nat.Type) Way {
	verdict := nat.Compatible(nat.Type{Mapping: nat.Behaviour(own.Mapping), Filtering: nat.Behaviour(own.Filtering)}, other)
	switch {
	case !own.UDP:
		return LastResort
	case verdict == nat.Direct:
		return Direct
	case verdict == nat.Try:
		return Untested
	case verdict == nat.Search && !own.NoPortSearch:
		return PortSearch
	default:
		return LastResort
	}
}

func feeds(m Measurements) []Feed {
	list := []Feed{}
	if m.Uplink <= 0 {
		return list
	}
	add := func(stream protocol.StreamName, rate protocol.Rate) {
		const whole = int(protocol.WholeShare)
		shares := int(uplinkShare * float64(m.Uplink) * float64(whole) / float64(rate))
		list = append(list, Feed{Stream: stream, Rate: rate, Hosts: shares / whole, Share: protocol.Share(shares % whole)})
	}
	for _, stream := range m.Streams {
		if stream.Rate > 0 {
			add(stream.Name, stream.Rate)
		}
	}
	if len(list) == 0 {
		add("", typicalRate)
	}
	return list
}
