package rtc

import (
	"context"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/pion/stun/v2"
)

const (
	// mappingLasts is well within the time for which any NAT keeps an idle port.
	mappingLasts = 10 * time.Second
	// mappingTries, checkEvery apart, allow for a round trip of 1.5 s.
	mappingTries = 6
)

// mapping is the socket's address beyond its NAT.
type mapping struct {
	// turn is held by the one who asks, and guards addr and at.
	turn chan struct{}
	addr netip.AddrPort
	at   time.Time

	asked   atomic.Pointer[[stun.TransactionIDSize]byte]
	answers chan netip.AddrPort
}

func newMapping() mapping {
	return mapping{turn: make(chan struct{}, 1), answers: make(chan netip.AddrPort, 1)}
}

// publicAddr asks the STUN server, unless that was done lately. It returns the zero value if nothing is known.
func (e *Endpoint) publicAddr(ctx context.Context, now time.Time) netip.AddrPort {
	m, server := &e.mapping, e.config.STUN()
	m.turn <- struct{}{}
	defer func() { <-m.turn }()
	if !server.IsValid() || now.Sub(m.at) < mappingLasts {
		return m.addr
	}
	id := stun.NewTransactionID()
	m.asked.Store(&id)
	for range mappingTries {
		e.send(build(stun.BindingRequest, stun.NewTransactionIDSetter(id)), server)
		select {
		case m.addr = <-m.answers:
			m.at = now
			return m.addr
		case <-ctx.Done():
			return m.addr
		case <-time.After(checkEvery):
		}
	}
	m.at = now // those who wait for their turn do not try again
	return m.addr
}

// handle takes the answer to the latest question, once.
func (m *mapping) handle(answer *stun.Message) {
	const ipv4Length = 8 // pion panics on an empty attribute, and accepts a short one
	asked := m.asked.Load()
	value, _ := answer.Get(stun.AttrXORMappedAddress)
	var mapped stun.XORMappedAddress
	if asked == nil || *asked != answer.TransactionID || len(value) != ipv4Length || mapped.GetFrom(answer) != nil {
		return
	}
	m.asked.CompareAndSwap(asked, nil)
	ip, _ := netip.AddrFromSlice(mapped.IP)
	select {
	case m.answers <- netip.AddrPortFrom(ip, uint16(mapped.Port)):
	default:
	}
}
