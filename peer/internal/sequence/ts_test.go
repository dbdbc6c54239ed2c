package sequence

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/stream"
	"charms/protocol"
)

var bareTrack = protocol.Track{Kind: "video", Bare: true}

const flagDiscontinuity, flagRandomAccess, flagPCR = 0x80, 0x40, 0x10

const programPID, videoPID, audioPID = 0x20, 0x30, 0x31

// muxer writes TS packets with their counters.
type muxer struct {
	bytes.Buffer
	counters [nullPID + 1]byte
}

// packet pads the payload with 0xff. Adaptation is the field without its length.
func (m *muxer) packet(pid uint16, start bool, adaptation, payload []byte) {
	p := []byte{syncByte, byte(pid >> 8), byte(pid), 0x10 | m.counters[pid]&0x0f}
	if start {
		p[1] |= 0x40
	}
	if adaptation != nil {
		p[3] |= 0x20
		p = append(append(p, byte(len(adaptation))), adaptation...)
	}
	if pid != nullPID {
		m.counters[pid]++
	}
	m.Write(slices.Concat(p, payload, bytes.Repeat([]byte{0xff}, tsSize))[:tsSize])
}

func (m *muxer) plain(pid uint16, n int) {
	for range n {
		m.packet(pid, false, nil, nil)
	}
}

func (m *muxer) tables(videoType byte) {
	m.packet(0, true, nil, append([]byte{0}, mpeg.NewSection(mpeg.TablePAT, 1, 0, []byte{0, 1, 0xe0, programPID})...))
	m.packet(programPID, true, nil, append([]byte{0}, mpeg.NewSection(mpeg.TablePMT, 1, 0, []byte{
		0xe0, videoPID, 0xf0, 0,
		0x06, 0xe0, audioPID, 0xf0, 6, 0x05, 4, 'O', 'p', 'u', 's',
		videoType, 0xe0, videoPID, 0xf0, 0,
	})...))
}

func pes(streamID byte, time int, data ...byte) []byte {
	return append([]byte{0, 0, 1, streamID, 0, 0, 0x80, 0x80, 5, 0x21, byte(time >> 16), byte(time >> 8), byte(time), 1}, data...)
}

// take returns what has been written, as one datagram.
func (m *muxer) take() []byte { return bytes.Clone(m.Next(m.Len())) }

// transportStream returns at least n packets, most of which repeat: filler, tables and null packets.
func transportStream(seed uint64, n int) []byte {
	random := rand.New(rand.NewPCG(seed, 0))
	var m muxer
	for frame := 0; m.Len() < n*tsSize; frame++ {
		if frame%4 == 0 {
			m.tables(0x1b)
		}
		m.packet(videoPID, true, []byte{flagPCR, 0, byte(frame >> 8), byte(frame), 0, 0, 0}, pes(0xe0, frame, 0, 0, 1, 0x41))
		m.plain(videoPID, random.IntN(250))
		m.packet(audioPID, true, nil, pes(0xc0, frame))
		m.plain(audioPID, random.IntN(3))
		m.plain(nullPID, random.IntN(60))
	}
	return m.Bytes()
}

// last returns the one packet that a datagram must give.
func (d *dish) last(t *testing.T, data []byte) stream.Heard {
	t.Helper()
	d.heard = nil
	if d.push(data); len(d.heard) == 0 {
		d.wait(paddingHold)
	}
	if len(d.heard) != 1 || !bytes.Equal(d.heard[0].Data, data) {
		t.Fatalf("the datagram gave %d packets", len(d.heard))
	}
	return d.heard[0]
}

func TestContinuity(t *testing.T) {
	for name, c := range map[string]struct {
		between func(*muxer)
		missing int
	}{
		"nothing lost":       {func(*muxer) {}, 0},
		"a datagram lost":    {func(m *muxer) { m.counters[videoPID] += 7 }, 1},
		"two datagrams lost": {func(m *muxer) { m.counters[videoPID] += 14 }, 2},
		"a legal repeat":     {func(m *muxer) { m.counters[videoPID]-- }, 0},
		"fifteen lost": {func(m *muxer) {
			m.counters[videoPID]--
			m.packet(videoPID, false, nil, []byte("other bytes"))
		}, 2},
		"a declared discontinuity": {func(m *muxer) {
			m.counters[videoPID] += 5
			m.packet(videoPID, false, []byte{flagDiscontinuity}, nil)
		}, 0},
		"a packet without payload": {func(m *muxer) {
			m.Write(append([]byte{syncByte, 0, videoPID, 0x29, 183}, make([]byte, 183)...))
		}, 0},
	} {
		var m muxer
		d := newDish(bareTrack)
		m.plain(videoPID, 7)
		d.push(m.take())
		c.between(&m)
		m.plain(videoPID, 7)
		if h := d.last(t, m.take()); h.Missing != c.missing || h.Gap != (c.missing > 0) {
			t.Errorf("%s: gap %v, %d missing", name, h.Gap, h.Missing)
		}
	}
}

