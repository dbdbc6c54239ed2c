// Package nat finds out what stands between a socket and the internet, and
// gets through it: an RFC 5780 [Server] and [Classifier], the [Compatible]
// table, and the [Punch] that opens a link and keeps it open.
//
// Nothing here touches a socket or a clock, and nothing is safe for concurrent
// use but Server. The caller passes in datagrams and the time, and is handed
// what to send.
//
// What a release has exported here keeps working in every later one. Structs
// may gain fields, so name the fields in a literal.
package nat

import (
	"net/netip"

	"github.com/pion/stun/v2"
)

// Packet is a datagram to send.
type Packet struct {
	// Socket numbers the socket to send from. The caller's own come first. A
	// higher number asks for a spare one, to be opened on first use.
	Socket int
	To     netip.AddrPort
	Data   []byte
	// TTL is the hop limit, or 0 for the system's.
	TTL int
}

const (
	// maxMessage is the largest STUN message that is read: RFC 8489's bound for
	// an unknown path.
	maxMessage = 548

	// attrOtherPort is our own optional attribute. A server with one address
	// names its alternate port in it, since OTHER-ADDRESS promises a second address.
	attrOtherPort stun.AttrType = 0xC4A5

	// The flags of CHANGE-REQUEST.
	changePort    = 0x02
	changeAddress = 0x04
)

type transactionID = [stun.TransactionIDSize]byte

// IsSTUN reports whether a datagram has the header of a STUN message, and a
// size that this package reads.
func IsSTUN(data []byte) bool {
	return len(data) <= maxMessage && stun.IsMessage(data) && data[0] < 0x40
}

// decode parses a copy of data, since checking integrity writes to the message.
func decode(data []byte) (*stun.Message, bool) {
	if !IsSTUN(data) {
		return nil, false
	}
	m := new(stun.Message)
	if err := stun.Decode(data, m); err != nil {
		return nil, false
	}
	return m, m.Type.Method == stun.MethodBinding
}

func newMessage(kind stun.MessageType, id transactionID) *stun.Message {
	m := &stun.Message{Type: kind, TransactionID: id, Raw: make([]byte, 0, 128)}
	m.WriteHeader()
	return m
}

// addAddress appends an address attribute. It leaves out an invalid address.
func addAddress(m *stun.Message, kind stun.AttrType, addr netip.AddrPort) {
	ip, port := addr.Addr().Unmap().AsSlice(), int(addr.Port())
	if kind == stun.AttrXORMappedAddress {
		_ = stun.XORMappedAddress{IP: ip, Port: port}.AddToAs(m, kind)
		return
	}
	_ = (&stun.MappedAddress{IP: ip, Port: port}).AddToAs(m, kind)
}

// address reads an address attribute, or returns the zero value.
func address(m *stun.Message, kind stun.AttrType) netip.AddrPort {
	// pion panics on an empty attribute, and accepts a short one.
	value, _ := m.Get(kind)
	whole := len(value) == 8 && value[1] == 1 || len(value) == 20 && value[1] == 2
	if !whole {
		return netip.AddrPort{}
	}
	var found stun.MappedAddress
	var err error
	if kind == stun.AttrXORMappedAddress {
		err = (*stun.XORMappedAddress)(&found).GetFromAs(m, kind)
	} else {
		err = found.GetFromAs(m, kind)
	}
	ip, ok := netip.AddrFromSlice(found.IP)
	if err != nil || !ok {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(ip.Unmap(), uint16(found.Port))
}
