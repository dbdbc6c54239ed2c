// Package envelope is the wire format of a link: an encrypted envelope around
// one frame.
//
//	0        1                 9           15
//	+--------+-----------------+-----------+---------- - - +---------+
//	| 0x81   | session (64)    | count(48) | frame, sealed | tag (16)|
//	+--------+-----------------+-----------+---------- - - +---------+
//
// The first byte is the version with the top bit set, which STUN never has.
// The header is authenticated, and the count is the AES-GCM nonce.
package envelope

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"fmt"

	"charms/protocol"
)

const (
	version = 0x81
	// headerSize is what precedes the frame.
	headerSize = 15
	// Overhead is what the envelope adds to a frame.
	Overhead = headerSize + 16
	// maxCount keeps a key within what AES-GCM is proven for: 2^34 datagrams,
	// four months at 15 Mbit/s. The link then falls silent and is replaced.
	maxCount = 1 << 34
)

// Reasons for which a datagram is refused.
var (
	ErrForged   = errors.New("envelope: not sealed with this link's key")
	ErrReplayed = errors.New("envelope: seen before")
)

var be = binary.BigEndian

// Session returns the session that a datagram claims to belong to.
func Session(datagram []byte) (protocol.SessionID, bool) {
	if len(datagram) <= Overhead || datagram[0] != version {
		return 0, false
	}
	return protocol.SessionID(be.Uint64(datagram[1:])), true
}

type keyed struct {
	aead  cipher.AEAD
	nonce [12]byte
}

func newKeyed(key protocol.Key) (keyed, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return keyed{}, fmt.Errorf("link key: %w", err)
	}
	aead, err := cipher.NewGCM(block)
	return keyed{aead: aead}, err
}

// Count returns the count of a datagram that has opened. It rises in the order of sending.
func Count(datagram []byte) uint64 { return get48(datagram[9:]) }

// Sealer encrypts one direction of a link.
type Sealer struct {
	keyed
	session protocol.SessionID
	count   uint64
}

// NewSealer takes a key that no other Sealer has had.
func NewSealer(session protocol.SessionID, key protocol.Key) (*Sealer, error) {
	k, err := newKeyed(key)
	return &Sealer{keyed: k, session: session}, err
}

// Count returns the count of the next datagram.
func (s *Sealer) Count() uint64 { return s.count }

// Seal fills datagram, which is Overhead longer than frame, with the frame's
// envelope. It reports false once the key is used up.
func (s *Sealer) Seal(datagram, frame []byte) bool {
	if s.count >= maxCount {
		return false
	}
	datagram[0] = version
	be.PutUint64(datagram[1:], uint64(s.session))
	put48(datagram[9:], s.count)
	put48(s.nonce[6:], s.count)
	s.count++
	s.aead.Seal(datagram[headerSize:headerSize], s.nonce[:], frame, datagram[:headerSize])
	return true
}

// Opener decrypts one direction of a link.
type Opener struct {
	keyed
	seen     replayWindow
	accepted uint64
}

// NewOpener returns an Opener for the other end's Sealer.
func NewOpener(key protocol.Key) (*Opener, error) {
	k, err := newKeyed(key)
	return &Opener{keyed: k}, err
}

// Open appends a datagram's frame to dst.
func (o *Opener) Open(dst, datagram []byte) ([]byte, error) {
	if _, ok := Session(datagram); !ok {
		return nil, ErrForged
	}
	count := Count(datagram)
	if !o.seen.fresh(count) {
		return nil, ErrReplayed
	}
	put48(o.nonce[6:], count)
	frame, err := o.aead.Open(dst, o.nonce[:], datagram[headerSize:], datagram[:headerSize])
	if err != nil {
		return nil, ErrForged
	}
	o.seen.mark(count)
	o.accepted++
	return frame, nil
}

// Counts returns how many datagrams are known to have been sent, and how many
// of those have not arrived.
func (o *Opener) Counts() (sent, missing uint64) {
	return o.seen.next, o.seen.next - o.accepted
}

func put48(b []byte, v uint64) {
	be.PutUint16(b, uint16(v>>32))
	be.PutUint32(b[2:], uint32(v))
}

func get48(b []byte) uint64 {
	return uint64(be.Uint16(b))<<32 | uint64(be.Uint32(b[2:]))
}
