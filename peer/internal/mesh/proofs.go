package mesh

import (
	"maps"
	"net/netip"
	"slices"

	"charms/internal/witness"
	"charms/nat"
	"charms/protocol"
)

// tokens holds the server's latest token for each address at which it has seen the peer.
type tokens map[netip.Addr]protocol.Key

// askingForTokens adds the wish for a token to the requests for the five addresses.
func askingForTokens(server netip.AddrPort, send func(nat.Packet)) func(nat.Packet) {
	return func(p nat.Packet) {
		if p.To == server && p.Socket < protocol.Channels {
			p.Data = witness.AskToken(p.Data)
		}
		send(p)
	}
}

// note keeps the token in an answer that a survey has accepted.
func (t tokens) note(s *survey, a arrival) {
	mapped := s.Result().Mapped
	if token := witness.Token(a.data); token != nil && a.socket < len(mapped) && mapped[a.socket].IsValid() {
		t[mapped[a.socket].Addr()] = token
	}
}

// keep forgets all other addresses, and returns the proofs of these.
func (t tokens) keep(addrs []netip.Addr) (proofs []protocol.Proof) {
	maps.DeleteFunc(t, func(addr netip.Addr, _ protocol.Key) bool { return !slices.Contains(addrs, addr) })
	for _, addr := range addrs {
		if token := t[addr]; token != nil {
			proofs = append(proofs, protocol.Proof{Addr: addr, Token: token})
		}
	}
	return proofs
}
