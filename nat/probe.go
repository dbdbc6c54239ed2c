package nat

import (
	"crypto/rand"
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/pion/stun/v2"
)

// probeTries is how often a question is asked before silence counts as the
// answer. At 20% loss each way, ten tries all fail once in 27,000.
const probeTries = 10

// probe is one question to a STUN server, repeated until it is answered.
// The methods that only read accept nil, a question that was never asked.
type probe struct {
	socket int
	to     netip.AddrPort
	ttl    int
	// change is the value of CHANGE-REQUEST, which is sent if hasChange.
	change    byte
	hasChange bool
	// origin is where an honest answer comes from.
	origin netip.AddrPort
	// opener, if it has a TTL, goes ahead of each try.
	opener Packet
	tries  int

	// The last byte of id counts the tries, so that each answer gives a round trip.
	id   transactionID
	sent []time.Time
	next time.Time

	over bool
	// spurned is set where the server refused, or answered from the wrong place.
	spurned bool
	mapped  netip.AddrPort
}

func (p *probe) answered() bool { return p != nil && p.mapped.IsValid() }
func (p *probe) pending() bool  { return p != nil && !p.over }
func (p *probe) silent() bool   { return p != nil && p.over && !p.spurned && !p.answered() }

// cancel stops a probe whose answer no longer matters.
func (p *probe) cancel() {
	if p != nil {
		p.over = true
	}
}

// tick sends the next try if it is due. Tries are gap apart, and the last is
// given patience to be answered.
func (p *probe) tick(now time.Time, gap, patience time.Duration, send func(Packet)) {
	if p.over || now.Before(p.next) {
		return
	}
	if len(p.sent) == p.tries {
		p.over = true
		return
	}
	if len(p.sent) == 0 {
		_, _ = rand.Read(p.id[:]) // never fails
	}
	p.id[len(p.id)-1] = byte(len(p.sent))
	p.sent = append(p.sent, now)
	p.next = now.Add(gap)
	if len(p.sent) == p.tries {
		p.next = now.Add(patience)
	}

	if p.opener.TTL != 0 {
		send(p.opener)
	}
	m := newMessage(stun.BindingRequest, p.id)
	if p.hasChange {
		m.Add(stun.AttrChangeRequest, binary.BigEndian.AppendUint32(nil, uint32(p.change)))
	}
	send(Packet{Socket: p.socket, To: p.to, Data: m.Raw, TTL: p.ttl})
}

// sentAt returns when the try with this ID was sent, if it is one of p's.
func (p *probe) sentAt(id transactionID) (time.Time, bool) {
	const last = len(id) - 1
	if int(id[last]) >= len(p.sent) || [last]byte(id[:last]) != [last]byte(p.id[:last]) {
		return time.Time{}, false
	}
	return p.sent[id[last]], true
}

// take records an answer.
func (p *probe) take(m *stun.Message, from netip.AddrPort) {
	mapped := address(m, stun.AttrXORMappedAddress)
	if !mapped.IsValid() {
		mapped = address(m, stun.AttrMappedAddress)
	}
	p.over = true
	if m.Type != stun.BindingSuccess || from != p.origin || !mapped.IsValid() {
		p.spurned = true
		return
	}
	p.mapped = mapped
}

// opener returns a message that draws no answer, to open a NAT with.
func opener() []byte {
	return newMessage(stun.NewType(stun.MethodBinding, stun.ClassIndication), transactionID{}).Raw
}

// alternate returns the server's other address and port from one of its
// answers. The address is the primary's where the server has no other.
func alternate(m *stun.Message, primary netip.AddrPort) (netip.AddrPort, bool) {
	other := address(m, stun.AttrOtherAddress)
	if value, _ := m.Get(attrOtherPort); !other.IsValid() && len(value) == 4 {
		other = netip.AddrPortFrom(primary.Addr(), binary.BigEndian.Uint16(value[2:]))
	}
	// A server must not steer its clients to where it could not be itself.
	ip, own := other.Addr(), primary.Addr()
	plausible := ip.Is4() == own.Is4() && ip.IsLoopback() == own.IsLoopback() &&
		ip.IsPrivate() == own.IsPrivate() && (ip.IsGlobalUnicast() || ip.IsLoopback())
	return other, plausible && other.Port() != 0 && other.Port() != primary.Port()
}

// earlier returns the earlier of two times, of which the zero time means never.
func earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}
