package rtsp

import (
	"encoding/binary"
	"math/rand/v2"
	"time"

	"charms/peer/internal/play/rtptime"
)

const (
	// maxWallJump is more than an encoder's restart shifts a true wall clock against the media.
	maxWallJump = 2 * time.Second
	// maxSkip keeps a jump of sequence numbers within what players take for loss.
	maxSkip = 100
)

// track numbers the packets of one track for one player. Whatever the source
// does, the player sees one SSRC, and sequence numbers and timestamps that run on.
type track struct {
	url    string
	routes [2]route // for RTP and RTCP

	ssrc uint32
	seq  uint16 // the next
	base uint32 // the timestamp of the playback's start
	last uint32 // the latest timestamp sent

	shift           uint32 // from the source's timestamps to ours, in this run
	packets, octets uint32

	source    rtptime.Report // the latest report passed on, as it came
	sent      rtptime.Report // and as it went
	wallShift time.Duration
}

func newTrack(url string) *track {
	// Some players mishandle a wrap in their first packets.
	return &track{url: url, ssrc: rand.Uint32(), seq: uint16(rand.N(1 << 15)), last: rand.Uint32N(1<<30) + 1<<28}
}

// rewind readies the track for a playback.
func (t *track) rewind() {
	t.base, t.source, t.sent = t.last+1, rtptime.Report{}, rtptime.Report{}
}

// follow takes note of a packet's place, ahead of appendRTP.
func (t *track) follow(p *rtptime.Packet) {
	if p.Fresh {
		t.shift = t.base + uint32(rtptime.Ticks(p.Time, p.Rate)) - p.Timestamp
	}
	t.seq += uint16(min(p.Missing, maxSkip))
}

// appendRTP appends a packet with a payload in the place of p.
func (t *track) appendRTP(data []byte, p *rtptime.Packet, marker bool, payload []byte) []byte {
	second := p.Format.PayloadType
	if marker {
		second |= 0x80
	}
	t.last = p.Timestamp + t.shift
	data = binary.BigEndian.AppendUint16(append(data, 0x80, second), t.seq)
	data = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(data, t.last), t.ssrc)
	t.seq++
	t.packets++
	t.octets += uint32(len(payload))
	return append(data, payload...)
}

// appendReport appends the source's sender report in our numbering. Its wall
// clock, which holds the lip sync, passes unchanged unless it has jumped; then
// all tracks come to share one correction, kept in common.
func (t *track) appendReport(data []byte, source rtptime.Report, rate int, common *time.Duration) []byte {
	stamp := source.Stamp + t.shift
	if t.sent.Wall != 0 {
		need := t.sent.Wall.Add(rtptime.Duration(int64(int32(stamp-t.sent.Stamp)), rate)).Sub(source.Wall)
		if (need - t.wallShift).Abs() > maxWallJump {
			if (need - *common).Abs() > maxWallJump {
				*common = need
			}
			t.wallShift = *common
		}
	} else {
		t.wallShift = *common
	}
	t.source, t.sent = source, rtptime.Report{Wall: source.Wall.Add(t.wallShift), Stamp: stamp}
	data = append(data, 0x80, 200, 0, 6)
	for _, word := range [...]uint32{t.ssrc, uint32(t.sent.Wall >> 32), uint32(t.sent.Wall), stamp, t.packets, t.octets} {
		data = binary.BigEndian.AppendUint32(data, word)
	}
	// Players synchronise the tracks that share a CNAME.
	data = binary.BigEndian.AppendUint32(append(data, 0x81, 202, 0, 4), t.ssrc)
	return append(data, "\x01\x06charms\x00\x00\x00\x00"...)
}
