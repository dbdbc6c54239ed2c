package witness

import (
	"encoding/binary"
	"net/netip"

	"github.com/pion/stun/v2"
)

const (
	// attrCall holds a port. It is comprehension-required, so a server that
	// does not know it refuses, and its answer cannot pass for a call.
	attrCall stun.AttrType = 0x44A7
	// Ports below firstUserPort belong to services, which nobody may have called.
	firstUserPort = 1024
)

// Call asks the server to send to one port of the asker's public address.
type Call struct{ request *stun.Message }

// NewCall returns a Call for a port.
func NewCall(port uint16) Call {
	value := binary.BigEndian.AppendUint16(nil, port)
	return Call{stun.MustBuild(stun.BindingRequest, stun.TransactionID, stun.RawAttribute{Type: attrCall, Value: value})}
}

// Request goes to the server's primary STUN address, as often as need be.
func (c Call) Request() []byte { return c.request.Raw }

// AnsweredBy reports whether a datagram is the server's call.
func (c Call) AnsweredBy(data []byte) bool {
	m := decode(data)
	return m != nil && m.Type == stun.BindingSuccess && m.TransactionID == c.request.TransactionID
}

// CallBack returns the reply to a Call's request, which is shorter, and where
// it goes. It returns nil for any other datagram.
func CallBack(request []byte, client netip.Addr) (reply []byte, to netip.AddrPort) {
	m := decode(request)
	port := attribute(m, attrCall)
	if len(port) != 2 || m.Type != stun.BindingRequest || binary.BigEndian.Uint16(port) < firstUserPort {
		return nil, netip.AddrPort{}
	}
	answer := stun.MustBuild(stun.BindingSuccess, stun.NewTransactionIDSetter(m.TransactionID))
	return answer.Raw, netip.AddrPortFrom(client, binary.BigEndian.Uint16(port))
}
