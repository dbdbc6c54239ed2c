package rtc

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"net/netip"
	"strings"
	"time"

	"github.com/pion/stun/v2"
)

const (
	// primeTTL passes a site's own NATs, and ends short of the browser's. A Linux
	// router that is reached before the browser has sent gives the browser another port.
	primeTTL = 4
	// primeFor is how long the browser has to send first, before checks go out at full TTL.
	primeFor = time.Second
	// checkEvery repeats a check that was lost.
	checkEvery = 250 * time.Millisecond
	// maxAddresses bounds the addresses at which one browser is checked.
	maxAddresses = 16
)

var errUnreachable = errors.New("no UDP path to the browser was found")

// checkID is the random part of a check's transaction ID. The rest is when it
// was sent, so that its answer gives the round trip.
type checkID [8]byte

// check is a question to one address of a browser. Only whoever receives there can answer it.
type check struct {
	path *path
	to   netip.AddrPort
}

// punch opens the NAT toward the browser, calls primed, and waits until one of
// the browser's addresses has answered a check.
func (e *Endpoint) punch(ctx context.Context, p *path, primed func()) error {
	var claimed []netip.AddrPort
	for _, addr := range p.theirs.Candidates[:min(len(p.theirs.Candidates), maxCandidates)] {
		// A browser on a private address needs no punch: it finds us by itself.
		if ip := addr.Addr(); !e.config.Loopback && ip.IsGlobalUnicast() && !ip.IsPrivate() && addr.Port() >= firstUserPort {
			claimed = append(claimed, addr)
			_ = e.socket.WriteTTL(e.checkFor(p, addr), addr, primeTTL) // the later checks open the NAT too
		}
	}
	primed()
	timer := time.NewTimer(primeFor)
	defer timer.Stop()
	for {
		select {
		case <-p.reached:
			return nil
		case <-ctx.Done():
			return errUnreachable
		case <-timer.C:
		}
		for _, addr := range claimed {
			e.send(e.checkFor(p, addr), addr)
		}
		timer.Reset(checkEvery)
	}
}

// checkFor returns the check for an address, or nil if the browser has too many.
func (e *Endpoint) checkFor(p *path, to netip.AddrPort) []byte {
	e.mu.Lock()
	defer e.mu.Unlock()
	id, known := p.checks[to]
	if !known {
		if len(p.checks) >= maxAddresses || e.byUser[p.ours.User] != p {
			return nil
		}
		rand.Read(id[:])
		p.checks[to], e.checks[id] = id, check{p, to}
	}
	transaction := [stun.TransactionIDSize]byte(binary.BigEndian.AppendUint32(id[:], p.millis()))
	return build(stun.BindingRequest, stun.NewTransactionIDSetter(transaction), stun.NewUsername(p.theirs.User+":"+p.ours.User),
		stun.RawAttribute{Type: stun.AttrICEControlled, Value: id[:]},
		stun.RawAttribute{Type: stun.AttrPriority, Value: []byte{110, 255, 255, 255}}, // that of a peer-reflexive candidate
		stun.NewShortTermIntegrity(string(p.theirs.Password)), stun.Fingerprint)
}

// build returns nil for a message whose parts are too long.
func build(parts ...stun.Setter) []byte {
	m, err := stun.Build(parts...)
	if err != nil {
		return nil
	}
	return m.Raw
}

func (e *Endpoint) handleSTUN(data []byte, from netip.AddrPort) {
	m := new(stun.Message)
	if stun.Decode(data, m) != nil {
		return
	}
	switch m.Type {
	case stun.BindingRequest:
		e.answerCheck(m, from)
	case stun.BindingSuccess:
		e.mapping.handle(m)
		e.mu.Lock()
		defer e.mu.Unlock()
		id, sent := checkID(m.TransactionID[:]), binary.BigEndian.Uint32(m.TransactionID[len(checkID{}):])
		if c := e.checks[id]; c.path != nil && c.to == from {
			e.byAddr[from] = c.path
			c.path.answeredAt(from, time.Duration(c.path.millis()-sent)*time.Millisecond)
		}
	}
}

func (e *Endpoint) answerCheck(m *stun.Message, from netip.AddrPort) {
	var name stun.Username
	if name.GetFrom(m) != nil {
		return
	}
	user, _, _ := strings.Cut(name.String(), ":")
	e.mu.Lock()
	p, owner := e.byUser[user], e.byAddr[from]
	e.mu.Unlock()
	if p == nil {
		return
	}
	integrity := stun.NewShortTermIntegrity(string(p.ours.Password))
	if integrity.Check(m) != nil {
		return
	}
	if owner != p {
		// Ours goes first, so that its answer is back before the browser's first DTLS record.
		check := e.checkFor(p, from)
		if check == nil {
			return
		}
		e.send(check, from)
	}
	e.send(build(stun.BindingSuccess, stun.NewTransactionIDSetter(m.TransactionID),
		stun.XORMappedAddress{IP: from.Addr().AsSlice(), Port: int(from.Port())}, integrity, stun.Fingerprint), from)
}
