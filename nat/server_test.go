package nat

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/pion/stun/v2"
)

var (
	at = netip.MustParseAddrPort

	twoAddresses = Server{Primary: at("198.51.100.1:3478"), Alternate: at("198.51.100.2:3479")}
	oneAddress   = Server{Primary: at("198.51.100.1:3478"), Alternate: at("198.51.100.1:3479")}
	twoOfIPv6    = Server{Primary: at("[2001:db8::1]:3478"), Alternate: at("[2001:db8::2]:3479")}
	client       = at("203.0.113.5:40000")
)

func request(attrs ...stun.RawAttribute) []byte {
	m := newMessage(stun.BindingRequest, transactionID{1})
	for _, attr := range attrs {
		m.Add(attr.Type, attr.Value)
	}
	return m.Raw
}

func change(flags byte) stun.RawAttribute {
	return stun.RawAttribute{Type: stun.AttrChangeRequest, Value: []byte{0, 0, 0, flags}}
}

func TestServerAnswersFromWhereItIsAsked(t *testing.T) {
	for _, c := range []struct {
		server         Server
		at             string
		flags          byte
		via, otherAddr string
	}{
		{twoAddresses, "198.51.100.1:3478", 0, "198.51.100.1:3478", "198.51.100.2:3479"},
		{twoAddresses, "198.51.100.1:3478", changePort, "198.51.100.1:3479", "198.51.100.2:3479"},
		{twoAddresses, "198.51.100.1:3478", changeAddress, "198.51.100.2:3478", "198.51.100.2:3479"},
		{twoAddresses, "198.51.100.2:3478", changeAddress | changePort, "198.51.100.1:3479", "198.51.100.1:3479"},
		{oneAddress, "198.51.100.1:3479", changePort, "198.51.100.1:3478", "invalid AddrPort"},
	} {
		reply, via := c.server.Answer(request(change(c.flags)), client, at(c.at))
		m, ok := decode(reply)
		if !ok || via != at(c.via) || !slices.Contains(c.server.Sockets(), via) || address(m, stun.AttrResponseOrigin) != via ||
			address(m, stun.AttrXORMappedAddress) != client || address(m, stun.AttrOtherAddress).String() != c.otherAddr {
			t.Errorf("%+v: %v from %v", c, m, via)
		}
	}
}

func TestServerRefuses(t *testing.T) {
	for name, attr := range map[string]stun.RawAttribute{
		"a second address that it lacks": change(changeAddress),
		"padding":                        {Type: stun.AttrPadding, Value: make([]byte, 64)},
		"another port to answer to":      {Type: stun.AttrResponsePort, Value: []byte{0, 53, 0, 0}},
	} {
		reply, via := oneAddress.Answer(request(attr), client, oneAddress.Primary)
		if m, ok := decode(reply); !ok || m.Type != stun.BindingError || via != oneAddress.Primary {
			t.Errorf("%s: %v from %v", name, m, via)
		}
	}
}

func FuzzServer(f *testing.F) {
	f.Add(request())
	f.Add(request(change(changeAddress | changePort)))
	f.Add(request(stun.RawAttribute{Type: stun.AttrChangeRequest}))
	f.Add(opener())
	f.Fuzz(func(t *testing.T, data []byte) {
		for server, from := range map[Server]netip.AddrPort{oneAddress: client, twoOfIPv6: at("[2001:db8:1::5]:40000")} {
			reply, via := server.Answer(data, from, server.Primary)
			if len(reply) > 116 || !slices.Contains(server.Sockets(), via) {
				t.Fatalf("%d bytes from %v", len(reply), via)
			}
			if again, _ := server.Answer(reply, from, server.Primary); again != nil {
				t.Fatal("two servers could be set to answer each other")
			}
		}
	})
}
