// Package mpegtest makes transport streams for tests, with no encoder.
package mpegtest

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"time"

	"charms/peer/internal/mpeg"
)

// The PIDs of a Lecture.
const (
	MapPID   mpeg.PID = 0x20
	VideoPID mpeg.PID = 0x30
	SoundPID mpeg.PID = 0x31
)

// PacketTime is how long a packet of a Lecture takes: it has 1.5 Mbit/s.
const PacketTime = time.Millisecond

// The flags of an adaptation field.
const (
	Discontinuity = 0x80
	RandomAccess  = 0x40
)

// Muxer writes TS packets with their counters.
type Muxer struct {
	bytes.Buffer
	Counters [mpeg.NullPID + 1]byte
}

// Packet writes as much of a payload as fits, and returns the rest. Adaptation is the field without its length.
func (m *Muxer) Packet(pid mpeg.PID, start bool, adaptation, payload []byte) []byte {
	const room = mpeg.PacketSize - 4
	if len(payload) > 0 {
		m.Counters[pid]++
	}
	p := []byte{mpeg.SyncByte, byte(pid >> 8), byte(pid), m.Counters[pid] & 0x0f}
	if start {
		p[1] |= 0x40
	}
	if len(payload) > 0 {
		p[3] |= 0x10
	}
	if adaptation != nil || len(payload) < room {
		size := max(len(adaptation), room-1-len(payload))
		if len(adaptation) == 0 {
			adaptation = []byte{0}
		}
		p[3] |= 0x20
		p = append(append(p, byte(size)), slices.Concat(adaptation, bytes.Repeat([]byte{0xff}, size))[:size]...)
	}
	n := mpeg.PacketSize - len(p)
	m.Write(append(p, payload[:n]...))
	return payload[n:]
}

// Plain writes n packets that are all alike.
func (m *Muxer) Plain(pid mpeg.PID, n int) {
	for range n {
		m.Counters[mpeg.NullPID] = 15
		m.Packet(pid, false, nil, bytes.Repeat([]byte{0xff}, mpeg.PacketSize))
	}
}

// Table writes a section that fits a packet.
func (m *Muxer) Table(pid mpeg.PID, s mpeg.Section) {
	m.Packet(pid, true, nil, slices.Concat([]byte{0}, s, bytes.Repeat([]byte{0xff}, mpeg.PacketSize)))
}

// Tables writes the PAT and PMT of one programme, with AAC and a stream type of video.
func (m *Muxer) Tables(videoType byte) {
	m.Table(mpeg.PATPID, mpeg.NewSection(mpeg.TablePAT, 1, 0, []byte{0, 1, 0xe0, byte(MapPID)}))
	m.Table(MapPID, Map(1, videoType, VideoPID, SoundPID))
}

// Take returns what has been written.
func (m *Muxer) Take() []byte { return bytes.Clone(m.Next(m.Len())) }

// Map returns the PMT of a programme whose PIDs are below 256.
func Map(number uint16, videoType byte, video, sound mpeg.PID) mpeg.Section {
	return mpeg.NewSection(mpeg.TablePMT, number, 0, []byte{
		0xe0, byte(video), 0xf0, 0, videoType, 0xe0, byte(video), 0xf0, 0, 0x0f, 0xe0, byte(sound), 0xf0, 0,
	})
}

// PES returns a PES packet with a PTS.
func PES(streamID byte, pts int, data []byte) []byte {
	head := []byte{0, 0, 1, streamID, 0, 0, 0x80, 0x80, 5, 0x21, byte(pts >> 22), byte(pts>>14) | 1, byte(pts >> 7), byte(pts<<1) | 1}
	return append(head, data...)
}

// PCR returns an adaptation field with the clock at some time.
func PCR(at time.Duration) []byte {
	base := uint64(at * mpeg.ClockRate / time.Second)
	return binary.BigEndian.AppendUint64(nil, 0x10<<56|base<<23|0x7e<<16)[:7]
}

// Lecture returns n packets of a still picture and silence at a constant rate. All repeats
// in it but its clocks: pictures, sound, tables and null packets. A keyframe comes every second.
func Lecture(seed uint64, n int) []byte {
	const h264 = 0x1b
	random := rand.New(rand.NewPCG(seed, 0))
	var m Muxer
	var video, sound []byte
	pictures, sounds, clockAt, tablesAt := 0, 0, 0, 0
	for i := 0; i < n; i = m.Len() / mpeg.PacketSize {
		var clock []byte
		if i >= clockAt {
			clock = PCR(time.Duration(i) * PacketTime)
		}
		switch {
		case i >= tablesAt:
			m.Tables(h264)
			tablesAt, clock = tablesAt+100, nil
		case len(sound) == 0 && i >= 100*sounds && clock == nil:
			sound = m.Packet(SoundPID, true, nil, PES(0xc0, 9000*sounds, make([]byte, 900)))
			sounds++
		case len(sound) > 0 && clock == nil:
			sound = m.Packet(SoundPID, false, nil, sound)
		case len(video) == 0 && i >= 40*pictures:
			slice, size := "\x41\x9a", 200+random.IntN(6000)
			if pictures%25 == 0 {
				slice, size = "\x65\x88", 20000
			}
			picture := append([]byte(mpeg.StartCode+"\x09\xf0"+mpeg.StartCode+slice), bytes.Repeat([]byte{0xff}, size)...)
			video = m.Packet(VideoPID, true, clock, PES(0xe0, 3600*pictures, picture))
			pictures++
		case len(video) > 0 || clock != nil:
			video = m.Packet(VideoPID, false, clock, video)
		default:
			m.Plain(mpeg.NullPID, 1)
		}
		if clock != nil {
			clockAt = i + 20
		}
	}
	return m.Take()[:n*mpeg.PacketSize]
}

// Rewrite returns a stream with each packet replaced by what change returns.
func Rewrite(ts []byte, change func(mpeg.Packet) []byte) (out []byte) {
	for p := range mpeg.Packets(ts) {
		out = append(out, change(bytes.Clone(p))...)
	}
	return out
}

// Without returns a stream without the packets of some PIDs.
func Without(ts []byte, pids ...mpeg.PID) []byte {
	return Rewrite(ts, func(p mpeg.Packet) []byte {
		if slices.Contains(pids, p.PID()) {
			return nil
		}
		return p
	})
}

// WithoutNulls returns a stream as a PID filter passes it.
func WithoutNulls(ts []byte) []byte { return Without(ts, mpeg.NullPID) }
