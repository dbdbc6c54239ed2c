// Package witness lets the server bear out, over UDP, what a peer says of its
// own addresses. Both ways ride on STUN, in attributes of our own.
//
// A token proves an address. The server's answer carries one for the address
// that it goes to, and the peer shows it on its control connection, which may
// come from another family or through a proxy.
//
// A call proves a port that the router says it has mapped. The server answers
// to that port, from a port of its own to which the peer has not opened its NAT.
package witness

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"net/netip"
	"slices"
	"time"

	"github.com/pion/stun/v2"

	"charms/protocol"
)

// attrToken is optional, so a server that does not know it answers without.
const attrToken stun.AttrType = 0xC4A6

const (
	tokenSize = 12
	// A token changes after each period, and holds for one more.
	period = time.Hour
	// maxProofs allows each channel an address of its own in each family.
	maxProofs = 2 * protocol.Channels
)

// AskToken adds the wish for a token to a binding request. The wish is as long
// as the token, so that it lets nobody amplify traffic any further.
func AskToken(request []byte) []byte { return withToken(request, make([]byte, tokenSize)) }

// Token returns the token in a STUN message, or nil.
func Token(message []byte) protocol.Key {
	if token := attribute(decode(message), attrToken); len(token) == tokenSize {
		return token
	}
	return nil
}

// Signer makes and checks tokens.
type Signer struct{ key []byte }

// NewSigner takes a secret that all servers of an overlay share, so that a
// token outlasts a restart or a change of leader.
func NewSigner(secret []byte) Signer {
	return Signer{key: mac(secret, []byte("charms address proof"))}
}

// Sign adds the client's token to a reply, if the request asked for it.
func (s Signer) Sign(request, reply []byte, client netip.Addr, now time.Time) []byte {
	if Token(request) == nil {
		return reply
	}
	return withToken(reply, s.token(client, now))
}

// Proven returns those of a node's proofs that hold.
func (s Signer) Proven(proofs []protocol.Proof, now time.Time) (proven []protocol.Proof) {
	for _, p := range proofs[:min(len(proofs), maxProofs)] {
		p.Addr = p.Addr.Unmap().WithZone("")
		if p.Addr.IsValid() && (hmac.Equal(p.Token, s.token(p.Addr, now)) || hmac.Equal(p.Token, s.token(p.Addr, now.Add(-period)))) {
			proven = append(proven, p)
		}
	}
	return proven
}

func (s Signer) token(addr netip.Addr, now time.Time) []byte {
	bytes := addr.As16()
	// Each address has a phase of its own, or every node would send a new Profile at once.
	phase := period * time.Duration(bytes[len(bytes)-1]) / 256
	epoch := now.Add(phase).Truncate(period).Unix()
	return mac(s.key, binary.BigEndian.AppendUint64(bytes[:], uint64(epoch)))[:tokenSize]
}

func mac(key, data []byte) []byte {
	h := hmac.New(sha256.New, key)
	h.Write(data)
	return h.Sum(nil)
}

func withToken(message, token []byte) []byte {
	m := decode(message)
	if m == nil {
		return message
	}
	m.Add(attrToken, token)
	return m.Raw
}

// decode parses a copy of data, or returns nil.
func decode(data []byte) *stun.Message {
	m := &stun.Message{Raw: slices.Clone(data)}
	if m.Decode() != nil {
		return nil
	}
	return m
}

func attribute(m *stun.Message, kind stun.AttrType) []byte {
	if m == nil {
		return nil
	}
	value, _ := m.Get(kind)
	return value
}