func TestOneLossMakesOneGap(t *testing.T) {
	var m muxer
	d := newDish(bareTrack)
	for i, pids := range [][2]uint16{{videoPID, audioPID}, {videoPID, audioPID}, {videoPID, videoPID}, {audioPID, videoPID}} {
		m.plain(pids[0], 3)
		m.plain(pids[1], 4)
		if data := m.take(); i != 1 && d.last(t, data).Gap != (i == 2) {
			t.Errorf("datagram %d: gap is wrong", i)
		}
	}
}

func TestALossAmongNullPacketsIsMarkedWhereverItMayBe(t *testing.T) {
	var m muxer
	d := newDish(bareTrack)
	for i, pid := range []uint16{videoPID, nullPID, videoPID, nullPID, videoPID, nullPID, videoPID} {
		m.plain(pid, 7)
		if data := m.take(); i != 4 {
			d.push(data)
		}
	}
	var gaps []bool
	for _, h := range d.heard {
		gaps = append(gaps, h.Gap)
	}
	if stats := d.Stats(); !slices.Equal(gaps, []bool{false, false, false, true, true, true}) || stats.Missing != 1 || stats.Restarts > 0 {
		t.Errorf("gaps %v, %+v", gaps, stats)
	}
}

func TestAClockPacketShowsALossIfItsMuxerCounts(t *testing.T) {
	for _, counts := range []bool{true, false} {
		var m muxer
		d := newDish(bareTrack)
		for i := range 40 {
			m.plain(videoPID, 7)
			if data := m.take(); i != 39 {
				d.push(data)
			}
			clock := append([]byte{syncByte, 0, videoPID, 0x20, 183, flagPCR, byte(i)}, make([]byte, 181)...)
			if counts {
				clock[3] |= (m.counters[videoPID] - 1) & 0x0f
			}
			if gap := d.last(t, clock).Gap; gap != (counts && i == 39) {
				t.Errorf("clock %d of a muxer that counts (%v): gap %v", i, counts, gap)
			}
		}
	}
}

func TestLostSyncSilenceAndOverflow(t *testing.T) {
	datagrams := slices.Collect(slices.Chunk(transportStream(1, 1000), 1472))
	d := newDish(bareTrack)
	check := func(what string, i int, gap, overflow bool, missing int) {
		t.Helper()
		if h := d.last(t, datagrams[i]); h.Gap != gap || h.Overflow != overflow || h.Missing != missing {
			t.Errorf("%s: gap %v, overflow %v, %d missing", what, h.Gap, h.Overflow, h.Missing)
		}
	}
	check("first", 3, false, false, 0)
	d.push(nil)
	d.push(make([]byte, 1472))
	check("after junk", 4, false, false, 0)
	if h := d.last(t, datagrams[6]); !h.Gap || h.Missing < 1 {
		t.Errorf("after a loss: %+v", h.Missing)
	}
	check("in sync again", 7, false, false, 0)
	d.wait(time.Second)
	check("after a silence", 8, true, false, 0)
	d.Overflow(40, d.now)
	check("after an overflow", 9, true, true, 40)
	check("and after that", 10, false, false, 0)
}

func TestABurstySenderIsLearnt(t *testing.T) {
	d := newDish(bareTrack)
	for data := range slices.Chunk(transportStream(1, 200), 1316) {
		d.push(data)
		d.wait(700 * ms)
	}
	if d.heard[3].Gap != d.heard[3].Faint || slices.ContainsFunc(d.heard[4:], func(h stream.Heard) bool { return h.Gap }) {
		t.Error("its pauses are still gaps")
	}
}

func TestAShortFadeThatTheCountersMissIsAFaintGap(t *testing.T) {
	var m muxer
	d := newDish(bareTrack)
	for i := range 40 {
		m.plain(videoPID, 7)
		if data := m.take(); i < 20 || i >= 20+16 {
			d.push(data)
		}
		d.wait(3 * ms)
	}
	for i, h := range d.heard {
		if h.Gap != (i == 20) || h.Faint != h.Gap {
			t.Errorf("datagram %d: gap %t, faint %t", i, h.Gap, h.Faint)
		}
	}
}

func TestBareDuplicatesAreDroppedButNotRepeats(t *testing.T) {
	var m muxer
	d := newDish(bareTrack)
	m.packet(videoPID, false, []byte{flagPCR, 1, 2, 3, 4, 5, 6}, nil)
	clock := m.take()
	m.plain(videoPID, 7)
	filler := m.take()
	m.plain(nullPID, 7)
	null := m.take()
	for _, data := range [][]byte{clock, filler, filler, clock, null, null} {
		d.push(data)
	}
	if d.wait(paddingHold); len(d.heard) != 4 || d.heard[2].ID == d.heard[3].ID || d.Stats().Missing != 0 {
		t.Errorf("%d packets, %+v", len(d.heard), d.Stats())
	}
}

