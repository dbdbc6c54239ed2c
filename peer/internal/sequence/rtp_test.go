package sequence

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"charms/peer/internal/stream"
	"charms/protocol"
)

const ms = time.Millisecond

func rtpTrack(encoding, params string) protocol.Track {
	return protocol.Track{Kind: "video", Formats: []protocol.Format{{PayloadType: 96, Encoding: encoding, ClockRate: 90000, Params: params}}}
}

func rtpPacket(ssrc uint32, sequence uint16, timestamp uint32, payload ...byte) []byte {
	p := binary.BigEndian.AppendUint16([]byte{0x80, 96}, sequence)
	return append(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(p, timestamp), ssrc), payload...)
}

// dish drives a track as a feed does, with a clock and a timer.
type dish struct {
	*Track
	now   time.Time
	heard []stream.Heard
}

func newDish(track protocol.Track) *dish {
	return &dish{Track: NewTrack(1, track), now: time.Unix(1e9, 0)}
}

// push lends the track its buffer, as a socket does.
func (d *dish) push(data []byte) { d.pushFrom(netip.AddrPort{}, data) }

func (d *dish) pushFrom(from netip.AddrPort, data []byte) {
	lent := bytes.Clone(data)
	for _, h := range d.PushFrom(nil, lent, from, d.now) {
		h.Data = bytes.Clone(h.Data)
		d.heard = append(d.heard, h)
	}
	clear(lent)
}

func (d *dish) wait(duration time.Duration) {
	d.now = d.now.Add(duration)
	for due, held := d.Deadline(); held && !due.After(d.now); due, held = d.Deadline() {
		d.heard = d.Expire(d.heard, due)
	}
}

// send pushes packets of one sender whose timestamps follow the clock.
func (d *dish) send(ssrc uint32, sequences ...uint16) {
	for _, sequence := range sequences {
		d.push(rtpPacket(ssrc, sequence, uint32(d.now.UnixMilli()*90)))
	}
}

// want checks what was handed on since the last call: sequence numbers, each
// after "|" for a restart or "[n]" for n missing.
func (d *dish) want(t *testing.T, want string) {
	t.Helper()
	var words []string
	for _, h := range d.heard {
		switch {
		case h.Overflow:
			words = append(words, fmt.Sprintf("[%d overflowed]", h.Missing))
		case h.Gap && h.Missing > 0:
			words = append(words, fmt.Sprintf("[%d]", h.Missing))
		case h.Gap:
			words = append(words, "|")
		}
		words = append(words, fmt.Sprint(binary.BigEndian.Uint16(h.Data[2:])))
	}
	if got := strings.Join(words, " "); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	d.heard = nil
}

func TestInOrderNeverWaits(t *testing.T) {
	d := newDish(rtpTrack("X", ""))
	for i, timestamp := range []uint32{1<<32 - 3600, 7200, 0, 3600} { // B-frames, across both wraps
		d.push(rtpPacket(1, uint16(65534+i), timestamp))
	}
	if d.heard[0].Lane != stream.MediaLane(1) {
		t.Errorf("lane %d", d.heard[0].Lane)
	}
	d.want(t, "65534 65535 0 1")
}

func TestReorderingAndDuplicates(t *testing.T) {
	d := newDish(rtpTrack("X", ""))
	d.send(1, 65534, 65533, 1, 1, 0, 65534)
	d.want(t, "65534")
	d.send(1, 65535, 0, 2)
	d.want(t, "65535 0 1 2")
}

func TestAHoleIsWaitedForBriefly(t *testing.T) {
	d := newDish(rtpTrack("X", ""))
	d.send(1, 1, 4, 5)
	d.wait(minHold - ms)
	d.send(1, 7)
	d.want(t, "1")
	d.wait(ms)
	d.want(t, "[2] 4 5")
	d.wait(minHold)
	d.want(t, "[1] 7")
}

func TestTheWaitFollowsLatePackets(t *testing.T) {
	d := newDish(rtpTrack("X", ""))
	next := uint16(1)
	overtake := func(by time.Duration) {
		d.send(1, next, next+2)
		d.wait(by)
		d.send(1, next+1)
		next += 3
	}
	overtake(30 * ms)
	d.want(t, "1 [1] 3")
	overtake(30 * ms)
	d.want(t, "4 5 6")
	overtake(500 * ms)
	overtake(maxHold)
	d.want(t, "7 [1] 9 10 [1] 12")
	for range 4 { // losses with no reordering among them
		d.wait(calmSpell + time.Second)
		d.send(1, next+1)
		next += 2
	}
	d.wait(time.Second)
	if d.rtp.hold != minHold {
		t.Errorf("the wait is still %v", d.rtp.hold)
	}
}

func TestRestarts(t *testing.T) {
	const clock = 1 << 24
	for name, c := range map[string]struct {
		silence   time.Duration
		ssrc      uint32
		sequence  uint16
		timestamp uint32
	}{
		"new SSRC":                  {0, 2, 500, clock},
		"back":                      {0, 1, 0, clock},
		"back by one":               {0, 1, 102, clock},
		"the same numbers again":    {0, 1, 100, clock},
		"far ahead":                 {0, 1, 20000, clock},
		"ahead, with another clock": {0, 1, 110, 1 << 30},
		"lower timestamp":           {0, 1, 103, 5},
		"back, after a silence":     {time.Hour, 1, 7, 5},
	} {
		t.Run(name, func(t *testing.T) {
			d := newDish(rtpTrack("X", ""))
			for _, sequence := range []uint16{100, 101, 102} {
				d.push(rtpPacket(1, sequence, clock, 'a'))
				d.wait(time.Second)
			}
			d.wait(c.silence)
			d.push(rtpPacket(c.ssrc, c.sequence, c.timestamp, 'b'))
			d.push(rtpPacket(c.ssrc, c.sequence+1, c.timestamp, 'b'))
			d.want(t, fmt.Sprintf("100 101 102 | %d %d", c.sequence, c.sequence+1))
		})
	}
}

