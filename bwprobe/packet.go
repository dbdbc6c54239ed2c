package bwprobe

// Every packet starts alike. Numbers are big-endian, and times microseconds.
//
//	 0      1          9     13      14      15     19         31
//	┌──────┬──────────┬─────┬───────┬───────┬──────┬──────────┬──────┐
//	│ kind │ ticketID │ run │ train │ group │ sent │   tag    │ body │
//	└──────┴──────────┴─────┴───────┴───────┴──────┴──────────┴──────┘
//
// The body of a probe or a query is padding. That of a report is the disorder
// (4 bytes) and, for each of the 16 groups, the packets received (2), and the
// sending time (4) and delay (4, signed) of the quickest. The tag is
// HMAC-SHA-256 under the ticket, of all but padding.

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"hash"
	"time"
)

// The kinds lie in 0x40-0x7f, which STUN never starts with.
const (
	kindProbe  = 0x50
	kindQuery  = 0x51
	kindReport = 0x52 // answers a query
	kindEnough = 0x53 // asks for the train to end; has no body
)

const (
	maxGroups  = 16
	tagAt      = 19
	headerSize = 31
	groupSize  = 10
	reportSize = headerSize + 4 + maxGroups*groupSize
	// querySize is above reportSize, so that a forged sender gains nothing.
	querySize = minSize
)

// IsPacket tells this package's packets from STUN and others on the same port.
func IsPacket(packet []byte) bool { return len(packet) > 0 && packet[0]&0xc0 == 0x40 }

// isReply tells packets for a Sender from those for a Receiver or a Server.
func isReply(packet []byte) bool {
	return len(packet) > 0 && (packet[0] == kindReport || packet[0] == kindEnough)
}

type header struct {
	kind  byte
	run   uint32 // chosen at random by the sender
	train uint8
	group uint8
	sent  time.Duration // since the run began; a report echoes its query's
}

// group is what arrived of one stretch of a train.
type group struct {
	received    int
	sent, delay time.Duration // of the packet with the least delay
}

type report struct {
	// disorder is the longest that a probe was sent before one that overtook it.
	disorder time.Duration
	groups   [maxGroups]group
}

type ticketID [8]byte

// codec writes and checks packets under one ticket.
type codec struct {
	id  ticketID
	mac hash.Hash
	sum [sha256.Size]byte
}

func newCodec(ticket []byte) *codec {
	c := &codec{mac: hmac.New(sha256.New, ticket)}
	c.mac.Write([]byte("bwprobe ticket"))
	c.id = ticketID(c.mac.Sum(nil))
	return c
}

func (c *codec) tag(packet []byte) []byte {
	c.mac.Reset()
	c.mac.Write(packet[:tagAt])
	if packet[0] == kindReport {
		c.mac.Write(packet[headerSize:])
	}
	return c.mac.Sum(c.sum[:0])[:headerSize-tagAt]
}

// seal puts the header before a body that is in place.
func (c *codec) seal(packet []byte, h header) []byte {
	packet[0], packet[13], packet[14] = h.kind, h.train, h.group
	copy(packet[1:], c.id[:])
	binary.BigEndian.PutUint32(packet[9:], h.run)
	binary.BigEndian.PutUint32(packet[15:], uint32(h.sent.Microseconds()))
	copy(packet[tagAt:], c.tag(packet))
	return packet
}

func (c *codec) open(packet []byte) (header, bool) {
	if len(packet) < headerSize || packet[0] == kindReport && len(packet) != reportSize ||
		!hmac.Equal(packet[tagAt:headerSize], c.tag(packet)) {
		return header{}, false
	}
	h := header{
		kind: packet[0], train: packet[13], group: packet[14],
		run:  binary.BigEndian.Uint32(packet[9:]),
		sent: time.Duration(binary.BigEndian.Uint32(packet[15:])) * time.Microsecond,
	}
	return h, h.group < maxGroups
}

func (r *report) encode(body []byte) {
	binary.BigEndian.PutUint32(body, uint32(r.disorder.Microseconds()))
	for i, g := range r.groups {
		b := body[4+i*groupSize:]
		binary.BigEndian.PutUint16(b, uint16(min(g.received, 1<<16-1)))
		binary.BigEndian.PutUint32(b[2:], uint32(g.sent.Microseconds()))
		binary.BigEndian.PutUint32(b[6:], uint32(g.delay.Microseconds()))
	}
}

func (r *report) decode(body []byte) {
	r.disorder = time.Duration(binary.BigEndian.Uint32(body)) * time.Microsecond
	for i := range r.groups {
		b := body[4+i*groupSize:]
		r.groups[i] = group{
			received: int(binary.BigEndian.Uint16(b)),
			sent:     time.Duration(binary.BigEndian.Uint32(b[2:])) * time.Microsecond,
			delay:    time.Duration(int32(binary.BigEndian.Uint32(b[6:]))) * time.Microsecond,
		}
	}
}
