package mpegts

import (
	"charms/peer/internal/mpeg"
	"charms/peer/internal/stream"
)

// counters closes the holes that thinning leaves in the video's continuity
// counters. A player would take one for loss, and drop the whole picture before it.
type counters struct {
	videos []videoCounter
	out    []byte
}

type videoCounter struct {
	pid         mpeg.PID
	last, shift uint8 // last is as it was passed on
	thinned     bool  // since the last packet with a payload
}

// maxVideos is above any multiplex.
const maxVideos = 64

// close takes the whole packets of p. It returns them as they are until something has been thinned.
func (c *counters) close(packets []byte, p stream.Packet) []byte {
	changes := false
	for i := range c.videos {
		v := &c.videos[i]
		v.thinned = (v.thinned || p.Thinned) && !p.Gap
		changes = changes || v.thinned || v.shift != 0
	}
	if changes {
		c.out = append(c.out[:0], packets...)
		packets = c.out
	}
	for packet := range mpeg.Packets(packets) {
		v := c.find(packet)
		if v == nil {
			continue
		}
		if v.thinned {
			v.shift, v.thinned = v.last-packet.Counter(), !packet.HasPayload()
			if packet.HasPayload() {
				v.shift++
			}
			v.shift &= 0x0f
		}
		if v.last = packet.Counter() + v.shift; v.shift != 0 {
			packet.SetCounter(v.last)
		}
	}
	return packets
}

// find returns nil for a packet that is not known to be video.
func (c *counters) find(packet mpeg.Packet) *videoCounter {
	for i := range c.videos {
		if c.videos[i].pid == packet.PID() {
			return &c.videos[i]
		}
	}
	const videoStream = 0xe0
	if packet.StreamID()&0xf0 != videoStream || len(c.videos) == maxVideos {
		return nil
	}
	c.videos = append(c.videos, videoCounter{pid: packet.PID()})
	return &c.videos[len(c.videos)-1]
}
