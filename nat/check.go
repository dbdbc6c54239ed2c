package nat

import (
	"encoding/binary"
	"encoding/hex"
	"hash/maphash"
	"net/netip"
	"time"

	"github.com/pion/stun/v2"
)

// A check is a binding request, and its answer a binding success of the same
// size, 68 bytes. Each has two attributes:
//
//	USERNAME           the session in 16 hex digits, then the sender's side, 'a' or 'b'
//	MESSAGE-INTEGRITY  under the session's key
//
// The side keeps a reflected check from being taken for the other end's. The
// transaction ID lets the sender judge an answer without keeping a table:
//
//	0        4              8                        12
//	│ serial │ milliseconds │ hash of socket, address │

const (
	usernameSize = 17

	// maxAnswerAge is how much later than expected an answer may come.
	maxAnswerAge = 5 * time.Second
)

// SessionOf returns the session that a datagram claims to be a check of, so
// that it can be handed to that session's Punch.
func SessionOf(data []byte) (session uint64, ok bool) {
	m, ok := decode(data)
	if !ok {
		return 0, false
	}
	name, _ := m.Get(stun.AttrUsername)
	if len(name) != usernameSize {
		return 0, false
	}
	var id [8]byte
	if _, err := hex.Decode(id[:], name[:usernameSize-1]); err != nil {
		return 0, false
	}
	return binary.BigEndian.Uint64(id[:]), true
}

// checker writes and verifies one end's checks.
type checker struct {
	key        stun.MessageIntegrity
	own, other string
	epoch      time.Time
	seed       maphash.Seed
	serial     uint32
}

func newChecker(session uint64, key []byte, first bool, now time.Time) checker {
	id := hex.EncodeToString(binary.BigEndian.AppendUint64(nil, session))
	c := checker{key: key, own: id + "a", other: id + "b", epoch: now, seed: maphash.MakeSeed()}
	if !first {
		c.own, c.other = c.other, c.own
	}
	return c
}

func (c *checker) request(now time.Time, socket int, to netip.AddrPort) Packet {
	c.serial++
	var id transactionID
	binary.BigEndian.PutUint32(id[0:], c.serial)
	binary.BigEndian.PutUint32(id[4:], c.clock(now))
	binary.BigEndian.PutUint32(id[8:], c.hash(socket, to))
	return Packet{Socket: socket, To: to, Data: c.seal(stun.BindingRequest, id)}
}

func (c *checker) seal(kind stun.MessageType, id transactionID) []byte {
	m := newMessage(kind, id)
	m.Add(stun.AttrUsername, []byte(c.own))
	_ = c.key.AddTo(m) // fails only after a FINGERPRINT
	return m.Raw
}

// open returns the message in data if the other end wrote it.
func (c *checker) open(data []byte) (*stun.Message, bool) {
	m, ok := decode(data)
	if !ok || len(m.Attributes) != 2 {
		return nil, false
	}
	name, integrity := m.Attributes[0], m.Attributes[1]
	shaped := name.Type == stun.AttrUsername && string(name.Value) == c.other &&
		integrity.Type == stun.AttrMessageIntegrity && len(integrity.Value) == 20
	return m, shaped && c.key.Check(m) == nil
}

// roundTrip returns the age of the check that an answer is for. It fails
// unless that check is recent, and went from this socket to this address.
func (c *checker) roundTrip(now time.Time, id transactionID, socket int, from netip.AddrPort, expected time.Duration) (time.Duration, bool) {
	age := time.Duration(c.clock(now)-binary.BigEndian.Uint32(id[4:])) * time.Millisecond
	return age, age <= expected+maxAnswerAge && binary.BigEndian.Uint32(id[8:]) == c.hash(socket, from)
}

func (c *checker) clock(now time.Time) uint32 {
	return uint32(now.Sub(c.epoch).Milliseconds())
}

func (c *checker) hash(socket int, addr netip.AddrPort) uint32 {
	return uint32(maphash.Comparable(c.seed, Route{Socket: socket, Addr: addr}))
}

func serialOf(id transactionID) uint32 {
	return binary.BigEndian.Uint32(id[:])
}

// window remembers which of the last 64 serials have been seen.
type window struct {
	newest uint32
	seen   uint64
}

// admit reports whether a serial is new, and remembers it.
func (w *window) admit(serial uint32) bool {
	if serial > w.newest {
		w.seen = w.seen<<(serial-w.newest) | 1
		w.newest = serial
		return true
	}
	bit := uint64(1) << (w.newest - serial)
	fresh := bit != 0 && w.seen&bit == 0
	w.seen |= bit
	return fresh
}
