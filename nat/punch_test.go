package nat

import (
	"net/netip"
	"testing"
	"time"

	"github.com/pion/stun/v2"
)

// side is one end of a Punch with a single channel, whose packets a test carries.
type side struct {
	*Punch
	addr netip.AddrPort
	sent []Packet
}

var epoch = time.Unix(1, 0)

func newSides() (a, b *side) {
	a, b = &side{addr: at("198.51.100.1:5000")}, &side{addr: at("203.0.113.1:5000")}
	for s, other := range map[*side]*side{a: b, b: a} {
		s.Punch = NewPunch(epoch, PunchConfig{
			Session: 7, Key: []byte("key"), First: s == a, Channels: 1, Seen: other.addr.Addr(),
			Candidates: []Candidate{{Addr: other.addr}},
			Send:       func(p Packet) { s.sent = append(s.sent, p) },
		})
		s.sent = nil
		s.Start(epoch)
	}
	return a, b
}

// next returns the one packet that the side has to send.
func (s *side) next(t testing.TB, now time.Time) Packet {
	t.Helper()
	if len(s.sent) == 0 {
		s.Tick(now)
	}
	if len(s.sent) != 1 {
		t.Fatalf("%d packets to send", len(s.sent))
	}
	p := s.sent[0]
	s.sent = nil
	return p
}

func (s *side) uses(t *testing.T, want netip.AddrPort, when string) {
	t.Helper()
	if got, _ := s.Route(0); got.Addr != want {
		t.Fatalf("%s: the route is %v, want %v", when, got.Addr, want)
	}
}

func TestOnlyAFreshAnswerFromTheCheckedAddressCounts(t *testing.T) {
	a, b := newSides()
	check := a.next(t, epoch).Data
	a.Handle(epoch, 0, b.addr, check)
	if len(a.sent) > 0 {
		t.Fatal("a reflected check was answered")
	}
	b.Handle(epoch, 0, a.addr, check)
	answer := b.next(t, epoch).Data
	b.uses(t, netip.AddrPort{}, "after a check")

	a.Handle(epoch, 0, client, answer)
	a.uses(t, netip.AddrPort{}, "after an answer from elsewhere")
	a.Handle(epoch.Add(time.Minute), 0, b.addr, answer)
	a.uses(t, netip.AddrPort{}, "after an old answer")
	for i := range answer {
		answer[i] ^= 1
		a.Handle(epoch, 0, b.addr, answer)
		answer[i] ^= 1
	}
	a.uses(t, netip.AddrPort{}, "after altered answers")
	a.Handle(epoch, 0, b.addr, answer)
	a.uses(t, b.addr, "after the answer")
}

func TestLinkMovesOnlyWhenOurCheckIsAnswered(t *testing.T) {
	a, b := newSides()
	b.Handle(epoch, 0, a.addr, a.next(t, epoch).Data)
	oldAnswer := b.next(t, epoch).Data
	a.Handle(epoch, 0, b.addr, oldAnswer)

	now := epoch.Add(time.Second)
	a.Handle(now, 0, client, b.next(t, now).Data)
	a.next(t, now) // the answer
	check := a.next(t, now)
	a.uses(t, b.addr, "after a check from a new address")

	b.Handle(now, 0, a.addr, check.Data)
	a.Handle(now, 0, check.To, b.next(t, now).Data)
	a.uses(t, client, "after an answer from there")
	a.Handle(now, 0, b.addr, oldAnswer)
	a.uses(t, client, "after a replay from the old address")
}

func TestSearchProbesEachPortOnce(t *testing.T) {
	probed := map[netip.AddrPort]bool{}
	p := NewPunch(epoch, PunchConfig{
		Session: 1<<63 - 1, Channels: 1, Seen: client.Addr(), Candidates: []Candidate{{Addr: client}},
		Search: true, Own: Classification{Type: Type{Mapping: EndpointIndependent}}, OtherMapping: AddressAndPortDependent,
		Send: func(p Packet) {
			if p.To != client && (probed[p.To] || p.To.Port() < firstPort) || p.To.Addr() != client.Addr() {
				t.Fatalf("probed %v", p.To)
			}
			probed[p.To] = true
		},
	})
	p.Start(epoch)
	now := epoch
	for !p.Expired(now) {
		now = p.Tick(now)
	}
	if len(probed) < searchProbes || len(probed) > searchProbes+1 {
		t.Errorf("probed %d ports", len(probed))
	}
}

func TestWindow(t *testing.T) {
	var w window
	for i, c := range []struct {
		serial uint32
		fresh  bool
	}{{5, true}, {5, false}, {3, true}, {3, false}, {68, true}, {5, false}, {6, true}, {4, false}, {1000, true}, {68, false}} {
		if w.admit(c.serial) != c.fresh {
			t.Errorf("step %d: serial %d should be fresh: %v", i, c.serial, c.fresh)
		}
	}
}

func FuzzPunch(f *testing.F) {
	_, b := newSides()
	f.Add(b.next(f, epoch).Data)
	f.Add(request(stun.RawAttribute{Type: stun.AttrUsername, Value: []byte(b.checker.own)}, stun.RawAttribute{Type: stun.AttrMessageIntegrity}))
	f.Fuzz(func(t *testing.T, data []byte) {
		a, b := newSides()
		a.Handle(epoch, 0, b.addr, data)
		a.uses(t, netip.AddrPort{}, "without a check of ours")
		if session, ok := SessionOf(data); len(a.sent) > 0 && (!ok || session != 7 || len(a.sent[0].Data) > len(data)) {
			t.Fatalf("answered %x with %x", data, a.sent[0].Data)
		}
	})
}
