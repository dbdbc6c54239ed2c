// Package meter makes a numbered RTP stream and checks what comes out at the
// other end. It works on any netio.Network, in real or virtual time.
//
// A packet's payload is its number in the track (8 bytes), the time of sending
// (8), filler, and a CRC-32 of the whole packet before it (4).
package meter

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/pion/rtcp"
	"github.com/pion/rtp"
)

// Channel is a track's RTP or RTCP, numbered as its port's distance from the first.
type Channel uint16

// The channels of a stream.
const (
	Video Channel = iota
	VideoRTCP
	Audio
	AudioRTCP
	channels
)

const (
	// VideoSize is the length of a video packet unless Source.Size says otherwise.
	VideoSize = 1328
	audioSize = 172
	rtpHeader = 12
	leastSize = rtpHeader + 8 + 8 + crc32.Size

	frameTime  = 40 * time.Millisecond
	audioTime  = 20 * time.Millisecond
	reportTime = time.Second
)

// Source describes a stream. The zero value is 2 Mbit/s of video, in 25 bursts a second.
type Source struct {
	// Rate is the video's, in bit/s of RTP packets.
	Rate int
	// Size is the length of a video packet, at least 32.
	Size int
	// Even spaces the video packets evenly, as a satellite modem does.
	Even bool
	// Audio adds a track of 50 small packets a second.
	Audio bool
	// FirstNumber is the number of each track's first packet. A source that
	// stands for a restarted encoder goes on from Run's result, while its RTP
	// sequence numbers start over.
	FirstNumber [2]uint64
}

// SDP describes the stream as sent to group. The encodings are made up, since
// a relay must carry what it cannot decode.
func (s Source) SDP(group netip.AddrPort) string {
	address := "IP4 " + group.Addr().String()
	if group.Addr().Is6() {
		address = "IP6 " + group.Addr().String()
	} else if group.Addr().IsMulticast() {
		address += "/1"
	}
	text := "v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\ns=Meter\r\nc=IN " + address + "\r\nt=0 0\r\n" +
		fmt.Sprintf("m=video %d RTP/AVP 96\r\na=rtpmap:96 X-METER/90000\r\n", group.Port())
	if s.Audio {
		text += fmt.Sprintf("m=audio %d RTP/AVP 97\r\na=rtpmap:97 X-METER/48000\r\n", group.Port()+uint16(Audio))
	}
	return text
}

// PacketRate is the video packets a second.
func (s Source) PacketRate() float64 {
	return float64(cmp.Or(s.Rate, 2e6)) / 8 / float64(cmp.Or(s.Size, VideoSize))
}

type track struct {
	channel       Channel
	clock         int64
	packet        []byte
	first, sent   uint64
	spacing, step time.Duration // of packets on average; of the bursts that they leave in
}

// due is when packet i leaves.
func (t *track) due(i uint64) time.Duration { return (time.Duration(i) * t.spacing).Truncate(t.step) }

func (t *track) ssrc() uint32 { return 0x4d455400 + uint32(t.channel) }

func (t *track) timestamp(since time.Duration) uint32 {
	return uint32(since.Microseconds() * t.clock / 1e6)
}

func (t *track) next(now time.Time) []byte {
	frame := t.due(t.sent).Truncate(max(t.step, audioTime))
	header := rtp.Header{
		Version: 2, PayloadType: 96 + uint8(t.channel/2), SSRC: t.ssrc(),
		SequenceNumber: uint16(t.sent) - 300, // so that even a short run wraps
		Timestamp:      t.timestamp(frame),
		Marker:         t.due(t.sent+1).Truncate(max(t.step, audioTime)) != frame,
	}
	_, _ = header.MarshalTo(t.packet) // it fits
	binary.BigEndian.PutUint64(t.packet[rtpHeader:], t.first+t.sent)
	binary.BigEndian.PutUint64(t.packet[rtpHeader+8:], uint64(now.UnixNano()))
	end := len(t.packet) - crc32.Size
	binary.BigEndian.PutUint32(t.packet[end:], crc32.ChecksumIEEE(t.packet[:end]))
	t.sent++
	return t.packet
}

func (t *track) report(now time.Time, since time.Duration) []byte {
	const ntpToUnix = 2208988800
	packet, _ := rtcp.Marshal([]rtcp.Packet{ // nothing in it can be out of range
		&rtcp.SenderReport{
			SSRC: t.ssrc(), RTPTime: t.timestamp(since),
			NTPTime:     uint64(now.Unix()+ntpToUnix)<<32 | uint64(now.Nanosecond())<<32/1e9,
			PacketCount: uint32(t.sent), OctetCount: uint32(t.sent) * uint32(len(t.packet)-rtpHeader),
		},
		rtcp.NewCNAMESourceDescription(t.ssrc(), "meter"),
	})
	return packet
}

// Run sends the stream, with a sender report a second on each track, until the
// context ends. Send must not keep the packet. The result is the number that
// each track's next packet would have had.
func (s Source) Run(ctx context.Context, send func(Channel, []byte)) (next [2]uint64) {
	tracks := s.tracks()
	start, reportDue := time.Now(), frameTime
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			for i, t := range tracks {
				next[i] = t.first + t.sent
			}
			return next
		case <-timer.C:
		}
		since, wake := time.Since(start), time.Duration(1<<63-1)
		for _, t := range tracks {
			for t.due(t.sent) <= since {
				send(t.channel, t.next(time.Now()))
			}
			if since >= reportDue {
				send(t.channel+1, t.report(start.Add(since), since))
			}
			wake = min(wake, t.due(t.sent))
		}
		if since >= reportDue {
			reportDue = since + reportTime
		}
		timer.Reset(wake - time.Since(start))
	}
}

func (s Source) tracks() []*track {
	video := &track{
		channel: Video, clock: 90000, packet: make([]byte, max(cmp.Or(s.Size, VideoSize), leastSize)),
		spacing: time.Duration(float64(time.Second) / s.PacketRate()), step: frameTime,
	}
	if s.Even {
		video.step = 1
	}
	tracks := []*track{video}
	if s.Audio {
		tracks = append(tracks, &track{channel: Audio, clock: 48000, packet: make([]byte, audioSize), spacing: audioTime, step: 1})
	}
	for i, t := range tracks {
		t.first = s.FirstNumber[i]
		_, _ = rand.NewChaCha8([32]byte{}).Read(t.packet)
	}
	return tracks
}
