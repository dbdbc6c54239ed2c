// Package mpegts handles MPEG transport streams as they come off the network:
// it finds the packets in datagrams of any size, wraps them in RTP, and takes
// a programme apart.
package mpegts

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/pion/rtp"

	"charms/peer/internal/framing"
	"charms/peer/internal/mpeg"
	"charms/peer/internal/play/rtptime"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// PacketSize is the size of a TS packet.
	PacketSize = mpeg.PacketSize
	// DatagramSize is the seven packets that fit an Ethernet frame.
	DatagramSize = 7 * PacketSize

	syncByte    = mpeg.SyncByte
	payloadType = 33
	clockRate   = mpeg.ClockRate
)

// Carries reports whether a track is a transport stream, bare or in RTP.
func Carries(track protocol.Track) bool {
	return track.Bare || slices.ContainsFunc(track.Formats, func(f protocol.Format) bool {
		return strings.EqualFold(f.Encoding, "MP2T") || f.Encoding == "" && f.PayloadType == payloadType
	})
}

// Unpacker finds the TS packets in a track's datagrams.
type Unpacker struct {
	// Bare says that the datagrams have no RTP header.
	Bare bool

	rtp        rtp.Packet
	rest, done []byte
	counters   counters
	locked     bool // the next byte should start a packet
}

// Unpack returns the whole packets that a datagram completes, with the null packets
// that the dish took out. They are valid until the next call.
func (u *Unpacker) Unpack(p stream.Packet) []byte { return u.counters.close(u.find(p), p) }

func (u *Unpacker) find(p stream.Packet) []byte {
	data := p.Data
	if !u.Bare {
		if u.rtp.Unmarshal(data) != nil {
			return nil
		}
		data = u.rtp.Payload
	}
	if p.Gap {
		u.rest, u.locked = u.rest[:0], false
	}
	if len(u.rest) == 0 && aligned(data) {
		u.locked = true
		if len(p.Stuffing) == 0 {
			return data
		}
		u.done = framing.Restore(u.done[:0], data, p.Stuffing)
		return u.done
	}
	u.rest, u.done = append(u.rest, data...), u.done[:0]
	rest := u.rest
	for len(rest) >= PacketSize {
		if rest[0] == syncByte && !u.locked {
			// Some receivers add 4 bytes of time or 16 of parity to each packet.
			if len(rest) <= PacketSize+16 {
				break
			}
			u.locked = rest[PacketSize] == syncByte || rest[PacketSize+4] == syncByte || rest[PacketSize+16] == syncByte
		}
		if rest[0] == syncByte && u.locked {
			u.done, rest = append(u.done, rest[:PacketSize]...), rest[PacketSize:]
		} else {
			u.locked, rest = false, rest[1:]
		}
	}
	u.rest = u.rest[:copy(u.rest, rest)]
	return u.done
}

func aligned(data []byte) bool {
	for ; len(data) >= PacketSize && data[0] == syncByte; data = data[PacketSize:] {
	}
	return len(data) == 0
}

// Wrapper puts TS packets in RTP by RFC 2250.
type Wrapper struct {
	ssrc, base uint32
	seq        uint16
	origin     time.Time
	packet     []byte
}

// NewWrapper returns a wrapper whose first timestamp is base.
func NewWrapper(ssrc uint32, seq uint16, base uint32) *Wrapper {
	return &Wrapper{ssrc: ssrc, seq: seq, base: base}
}

// RandomWrapper returns a wrapper that starts anywhere, as RTP asks.
func RandomWrapper() *Wrapper {
	return NewWrapper(rand.Uint32(), uint16(rand.Uint32()), rand.Uint32())
}

// Wrap passes packets that arrived at one time to send, seven to a datagram.
// Send must not keep the data.
func (w *Wrapper) Wrap(packets []byte, at time.Time, send func([]byte)) {
	if w.origin.IsZero() {
		w.origin = at
	}
	stamp := w.base + uint32(rtptime.Ticks(at.Sub(w.origin), clockRate))
	for chunk := range slices.Chunk(packets, DatagramSize) {
		b := binary.BigEndian.AppendUint16(append(w.packet[:0], 0x80, payloadType), w.seq)
		b = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, stamp), w.ssrc)
		w.packet = append(b, chunk...)
		w.seq++
		send(w.packet)
	}
}
