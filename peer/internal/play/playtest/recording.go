package playtest

import (
	"context"
	"encoding/binary"
	"slices"
	"sync"
	"testing"
	"time"

	"charms/internal/clip"
	"charms/internal/when"
	"charms/peer/internal/mpeg"
	"charms/peer/internal/play/frames"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// Epoch is when the first packet of a recording arrives.
var Epoch = time.Date(2026, time.January, 5, 9, 0, 0, 0, time.UTC)

// Recording is a stretch of a stream, as one run of an encoder sent it.
type Recording struct {
	Media   protocol.Media
	Packets []stream.Packet
	// File holds the same pictures and sound, if an encoder made the recording.
	File string
}

// Clip records the embedded clip: 25 pictures and 46.875 frames of sound a second.
func Clip(length time.Duration, seed uint64) Recording {
	r := Recording{Media: clip.Media()}
	for p := range clip.Packets(Epoch, seed) {
		if p.Due >= length {
			break
		}
		r.Packets = append(r.Packets, stream.Packet{Lane: stream.Lane(p.Offset), Data: p.Data, At: Epoch.Add(p.Due)})
	}
	r.markKeys()
	return r
}

// Stamp returns an RTP packet's timestamp.
func Stamp(data []byte) uint32 { return binary.BigEndian.Uint32(data[4:]) }

// markKeys marks the first packet of each keyframe of the first track.
func (r Recording) markKeys() {
	first := -1
	for i, p := range r.Packets {
		if p.Lane != 0 {
			continue
		}
		if first < 0 || Stamp(p.Data) != Stamp(r.Packets[first].Data) {
			first = i
		}
		if _, key := frames.Scan(r.Media.Tracks[0].Formats[0], p.Data[12:]); key {
			r.Packets[first].Key = true
		}
	}
}

// Describe returns the media.
func (r Recording) Describe() protocol.Media { return r.Media }

// Then appends another run, after a silence.
func (r Recording) Then(silence time.Duration, next Recording) Recording {
	shift := r.Packets[len(r.Packets)-1].At.Add(silence).Sub(Epoch)
	r.Packets = slices.Clone(r.Packets)
	for _, p := range next.Packets {
		p.At = p.At.Add(shift)
		r.Packets = append(r.Packets, p)
	}
	return r
}

// From leaves out the start, so that the rest begins at once.
func (r Recording) From(start time.Duration) Recording {
	r = r.Without(func(_ stream.Lane, at time.Duration) bool { return at < start })
	for i := range r.Packets {
		r.Packets[i].At = r.Packets[i].At.Add(-start)
	}
	return r
}

// Without drops packets, by their lane and their time from the start.
func (r Recording) Without(drop func(lane stream.Lane, at time.Duration) bool) Recording {
	r.Packets = slices.DeleteFunc(slices.Clone(r.Packets), func(p stream.Packet) bool { return drop(p.Lane, p.At.Sub(Epoch)) })
	return r
}

// Thinned leaves out whole pictures as a relayer does, by their time from the start and their
// place after the last keyframe. It takes RTP with the video first, or TS with a packet in each datagram.
func (r Recording) Thinned(drop func(at time.Duration, place int) bool) Recording {
	const videoPID = 0x100 // ffmpeg's
	all := r.Packets
	r.Packets = nil
	var stamp uint32
	place, dropping, thinned := 0, false, false
	for _, p := range all {
		video, begins := p.Lane == 0, false
		if r.Media.Tracks[0].Bare {
			video, begins = mpeg.Packet(p.Data).PID() == videoPID, mpeg.Packet(p.Data).UnitStart()
		} else if video {
			begins, stamp = Stamp(p.Data) != stamp, Stamp(p.Data)
		}
		if video && begins {
			if place++; p.Key {
				place = 0
			}
			dropping = drop(p.At.Sub(Epoch), place)
		}
		if video && dropping {
			thinned = true
			if p.Data = clockOf(p.Data); p.Data == nil {
				continue
			}
		}
		if p.Lane == 0 {
			p.Thinned, thinned = thinned, false
		}
		r.Packets = append(r.Packets, p)
	}
	return r
}

// clockOf returns a TS packet with only the PCR of another, or nil if that has none or is RTP.
func clockOf(data []byte) []byte {
	if _, ok := mpeg.Packet(data).PCR(); !ok || data[0] != mpeg.SyncByte {
		return nil
	}
	clock := append([]byte{data[0], data[1] &^ 0x40, data[2], 0x20 | data[3]&0x0f, 183, 0x10}, data[6:12]...)
	return append(clock, slices.Repeat([]byte{0xff}, mpeg.PacketSize-len(clock))...)
}

// Delayed makes some packets come later.
func (r Recording) Delayed(by func(stream.Packet) time.Duration) Recording {
	r.Packets = slices.Clone(r.Packets)
	for i, p := range r.Packets {
		r.Packets[i].At = p.At.Add(by(p))
	}
	slices.SortStableFunc(r.Packets, func(a, b stream.Packet) int { return a.At.Compare(b.At) })
	return r
}

// Damaged overwrites part of one packet. The index and the offset wrap around.
func (r Recording) Damaged(index, offset int, damage []byte) Recording {
	r.Packets = slices.Clone(r.Packets)
	p := &r.Packets[index%len(r.Packets)]
	p.Data = slices.Clone(p.Data)
	copy(p.Data[offset%len(p.Data):], damage)
	return r
}

// WithParams gives the tracks other format parameters, in order.
func (r Recording) WithParams(params ...string) Recording {
	r.Media.Tracks = slices.Clone(r.Media.Tracks)
	for i, text := range params {
		track := &r.Media.Tracks[i]
		track.Formats = slices.Clone(track.Formats)
		track.Formats[0].Params = text
	}
	return r
}

// Play writes the packets at their pace.
func (r Recording) Play(ctx context.Context, s *Stream) {
	start := time.Now()
	for _, p := range r.Packets {
		if when.Sleep(ctx, p.At.Sub(Epoch)-time.Since(start)) != nil {
			return
		}
		s.Write(p)
	}
}

// Loop plays the recording again and again, like an encoder that keeps
// restarting with the same numbers, until stop is called or the test ends.
func (r Recording) Loop(tb testing.TB, s *Stream) (stop func()) {
	ctx, cancel := context.WithCancel(tb.Context())
	var playing sync.WaitGroup
	playing.Go(func() {
		for ctx.Err() == nil {
			r.Play(ctx, s)
		}
	})
	stop = func() { cancel(); playing.Wait() }
	tb.Cleanup(stop)
	return stop
}
