package nat

import (
	"encoding/binary"
	"net/netip"

	"github.com/pion/stun/v2"
)

// Server answers the binding requests of RFC 5780 in one address family. It
// knows its sockets by their public addresses, whatever they are bound to.
//
// A reply is at most 116 bytes, and goes only to the request's source:
// PADDING and RESPONSE-PORT are refused.
type Server struct {
	// Primary is where clients ask first.
	Primary netip.AddrPort
	// Alternate has another port and, if the machine has two, another address.
	Alternate netip.AddrPort
}

// Sockets lists the public addresses on which the server must listen, Primary
// first: two with one address, four with two.
func (s Server) Sockets() []netip.AddrPort {
	sockets := []netip.AddrPort{s.Primary, s.changed(s.Primary, changePort)}
	if s.twoAddresses() {
		sockets = append(sockets, s.changed(s.Primary, changeAddress), s.Alternate)
	}
	return sockets
}

// Answer handles a datagram that came from client to at, one of Sockets. The
// reply is to be sent to client from via, also one of Sockets. It is nil for
// anything but a binding request.
func (s Server) Answer(request []byte, client, at netip.AddrPort) (reply []byte, via netip.AddrPort) {
	m, ok := decode(request)
	if !ok || m.Type != stun.BindingRequest || client.Port() == 0 {
		return nil, at
	}
	var change byte
	for _, attr := range m.Attributes {
		switch {
		case attr.Type == stun.AttrChangeRequest && len(attr.Value) == 4:
			change = attr.Value[3]
		case attr.Type == stun.AttrUsername, attr.Type == stun.AttrMessageIntegrity:
			return nil, at // a peer's check, gone astray
		case attr.Type.Required():
			return refuse(m, attr.Type), at
		}
	}
	if change&changeAddress != 0 && !s.twoAddresses() {
		return refuse(m, stun.AttrChangeRequest), at
	}

	via = s.changed(at, change)
	other := s.changed(at, changeAddress|changePort)
	answer := newMessage(stun.BindingSuccess, m.TransactionID)
	addAddress(answer, stun.AttrXORMappedAddress, client)
	addAddress(answer, stun.AttrMappedAddress, client)
	addAddress(answer, stun.AttrResponseOrigin, via)
	if s.twoAddresses() {
		addAddress(answer, stun.AttrOtherAddress, other)
	} else {
		answer.Add(attrOtherPort, binary.BigEndian.AppendUint32(nil, uint32(other.Port())))
	}
	return answer.Raw, via
}

func (s Server) twoAddresses() bool {
	return s.Primary.Addr() != s.Alternate.Addr()
}

// changed returns the socket that differs from at as the flags ask.
func (s Server) changed(at netip.AddrPort, flags byte) netip.AddrPort {
	addr, port := at.Addr(), at.Port()
	if flags&changeAddress != 0 {
		addr = otherOf(addr, s.Primary.Addr(), s.Alternate.Addr())
	}
	if flags&changePort != 0 {
		port = otherOf(port, s.Primary.Port(), s.Alternate.Port())
	}
	return netip.AddrPortFrom(addr, port)
}

func otherOf[T comparable](this, a, b T) T {
	if this == a {
		return b
	}
	return a
}

func refuse(request *stun.Message, attr stun.AttrType) []byte {
	m := newMessage(stun.BindingError, request.TransactionID)
	// Neither fails: the code has a default reason, and the list is short.
	_ = stun.CodeUnknownAttribute.AddTo(m)
	_ = stun.UnknownAttributes{attr}.AddTo(m)
	return m.Raw
}
