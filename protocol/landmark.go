package protocol

import (
	"net/netip"
	"time"
)

// FeatureLandmarks marks a node that understands Landmarks.
const FeatureLandmarks Feature = "landmarks"

// MaxLandmarks is the most Landmarks in a list.
const MaxLandmarks = 8

// Landmarks names the bandwidth servers, in place of any earlier list. The node
// times a STUN request to each, and gives the round trips in its Profile.
type Landmarks struct {
	Landmarks []Landmark `xml:"Landmark"`
}

func (*Landmarks) messageType() string { return "Landmarks" }

// Landmark is a bandwidth server: with its Addr from the server, and with its RTT from a node.
type Landmark struct {
	Node NodeID         `xml:"node,attr"`
	Addr netip.AddrPort `xml:"addr,attr"`
	RTT  time.Duration  `xml:"rtt,attr"`
}