func TestBareNames(t *testing.T) {
	var m muxer
	d := newDish(bareTrack)
	m.packet(audioPID, true, nil, pes(0xc0, 1))
	start := d.last(t, m.take())
	m.plain(nullPID, 1)
	null := d.last(t, m.take())
	m.plain(audioPID, 1)
	filler := d.last(t, m.take())
	m.plain(nullPID, 1)
	got := []stream.ID{start.ID, null.ID, filler.ID, d.last(t, m.take()).ID}
	// These values are part of the protocol, and were computed apart from this package.
	if want := []stream.ID{0x5d1fa495c691, 0xe7464012c43c, 0x7a03e627dcf8, 0x58772df6e2ec}; !slices.Equal(got, want) {
		t.Errorf("got %#x", got)
	}
}

func TestKeyframesInTS(t *testing.T) {
	const h264, h265, mpeg2 = 0x1b, 0x24, 0x02
	units := func(units ...string) []byte {
		var data []byte
		for _, unit := range units {
			data = append(data, mpeg.StartCode+unit...)
		}
		return data
	}
	for name, c := range map[string]struct {
		streamType byte
		pid        uint16
		adaptation []byte
		data, more []byte
		key        bool
	}{
		"random access":          {h264, videoPID, []byte{flagRandomAccess}, nil, nil, true},
		"random access in audio": {h264, audioPID, []byte{flagRandomAccess}, nil, nil, false},
		"IDR":                    {h264, videoPID, nil, units("\x09\x10", "\x65x"), nil, true},
		"IDR in the next packet": {h264, videoPID, nil, units("\x09\x10"), units("\x65x"), true},
		"SPS, and no slice yet":  {h264, videoPID, nil, units("\x67x"), nil, true},
		"SPS before a P slice":   {h264, videoPID, nil, units("\x67x", "\x68x", "\x41x"), nil, false},
		"H.265 CRA":              {h265, videoPID, nil, units("\x46\x01", "\x2a\x01x"), nil, true},
		"H.265 trailing":         {h265, videoPID, nil, units("\x46\x01", "\x02\x01x"), nil, false},
		"MPEG-2 sequence":        {mpeg2, videoPID, nil, units("\xb3x"), nil, true},
		"MPEG-2 slice 5":         {mpeg2, videoPID, nil, units("\x00x", "\x05x"), nil, false},
	} {
		var m muxer
		m.tables(c.streamType)
		tables := m.take()
		m.packet(c.pid, true, c.adaptation, pes(map[uint16]byte{videoPID: 0xe0, audioPID: 0xc0}[c.pid], 1, c.data...))
		m.packet(c.pid, false, nil, c.more)
		picture := m.take()

		bare, wrapped := newDish(bareTrack), newDish(rtpTrack("MP2T", ""))
		bare.push(tables)
		wrapped.push(rtpPacket(1, 1, 0, tables...))
		if bare.last(t, picture).Key != c.key || wrapped.last(t, rtpPacket(1, 2, 0, picture...)).Key != c.key {
			t.Errorf("%s: key is not %v", name, c.key)
		}
		if got := wrapped.CodecsInTS(); c.streamType == h264 && !slices.Equal(got, []string{"opus", "H264"}) {
			t.Errorf("codecs %q", got)
		}
	}
}

func TestTheBytesDecideTheForm(t *testing.T) {
	ts := slices.Collect(slices.Chunk(transportStream(1, 100), 1316))
	wrap := func(i int) []byte { return rtpPacket(1, uint16(i), 0, ts[i]...) }
	d := newDish(bareTrack)
	d.last(t, wrap(0))
	if track, changed := d.Description(); !changed || track.Bare || track.Formats[0].Encoding != "MP2T" {
		t.Errorf("got %+v", track)
	}
	d.push(ts[1]) // a stray, while RTP flows
	if _, changed := d.Description(); changed || d.last(t, wrap(1)).Gap {
		t.Error("a stray turned the track over")
	}
	d.wait(2 * formPatience)
	if h := d.last(t, ts[2]); !h.Gap {
		t.Error("no gap where the form changed")
	}
	if track, changed := d.Description(); !changed || !track.Bare || len(track.Formats) > 0 {
		t.Errorf("got %+v", track)
	}
	d.heard = nil
	if d.push(wrap(3)); len(d.heard) > 0 {
		t.Error("RTP was carried as bare TS")
	}
}

func TestSniff(t *testing.T) {
	ts := transportStream(1, 100)
	for want, datagrams := range map[Form][][]byte{
		FormBare:    {ts[:188], ts[:1316], ts[1472:][:1472]},
		FormTSInRTP: {rtpPacket(1, 1, 1, ts[:188]...), rtpPacket(1, 1, 1, ts[:1316]...)},
		FormRTP:     {rtpPacket(1, 1, 1), rtpPacket(1, 1, 1, bytes.Repeat([]byte{syncByte}, 1316)...)},
		FormUnknown: {nil, []byte("Good morning"), make([]byte, 1316), {0x80, 200, 0, 2, 0, 0, 0, 0, 0, 0, 0, 0}},
	} {
		for i, data := range datagrams {
			if got := Sniff(data); got != want {
				t.Errorf("datagram %d of form %d: got %d", i, want, got)
			}
		}
	}
}
