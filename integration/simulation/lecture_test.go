package simulation

import (
	"encoding/binary"
	"time"

	"charms/internal/replay"
	"charms/protocol"
)

// The lecture has few packets, which keeps a seed cheap: ten pictures a second
// of three packets each, a keyframe every second, and a packet of sound with each picture.
const (
	lecture protocol.StreamName = "lecture"

	video, audio, tracks = 0, 1, 2

	pictureEvery      = 100 * time.Millisecond
	picturesPerKey    = 10
	packetsPerPicture = 3
	videoSize         = 1100
	audioSize         = 200
	streamRate        = protocol.Rate(8 * (packetsPerPicture*videoSize + audioSize) * time.Second / pictureEvery)

	// numberAt is where a packet holds its number in its track, after the RTP and NAL headers.
	numberAt = 16
)

var media = protocol.Media{Tracks: []protocol.Track{
	{Kind: "video", Formats: []protocol.Format{{PayloadType: 96, Encoding: "H264", ClockRate: 90000, Params: "packetization-mode=1"}}},
	{Kind: "audio", Formats: []protocol.Format{{PayloadType: 97, Encoding: "opus", ClockRate: 48000, Channels: 2}}},
}}

// encoder makes the lecture. After a restart it uses its sequence numbers and timestamps again.
type encoder struct {
	pictures int
	sent     [tracks]uint32
	// restarted is the count of pictures at the last restart.
	restarted int
}

func (e *encoder) next() (packets []replay.Packet) {
	const fragment, idr, slice, start, end, marker = 28, 5, 1, 0x80, 0x40, 0x80
	picture := e.pictures - e.restarted
	e.pictures++
	for i := range packetsPerPicture {
		p := e.packet(video, videoSize, picture*packetsPerPicture+i, picture*9000)
		if p.Data[12], p.Data[13] = 0x60|fragment, slice; picture%picturesPerKey == 0 {
			p.Data[13], p.Key = idr, i == 0
		}
		switch i {
		case 0:
			p.Data[13], p.Data[14] = p.Data[13]|start, 0x80 // the picture's first macroblock
		case packetsPerPicture - 1:
			p.Data[1], p.Data[13] = p.Data[1]|marker, p.Data[13]|end
		}
		packets = append(packets, p)
	}
	packets = append(packets, e.packet(audio, audioSize, picture, picture*4800))
	packets[0].Gap = picture == 0 && e.restarted > 0
	packets[packetsPerPicture].Gap = packets[0].Gap
	return packets
}

func (e *encoder) packet(track, size, sequence, timestamp int) replay.Packet {
	data := make([]byte, size)
	data[0], data[1], data[11] = 0x80, byte(96+track), byte(1+track)
	binary.BigEndian.PutUint16(data[2:], uint16(sequence))
	binary.BigEndian.PutUint32(data[4:], uint32(timestamp))
	e.sent[track]++
	binary.BigEndian.PutUint32(data[numberAt:], e.sent[track])
	return replay.Packet{Track: track, Data: data, Name: nameOf(track, e.sent[track])}
}

// nameOf scatters a packet's number over 48 bits, as a hash of its bytes would.
func nameOf(track int, number uint32) uint64 {
	x := uint64(number)<<1 | uint64(track)
	for _, odd := range []uint64{0xbf58476d1ce4e5b9, 0x94d049bb133111eb} {
		x = (x ^ x>>29) * odd
	}
	return max(x>>16, 1)
}

// broadcast has every dish hear the encoder, each as late as its receiver makes it.
func (w *world) broadcast(e *encoder) {
	w.every(pictureEvery, func() {
		packets := e.next()
		for _, n := range w.nodes {
			if n.isDish() {
				w.after(n.lag, func() { n.hear(packets) })
			}
		}
	})
}

func (n *node) hear(packets []replay.Packet) {
	var heard []replay.Packet
	for _, p := range packets {
		if n.rain > 0 && n.w.rand.Float64() < n.rain || len(n.backlog) >= socketHolds {
			n.missed[p.Track]++
			continue
		}
		p.Missing, n.missed[p.Track] = n.missed[p.Track], 0
		p.Gap, p.At = p.Gap || p.Missing > 0, n.w.now
		heard = append(heard, p)
	}
	if len(heard) > 0 {
		n.do(func() { n.peer.Hear(heard, n.w.now) })
	}
}

// player judges what comes out of a node.
type player struct {
	last [tracks]uint32
	// mayLose is set while a loss is due. thinned is set once the node has said that it gets less than the stream.
	mayLose, thinned bool
	played           int
}

func (n *node) play(p replay.Packet) {
	number, last := binary.BigEndian.Uint32(p.Data[numberAt:]), n.player.last[p.Track]
	switch {
	case p.Name != nameOf(p.Track, number) || len(p.Data) != [tracks]int{videoSize, audioSize}[p.Track]:
		n.w.fail("%s plays a damaged packet", n.Name)
	case number <= last:
		n.w.fail("%s plays packet %d of track %d twice or out of order, after %d", n.Name, number, p.Track, last)
	case number > last+1 && last > 0 && !n.player.mayLose && !n.isDish():
		n.w.fail("%s loses packets %d to %d of track %d", n.Name, last+1, number-1, p.Track)
	}
	n.player.last[p.Track] = max(number, last)
	n.player.played++
	n.w.digest = n.w.digest*31 + p.Name + uint64(n.w.now.Sub(epoch))
}
