package protocol

import "net/netip"

// Proof shows that a node receives UDP at a public address. The server's STUN
// answers to that address carry the token.
type Proof struct {
	Addr  netip.Addr `xml:"addr,attr"`
	Token Key        `xml:"token,attr"`
}