func TestARestartReleasesWhatWasHeld(t *testing.T) {
	d := newDish(rtpTrack("X", ""))
	d.send(1, 1, 3)
	d.send(2, 50)
	d.want(t, "1 [1] 3 | 50")
}

func TestTheSameBytesLaterAreARestart(t *testing.T) {
	d := newDish(rtpTrack("X", ""))
	for range 2 {
		d.push(rtpPacket(1, 0, 0))
		d.push(rtpPacket(1, 1, 0))
		d.wait(2 * time.Second)
	}
	d.want(t, "0 1 | 0 1")
}

func TestALongFadeIsCounted(t *testing.T) {
	d := newDish(rtpTrack("X", ""))
	for i := range uint16(4000) {
		d.send(1, i)
		d.wait(ms / 2)
	}
	d.heard = nil
	d.wait(20 * time.Second)
	d.send(1, 44001, 44000)
	d.wait(minHold)
	d.want(t, "[40000] 44000 44001")
}

func TestOverflowTakesTheBlameForItsOwnHoles(t *testing.T) {
	d := newDish(rtpTrack("X", ""))
	d.send(1, 1)
	d.Overflow(3, d.now)
	d.send(1, 2, 6, 8)
	d.wait(minHold)
	d.want(t, "1 2 [3 overflowed] 6 [1] 8")
}

func TestHeldPacketsAreBounded(t *testing.T) {
	d := newDish(rtpTrack("X", ""))
	for i := range uint16(3 * maxHeld) {
		d.send(1, 2*i)
	}
	if held := 3*maxHeld - len(d.heard); held != maxHeld {
		t.Errorf("%d held", held)
	}
}

func TestRTCPAndJunk(t *testing.T) {
	report := func(kind, ssrc byte) []byte { return []byte{0x80, kind, 0, 1, 0, 0, 0, ssrc} }
	d := newDish(rtpTrack("X", ""))
	d.send(1, 1)
	d.heard = nil
	for _, data := range [][]byte{
		report(200, 1), report(200, 1), report(rtcpReceiverReport, 9), report(rtcpReceiverReport, 1),
		nil, []byte("GET / HTTP/1.1"), {0x8f, 96, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0},
	} {
		d.push(data)
	}
	if len(d.heard) != 2 || slices.ContainsFunc(d.heard, func(h stream.Heard) bool { return h.Gap || h.Lane != stream.ControlLane(1) }) {
		t.Errorf("got %+v", d.heard)
	}
	if stats := d.Stats(); stats.Junk != 3 || stats.Duplicates != 1 {
		t.Errorf("got %+v", stats)
	}
}

// These values are part of the protocol, and were computed apart from this package.
func TestNamesNeverChange(t *testing.T) {
	for data, want := range map[string]stream.ID{
		"":    0xdb3751d8e999,
		"abc": 0x2cf5ad770999,
		string(rtpPacket(0x01020304, 5, 6, bytes.Repeat([]byte{7}, 100)...)): 0x512efe5fffb0,
	} {
		if got := contentID([]byte(data)); got != want {
			t.Errorf("%q: got %#x", data, got)
		}
	}
}

func TestTheInOrderPathDoesNotAllocate(t *testing.T) {
	track, i := NewTrack(0, rtpTrack("h264", "")), 0
	packet, out := rtpPacket(1, 0, 0, aggregateH264(sps, pps, []byte{0x65, 1})...), make([]stream.Heard, 0, 1)
	hundred := func() {
		for range 100 {
			binary.BigEndian.PutUint16(packet[2:], uint16(i))
			if len(track.Push(out, packet, time.Unix(1e9, 0))) != 1 {
				t.Fatalf("packet %d was not handed on", i)
			}
			i++
		}
	}
	if n := testing.AllocsPerRun(2, hundred); n != 0 {
		t.Errorf("%v allocations in 100 packets", n)
	}
}

func BenchmarkPush(b *testing.B) {
	b.Run("RTP", func(b *testing.B) {
		track, out := NewTrack(0, rtpTrack("H264", "")), make([]stream.Heard, 0, 1)
		packet, now := rtpPacket(1, 0, 0, bytes.Repeat([]byte{0x7c}, 1316)...), time.Now()
		for i := 0; b.Loop(); i++ {
			binary.BigEndian.PutUint16(packet[2:], uint16(i))
			binary.BigEndian.PutUint32(packet[4:], uint32(i))
			track.Push(out, packet, now)
		}
	})
	b.Run("TS", func(b *testing.B) {
		track, out := NewTrack(0, bareTrack), make([]stream.Heard, 0, 16)
		datagrams, now := slices.Collect(slices.Chunk(transportStream(1, 7000)[:1000*1316], 1316)), time.Now()
		for i := 0; b.Loop(); i++ {
			track.Push(out, datagrams[i%len(datagrams)], now.Add(time.Duration(i)*5*ms))
		}
	})
}
