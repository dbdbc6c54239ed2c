package nat

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/pion/stun/v2"
)

// answerer is a STUN server, well or badly behaved.
type answerer func(request []byte, client, at netip.AddrPort) ([]byte, netip.AddrPort)

// classify runs a Classifier through a NAT of a given type, with no delay.
func classify(nat Type, answer answerer, lost func() bool) Classification {
	type flow struct {
		socket int
		remote netip.AddrPort
	}
	// reduce drops the part of a remote address that a behaviour ignores.
	reduce := func(b Behaviour, socket int, remote netip.AddrPort) flow {
		switch b {
		case EndpointIndependent:
			remote = netip.AddrPort{}
		case AddressDependent:
			remote = netip.AddrPortFrom(remote.Addr(), 0)
		}
		return flow{socket, remote}
	}
	ports, allowed := map[flow]uint16{}, map[flow]bool{}

	var queue []Packet
	c := NewClassifier(ClassifierConfig{Server: twoAddresses.Primary, Sockets: 5, Send: func(p Packet) { queue = append(queue, p) }})
	for now := time.Unix(1, 0); ; {
		next := c.Tick(now)
		if next.IsZero() {
			return c.Result()
		}
		if len(queue) == 0 {
			now = next
		}
		for _, p := range queue {
			mapping := reduce(nat.Mapping, p.Socket, p.To)
			if ports[mapping] == 0 {
				ports[mapping] = uint16(2000 + len(ports))
			}
			port := ports[mapping]
			allowed[reduce(nat.Filtering, int(port), p.To)] = true
			if p.TTL != 0 || lost() {
				continue
			}
			reply, via := answer(p.Data, netip.AddrPortFrom(client.Addr(), port), p.To)
			if !lost() && allowed[reduce(nat.Filtering, int(port), via)] {
				c.Handle(now, p.Socket, via, reply)
			}
		}
		queue = nil
	}
}

func TestClassifierTellsEveryTypeAtTwentyPercentLoss(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for _, truth := range allTypes() {
		if truth.Mapping == Unknown || truth.Filtering == Unknown {
			continue
		}
		for range 50 {
			if got := classify(truth, twoAddresses.Answer, func() bool { return random.Float64() < 0.2 }); got.Type != truth || !got.NAT {
				t.Fatalf("%v was taken for %+v", truth, got)
			}
		}
	}
}

func TestClassifierDoesNotGuess(t *testing.T) {
	edit := func(data []byte, kind stun.AttrType) []byte {
		m, ok := decode(data)
		if !ok {
			return nil
		}
		out := newMessage(m.Type, m.TransactionID)
		for _, attr := range m.Attributes {
			if attr.Type != kind {
				out.Add(attr.Type, attr.Value)
			}
		}
		return out.Raw
	}
	for name, c := range map[string]struct {
		answer  answerer
		mapping Behaviour
	}{
		"no OTHER-ADDRESS": {func(data []byte, from, to netip.AddrPort) ([]byte, netip.AddrPort) {
			reply, via := twoAddresses.Answer(data, from, to)
			return edit(reply, stun.AttrOtherAddress), via
		}, Unknown},
		"ignores CHANGE-REQUEST": {func(data []byte, from, to netip.AddrPort) ([]byte, netip.AddrPort) {
			return twoAddresses.Answer(edit(data, stun.AttrChangeRequest), from, to)
		}, EndpointIndependent},
		"drops CHANGE-REQUEST": {func(data []byte, from, to netip.AddrPort) ([]byte, netip.AddrPort) {
			if len(edit(data, stun.AttrChangeRequest)) < len(data) {
				return nil, to
			}
			return twoAddresses.Answer(data, from, to)
		}, EndpointIndependent},
		"alternate behind a firewall": {func(data []byte, from, to netip.AddrPort) ([]byte, netip.AddrPort) {
			if reply, via := twoAddresses.Answer(data, from, to); via == twoAddresses.Primary {
				return reply, via
			}
			return nil, to
		}, Unknown},
	} {
		for _, filtering := range []Behaviour{EndpointIndependent, AddressAndPortDependent} {
			got := classify(Type{EndpointIndependent, filtering}, c.answer, func() bool { return false })
			if got.Type != (Type{c.mapping, Unknown}) || !got.Answered {
				t.Errorf("%s, %s filtering: %+v", name, filtering, got)
			}
		}
	}
}

func FuzzClassifier(f *testing.F) {
	for _, server := range []Server{oneAddress, twoAddresses, twoOfIPv6} {
		reply, _ := server.Answer(request(), client, server.Primary)
		f.Add(reply)
	}
	empty := newMessage(stun.BindingSuccess, transactionID{})
	empty.Add(stun.AttrXORMappedAddress, nil)
	f.Add(empty.Raw)
	f.Fuzz(func(t *testing.T, data []byte) {
		classify(Type{EndpointIndependent, EndpointIndependent}, func(request []byte, _, to netip.AddrPort) ([]byte, netip.AddrPort) {
			if !to.Addr().IsGlobalUnicast() || to.Addr().IsPrivate() {
				t.Fatalf("an answer steered the classifier to %v", to)
			}
			reply := append([]byte(nil), data...)
			if len(reply) >= 20 {
				copy(reply[8:20], request[8:20])
			}
			return reply, to
		}, func() bool { return false })
	})
}
