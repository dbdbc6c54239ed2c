package portmap

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"charms/internal/netio"
)

// PCP (RFC 6887) and its forerunner NAT-PMP (RFC 6886) share a port. In both,
// a lifetime of 0 removes a mapping.
const (
	pcpPort = 5351
	// opMap is PCP's MAP, and NAT-PMP's "map UDP". An answer has the top bit set.
	opMap, opMapped = 1, 0x81
	// The results that both protocols number alike.
	success, otherVersion, notAllowed = 0, 1, 2
)

var be = binary.BigEndian

func granted(result uint16, external uint16, seconds uint32) (grant, error) {
	switch {
	case result == otherVersion:
		return grant{}, errors.New("not spoken")
	case result == notAllowed:
		return grant{}, errors.New("not allowed")
	case result != success || external == 0 || seconds == 0:
		return grant{}, fmt.Errorf("refused with code %d", result)
	}
	return grant{external: external, lasts: time.Duration(seconds) * time.Second}, nil
}

func (l *lan) toPCP(request []byte) netio.Datagram {
	return netio.Datagram{Data: request, Addr: netip.AddrPortFrom(l.Gateway, pcpPort)}
}

// pcp sends and reads these, at these offsets:
//
//	         0        1   3       4         8       24     36        40        42        44
//	request  version, op, -,      lifetime, client, nonce, protocol, internal, external, external address
//	answer   version, op, result, lifetime, epoch,  and the same
type pcp struct {
	*lan
	nonce [12]byte
}

func newPCP(l *lan) pcp {
	p := pcp{lan: l}
	_, _ = rand.Read(p.nonce[:]) // never fails
	return p
}

func (pcp) name() string { return "PCP" }

func (p pcp) add(ctx context.Context, internal, wish uint16) (grant, error) {
	return p.request(ctx, internal, wish, lease)
}

func (p pcp) remove(ctx context.Context, internal, _ uint16) { _, _ = p.request(ctx, internal, 0, 0) }

func (p pcp) request(ctx context.Context, internal, wish uint16, lifetime time.Duration) (grant, error) {
	const version, udp, size = 2, 17, 60
	client, anyIPv4 := p.Local.As16(), netip.IPv4Unspecified().As16()
	request := be.AppendUint32([]byte{version, opMap, 0, 0}, uint32(lifetime.Seconds()))
	request = append(append(request, client[:]...), p.nonce[:]...)
	request = be.AppendUint16(be.AppendUint16(append(request, udp, 0, 0, 0), internal), wish)
	request = append(request, anyIPv4[:]...)

	answer, err := p.ask(ctx, func(b []byte) bool {
		refusal := len(b) >= 4 && b[3] != success // NAT-PMP's has its code at the same place
		return refusal || len(b) >= size && b[0] == version && b[1] == opMapped && bytes.Equal(b[24:42], request[24:42])
	}, p.toPCP(request))
	if err != nil {
		return grant{}, err
	}
	if answer[3] != success {
		return granted(uint16(answer[3]), 0, 0)
	}
	return granted(success, be.Uint16(answer[42:]), be.Uint32(answer[4:]))
}

// natPMP sends and reads these, with the bits of each field:
//
//	request  0(8) op(8) -(16)      internal(16) external(16) lifetime(32)
//	answer   0(8) op(8) result(16) epoch(32) internal(16) external(16) lifetime(32)
type natPMP struct{ *lan }

func (natPMP) name() string { return "NAT-PMP" }

func (p natPMP) add(ctx context.Context, internal, wish uint16) (grant, error) {
	return p.request(ctx, internal, wish, lease)
}

func (p natPMP) remove(ctx context.Context, internal, _ uint16) {
	_, _ = p.request(ctx, internal, 0, 0)
}

func (p natPMP) request(ctx context.Context, internal, wish uint16, lifetime time.Duration) (grant, error) {
	const size = 16
	request := be.AppendUint16(be.AppendUint16([]byte{0, opMap, 0, 0}, internal), wish)
	request = be.AppendUint32(request, uint32(lifetime.Seconds()))

	answer, err := p.ask(ctx, func(b []byte) bool {
		refusal := len(b) >= 4 && be.Uint16(b[2:]) != success
		return refusal || len(b) >= size && b[0] == 0 && b[1] == opMapped && be.Uint16(b[8:]) == internal
	}, p.toPCP(request))
	if err != nil {
		return grant{}, err
	}
	if result := be.Uint16(answer[2:]); result != success {
		return granted(result, 0, 0)
	}
	return granted(success, be.Uint16(answer[10:]), be.Uint32(answer[12:]))
}
