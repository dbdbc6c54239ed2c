// Package rehearsal makes a rehearsal's test packets. They have the shape of a
// lecture, with a track of pictures and one of sound, and no content. Every
// dish makes the same bytes, so that hosts can fail over between them.
package rehearsal

import (
	"context"
	"encoding/binary"
	"time"

	"github.com/cespare/xxhash/v2"

	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// Each step brings one packet of sound, and every second one a picture.
	step            = 20 * time.Millisecond
	stepsPerPicture = 2
	stepsPerKey     = 100

	headerSize = 12 // of RTP
	soundSize  = 100
	// videoSize fits any path's MTU.
	videoSize = 1200
	clockRate = 90000

	videoTrack, soundTrack = 0, 1
	firstPayloadType       = 96

	// maxRate bounds what a server can ask for.
	maxRate protocol.Rate = 100_000_000
)

// Media describes the test packets. No player knows their encoding.
func Media() protocol.Media {
	track := func(kind string, index uint8) protocol.Track {
		return protocol.Track{Kind: kind, Formats: []protocol.Format{{PayloadType: firstPayloadType + index, Encoding: "X-CHARMS-TEST", ClockRate: clockRate}}}
	}
	return protocol.Media{Title: "Rehearsal", Tracks: []protocol.Track{track("video", videoTrack), track("audio", soundTrack)}}
}

// Send publishes test packets at a rate until ctx ends.
func Send(ctx context.Context, to stream.Publisher, name protocol.StreamName, rate protocol.Rate) error {
	publication, err := to.Publish(name, Media())
	if err != nil {
		return err
	}
	defer publication.Close()
	m := maker{seed: uint32(xxhash.Sum64String(string(name))), rate: min(rate, maxRate)}
	ticker := time.NewTicker(step)
	defer ticker.Stop()
	for began := time.Now(); ; {
		// Steps go by the clock, so that a busy machine keeps the rate.
		for now := time.Now(); m.steps <= int64(now.Sub(began)/step) && ctx.Err() == nil; {
			publication.Write(m.next(now))
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return nil
		}
	}
}

// maker makes the packets of one step after another.
type maker struct {
	seed         uint32
	rate         protocol.Rate
	steps, bytes int64
	sequence     [2]uint16
}

func (m *maker) next(now time.Time) []stream.Heard {
	packets := []stream.Heard{m.packet(soundTrack, soundSize, true, now)}
	if m.steps%stepsPerPicture == 0 {
		due := int64(m.rate) / 8 * (m.steps + stepsPerPicture) / int64(time.Second/step)
		for last := false; !last; {
			size := int(min(max(due-m.bytes, headerSize+1), videoSize))
			last = m.bytes+int64(size) >= due
			p := m.packet(videoTrack, size, last, now)
			p.Key = m.steps%stepsPerKey == 0
			packets = append(packets, p)
		}
	}
	m.steps++
	return packets
}

func (m *maker) packet(track, size int, marker bool, now time.Time) stream.Heard {
	data := make([]byte, size)
	data[0], data[1] = 0x80, byte(firstPayloadType+track)
	if marker {
		data[1] |= 0x80
	}
	binary.BigEndian.PutUint16(data[2:], m.sequence[track])
	binary.BigEndian.PutUint32(data[4:], uint32(m.steps*clockRate/int64(time.Second/step)))
	binary.BigEndian.PutUint32(data[8:], m.seed+uint32(track))
	m.sequence[track]++
	m.bytes += int64(size)
	id := max(stream.ID(xxhash.Sum64(data))&stream.IDMask, 1)
	return stream.Heard{Packet: stream.Packet{Lane: stream.MediaLane(track), Data: data, ID: id, At: now, Due: now}}
}
