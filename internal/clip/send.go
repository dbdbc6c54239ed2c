package clip

import (
	"context"
	"encoding/binary"
	"iter"
	"math/rand/v2"
	"time"

	"charms/internal/when"
)

// maxPayload keeps a packet within the smallest MTU of IPv6.
const maxPayload = 1200

// Packet is one datagram of the clip.
type Packet struct {
	// Offset is added to the port given to SDP: 0 for video, 1 for its RTCP,
	// 2 for audio and 3 for its RTCP.
	Offset int
	// Due is the time since the start at which it is sent.
	Due  time.Duration
	Data []byte
}

// Send loops the clip in real time, as a newly started encoder would, until
// the context ends or send fails. Offset is as in Packet; send may keep the data.
func Send(ctx context.Context, send func(offset int, data []byte) error) error {
	start := time.Now()
	for p := range Packets(start, rand.Uint64()) {
		if wait := time.Until(start.Add(p.Due)); wait > 0 {
			_ = when.Sleep(ctx, wait)
		}
		if ctx.Err() != nil {
			break
		}
		if err := send(p.Offset, p.Data); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// Packets yields the endless loop without waiting, with a sender report for
// each track every second. The reports count from start, and the seed picks the
// SSRCs and the first sequence numbers and timestamps.
func Packets(start time.Time, seed uint64) iter.Seq[Packet] {
	return func(yield func(Packet) bool) {
		f, random := load(), rand.New(rand.NewPCG(seed, 0))
		var senders [2]sender
		for i := range senders {
			senders[i] = sender{track: i, ssrc: random.Uint32(), seq: uint16(random.Uint32()), base: random.Uint32()}
		}
		for lap := time.Duration(0); ; lap += length {
			for _, s := range f.samples {
				from, due := &senders[s.track], lap+s.due
				if due >= from.reportDue {
					from.reportDue += time.Second
					if !yield(Packet{2*s.track + 1, due, from.report(start, due)}) {
						return
					}
				}
				payloads := s.payloads()
				for i, payload := range payloads {
					data := from.packet(from.stamp(lap)+uint32(s.stamp), i == len(payloads)-1, payload)
					if !yield(Packet{2 * s.track, due, data}) {
						return
					}
				}
			}
		}
	}
}

// payloads packs a sample by RFC 3640 or RFC 6184.
func (s sample) payloads() [][]byte {
	if s.track == audio {
		return [][]byte{append([]byte{0, 16, byte(len(s.data) >> 5), byte(len(s.data) << 3)}, s.data...)}
	}
	var payloads [][]byte
	for rest := s.data; len(rest) > 0; {
		end := 4 + binary.BigEndian.Uint32(rest)
		unit := rest[4:end]
		rest = rest[end:]
		if len(unit) <= maxPayload {
			payloads = append(payloads, unit)
			continue
		}
		const fragment, first, last = 28, 0x80, 0x40
		flags := byte(first)
		for body := unit[1:]; len(body) > 0; flags = 0 {
			n := min(len(body), maxPayload-2)
			if n == len(body) {
				flags |= last
			}
			payloads = append(payloads, append([]byte{unit[0]&0xe0 | fragment, flags | unit[0]&0x1f}, body[:n]...))
			body = body[n:]
		}
	}
	return payloads
}

// sender numbers one track's packets.
type sender struct {
	track           int
	ssrc, base      uint32
	seq             uint16
	packets, octets uint32
	reportDue       time.Duration
}

func (s *sender) stamp(since time.Duration) uint32 {
	return s.base + uint32(since.Microseconds()*int64(clockRates[s.track])/1e6)
}

func (s *sender) packet(stamp uint32, marker bool, payload []byte) []byte {
	data := append(make([]byte, 0, 12+len(payload)), 0x80, payloadTypes[s.track])
	if marker {
		data[1] |= 0x80
	}
	data = binary.BigEndian.AppendUint16(data, s.seq)
	data = binary.BigEndian.AppendUint32(data, stamp)
	data = binary.BigEndian.AppendUint32(data, s.ssrc)
	s.seq++
	s.packets++
	s.octets += uint32(len(payload))
	return append(data, payload...)
}

// report returns a sender report, and the CNAME that ties the tracks together.
func (s *sender) report(start time.Time, due time.Duration) []byte {
	const ntpEpoch = 2208988800 // seconds from 1900 to 1970
	now := start.Add(due)
	data := []byte{0x80, 200, 0, 6}
	for _, word := range []uint32{
		s.ssrc, uint32(now.Unix() + ntpEpoch), uint32(uint64(now.Nanosecond()) << 32 / 1e9),
		s.stamp(due), s.packets, s.octets,
	} {
		data = binary.BigEndian.AppendUint32(data, word)
	}
	data = binary.BigEndian.AppendUint32(append(data, 0x81, 202, 0, 3), s.ssrc)
	return append(data, 1, 4, 'c', 'l', 'i', 'p', 0, 0)
}
