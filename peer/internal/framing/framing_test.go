package framing

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"charms/internal/testenv/property"
	"charms/peer/internal/mpeg"
	"charms/peer/internal/mpeg/mpegtest"
	"charms/peer/internal/stream"
)

const video, sound = mpegtest.VideoPID, mpegtest.SoundPID

// dish drives a framer with bare datagrams, a clock and a timer.
type dish struct {
	*Framer
	now    time.Time
	frames []stream.Heard
}

func newDish(programme string) *dish { return &dish{Framer: New(programme), now: time.Unix(1e9, 0)} }

func (d *dish) wait(duration time.Duration) {
	d.now = d.now.Add(duration)
	for due, held := d.Deadline(); held && !due.After(d.now); due, held = d.Deadline() {
		d.frames = d.Expire(d.frames, due)
	}
}

func (d *dish) push(data []byte) (result Result) {
	lent := bytes.Clone(data)
	d.frames, result = d.Write(d.frames, Chunk{Data: lent, At: d.now, Unnumbered: true})
	clear(lent)
	return result
}

// play sends a stream at its pace in datagrams of a size, but for those that are lost.
func (d *dish) play(ts []byte, size int, lost func(i int) bool) *dish {
	for i := 0; i*size < len(ts); i++ {
		d.wait(mpegtest.PacketTime * time.Duration(size) / tsSize)
		if lost == nil || !lost(i) {
			d.push(ts[i*size : min((i+1)*size, len(ts))])
		}
	}
	return d
}

func (d *dish) data() (all []byte) {
	for _, f := range d.frames {
		all = append(all, f.Data...)
	}
	return all
}

// contents maps the name of each whole group to its sound and video.
func (d *dish) contents() (names []stream.ID, content map[stream.ID]string) {
	content = map[stream.ID]string{}
	for _, f := range d.frames {
		names, content[f.ID] = append(names, f.ID), string(mpegtest.Without(f.Data, mpeg.PATPID, mpegtest.MapPID, mpeg.SDTPID))
	}
	return names, content
}

func hasGap(h stream.Heard) bool { return h.Gap }

func TestAWholeStreamComesOutAsItWentIn(t *testing.T) {
	ts := mpegtest.Lecture(1, 20000)
	d := newDish("").play(ts, 1316, nil)
	var restored []byte
	keys := 0
	for _, f := range d.frames {
		if f.Gap || len(f.Data) > 1316 || len(f.Stuffing) > stream.MaxStuffing || len(mpegtest.WithoutNulls(f.Data)) != len(f.Data) {
			t.Fatalf("a frame of %d bytes: %+v", len(f.Data), f.Gap)
		}
		if restored = Restore(restored, f.Data, f.Stuffing); f.Key {
			keys++
		}
	}
	names, content := d.contents()
	if !bytes.HasPrefix(ts, restored) || len(restored) < len(ts)-30*tsSize || keys != 20 || len(content) != len(names) {
		t.Errorf("%d bytes of %d, %d keyframes, %d names for %d frames", len(restored), len(ts), keys, len(content), len(names))
	}
}

// A decoder can use nothing before the end of a PES packet, so that is what must not wait.
func TestTheEndOfAPESPacketIsHandedOnAtOnce(t *testing.T) {
	d := newDish("")
	for p := range mpeg.Packets(mpegtest.Lecture(1, 3000)) {
		d.wait(mpegtest.PacketTime)
		if d.push(p); p[3]&0x30 == 0x30 && p[4] > 7 && d.cutter.holds() {
			t.Fatal("a frame is held")
		}
	}
}

// receiver draws a way to pass a stream on.
func receiver(t *rapid.T, ts []byte) (passed []byte, size int) {
	nulls, rewrites := rapid.Bool().Draw(t, "nulls"), rapid.Bool().Draw(t, "rewrites")
	stride := rapid.SampledFrom([]int{tsSize, timedSize, paritySize}).Draw(t, "stride")
	passed = mpegtest.Rewrite(ts, func(p mpeg.Packet) []byte {
		switch {
		case p.PID() == mpeg.NullPID && !nulls:
			return nil
		case p.PID() == mpeg.PATPID && rewrites:
			p = mpeg.NewSection(mpeg.TablePAT, 77, 3, []byte{0, 1, 0xe0, byte(mpegtest.MapPID)}).AppendPackets(nil, mpeg.PATPID)
		}
		if stride == timedSize {
			return append(make([]byte, 4), p...)
		}
		return append(p, make([]byte, stride-tsSize)...)
	})
	return passed[rapid.IntRange(0, 300).Draw(t, "start")*stride:], rapid.SampledFrom([]int{stride, 7 * stride, 100, 1000, 1472}).Draw(t, "size")
}

func TestReceiversOfEveryKindAgree(t *testing.T) {
	property.Check(t, func(t *rapid.T) {
		ts := mpegtest.Lecture(rapid.Uint64().Draw(t, "seed"), 1500)
		want, content := newDish("").play(ts, tsSize, nil).contents()
		passed, size := receiver(t, ts)
		d := newDish("").play(passed, size, nil)
		d.wait(maxDoubt)
		got, gotContent := d.contents()
		const settling = 35 // frames, until the tables have come
		if got = got[settling:]; !slices.Equal(got, want[len(want)-len(got):]) || slices.ContainsFunc(d.frames, hasGap) {
			t.Fatalf("a gap at frame %d, or other names: %x for %x", slices.IndexFunc(d.frames, hasGap), got[len(got)-3:], want[len(want)-3:])
		}
		for _, id := range got {
			if gotContent[id] != content[id] {
				t.Fatalf("frame %x has other content", id)
			}
		}
	})
}

func TestTablesInOtherPlacesOnlyAddFrames(t *testing.T) {
	ts := mpegtest.Lecture(1, 3000)
	var extra mpegtest.Muxer
	n := 0
	moved := mpegtest.Rewrite(ts, func(p mpeg.Packet) []byte {
		if n++; n%37 == 0 {
			extra.Plain(0x12, 2)
		}
		return append(extra.Take(), p...)
	})
	want, _ := newDish("").play(mpegtest.Without(ts, mpeg.PATPID, mpegtest.MapPID), 1316, nil).contents()
	got, _ := newDish("").play(moved, 1316, nil).contents()
	for i, id := range got {
		if id == want[0] {
			want = want[1:]
		} else if id&15 != got[i+1]&15 {
			t.Fatalf("frame %d is not in the share of its group", i)
		}
	}
	if len(want) > 0 {
		t.Errorf("%d groups have another name", len(want))
	}
}

// The merge takes a frame that follows its last one unless it is marked, so
// after a loss no frame may pass for the right one before a mark has come.
func TestAnyOneLostDatagramIsMarkedBeforeItCanMislead(t *testing.T) {
	ts := mpegtest.Lecture(1, 2100)
	whole := newDish("").play(ts, 1316, nil).frames
	for lost := 100; lost < 280; lost++ {
		got := newDish("").play(ts, 1316, func(i int) bool { return i == lost }).frames
		for i := 0; i < len(got) && !got[i].Gap; i++ {
			if got[i].ID != whole[i].ID || !bytes.Equal(got[i].Data, whole[i].Data) {
				t.Fatalf("without datagram %d, frame %d is wrong and not marked", lost, i)
			}
		}
		if got[len(got)-1].ID != whole[len(whole)-1].ID {
			t.Fatalf("without datagram %d, the names do not agree again", lost)
		}
	}
}

// With no null packets to count, a PID's counter shows a loss only once that PID has its turn again.
func TestTheLostEndOfAPESPacketIsMarkedBeforeAnotherPIDCanMislead(t *testing.T) {
	var m mpegtest.Muxer
	m.Tables(0x1b)
	random := rand.New(rand.NewPCG(1, 0))
	for i := range 160 { // each PES packet is whole before the next begins, as ffmpeg has it
		pid, id := [2]mpeg.PID{video, sound}[i%2], [2]byte{0xe0, 0xc0}[i%2]
		for pes, start := mpegtest.PES(id, 1800*i, make([]byte, 184*(8+random.IntN(14)))), true; len(pes) > 0; start = false {
			pes = m.Packet(pid, start, nil, pes)
		}
	}
	ts := m.Take()
	whole := newDish("").play(ts, 1316, nil).frames
	if slices.ContainsFunc(whole, hasGap) {
		t.Fatal("a gap without a loss")
	}
	for lost := 40; lost < len(ts)/1316-10; lost++ {
		got := newDish("").play(ts, 1316, func(i int) bool { return i == lost }).frames
		for i := 0; !got[i].Gap; i++ {
			if got[i].ID != whole[i].ID {
				t.Fatalf("without datagram %d, frame %d is wrong and not marked", lost, i)
			}
		}
	}
}

func TestAFadingDishNeverGivesANameToOtherContent(t *testing.T) {
	property.Check(t, func(t *rapid.T) {
		seed := rapid.Uint64().Draw(t, "seed")
		ts, random := mpegtest.Lecture(seed, 1500), rand.New(rand.NewPCG(seed, 1))
		_, content := newDish("").play(ts, 1316, nil).contents()
		passed, size := receiver(t, ts)
		names, got := newDish("").play(passed[:len(passed)/size*size], size, func(int) bool { return random.IntN(10) == 0 }).contents()
		if len(got) != len(names) {
			t.Fatal("a name is used twice")
		}
		for _, id := range names[min(35, len(names)):] {
			// A lost table moves the cut within a group.
			if other, known := content[id]; known && !bytes.HasSuffix([]byte(other), []byte(got[id])) && !bytes.HasSuffix([]byte(got[id]), []byte(other)) {
				t.Fatalf("frame %x has other content", id)
			}
		}
	})
}

// These values are part of the protocol.
func TestNamesNeverChange(t *testing.T) {
	names, _ := newDish("").play(mpegtest.Lecture(1, 42), 1316, nil).contents()
	if want := []stream.ID{0x8ff21ca3a50, 0xbb0327b217a0, 0xc03f141c6f0a, 0xf5bd5af75d5e, 0xb311b4da839d, 0x72d5f465c62f, 0x91bdcf2c66cf}; !slices.Equal(names, want) {
		t.Errorf("got %#x", names)
	}
}

func TestContinuity(t *testing.T) {
	for name, c := range map[string]struct {
		between func(*mpegtest.Muxer)
		missing int
	}{
		"nothing lost":       {func(*mpegtest.Muxer) {}, 0},
		"a datagram lost":    {func(m *mpegtest.Muxer) { m.Counters[video] += 7 }, 1},
		"two datagrams lost": {func(m *mpegtest.Muxer) { m.Counters[video] += 14 }, 2},
		"a legal repeat":     {func(m *mpegtest.Muxer) { m.Counters[video]-- }, 0},
		"fifteen lost": {func(m *mpegtest.Muxer) {
			m.Counters[video]--
			m.Packet(video, false, nil, []byte("other bytes"))
		}, 2},
		"a declared discontinuity": {func(m *mpegtest.Muxer) {
			m.Counters[video] += 5
			m.Packet(video, false, []byte{mpegtest.Discontinuity}, []byte{1})
		}, 0},
		"a packet without payload that does not echo": {func(m *mpegtest.Muxer) {
			m.Write(append([]byte{mpeg.SyncByte, 0, byte(video), 0x2c, 183}, make([]byte, 183)...))
		}, 0},
		"a damaged packet": {func(m *mpegtest.Muxer) {
			m.Plain(video, 1)
			m.Bytes()[1] |= 0x80
		}, 1},
	} {
		var m mpegtest.Muxer
		d := newDish("")
		m.Tables(0x1b)
		m.Plain(video, 7)
		d.push(m.Take())
		c.between(&m)
		m.Plain(video, 7)
		d.push(m.Take())
		missing := 0
		for _, f := range d.frames {
			missing += f.Missing
		}
		if missing != c.missing || slices.ContainsFunc(d.frames, hasGap) != (missing > 0) {
			t.Errorf("%s: %d missing", name, missing)
		}
	}
}

func TestPausesAndRestarts(t *testing.T) {
	ts := mpegtest.WithoutNulls(mpegtest.Lecture(1, 3000))
	gaps := func(d *dish) (sure, faint int) {
		for _, f := range d.frames {
			if f.Faint {
				faint++
			} else if f.Gap {
				sure++
			}
		}
		d.frames = nil
		return sure, faint
	}
	d := newDish("").play(ts[:50*1316], 1316, nil)
	d.wait(40 * time.Millisecond)
	if sure, faint := gaps(d.play(ts[50*1316:100*1316], 1316, nil)); sure > 0 || faint == 0 {
		t.Errorf("a short pause made %d sure and %d faint gaps", sure, faint)
	}
	if d.wait(time.Second); d.cutter.holds() {
		t.Error("packets are held through a silence")
	}
	if sure, _ := gaps(d.play(ts[100*1316:], 1316, nil)); sure != 1 {
		t.Errorf("a silence made %d gaps", sure)
	}
	if sure, _ := gaps(d.play(ts[:50*1316], 1316, nil)); sure == 0 {
		t.Error("a restart made no gap")
	}
	d = newDish("")
	for i := range 20 {
		if d.push(ts[i*1316:][:1316]); i == 6 {
			d.frames = nil
		}
		d.wait(700 * time.Millisecond)
	}
	if sure, faint := gaps(d); sure+faint > 0 {
		t.Error("the pauses of a bursty sender are still gaps")
	}
}

func TestCopiesAndJunkAreDroppedButNotRepeats(t *testing.T) {
	var m mpegtest.Muxer
	m.Packet(video, false, mpegtest.PCR(0), nil)
	clock := m.Take()
	m.Plain(video, 7)
	filler := m.Take()
	m.Plain(mpeg.NullPID, 7)
	null, d := m.Take(), newDish("")
	var got []Result
	for _, data := range [][]byte{clock, filler, filler, clock, null, null, make([]byte, 1316), nil, []byte("stray"), null} {
		got = append(got, d.push(data))
	}
	if want := []Result{Taken, Taken, Duplicate, Duplicate, Taken, Taken, Junk, Junk, Junk, Taken}; !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}

func TestKeyframes(t *testing.T) {
	const h264, h265, mpeg2 = 0x1b, 0x24, 0x02
	filler := "\x0c" + string(bytes.Repeat([]byte{0xff}, 2000))
	for name, c := range map[string]struct {
		streamType byte
		adaptation []byte
		units      []string
		key        bool
	}{
		"random access":          {h264, []byte{mpegtest.RandomAccess}, nil, true},
		"IDR":                    {h264, nil, []string{"\x09\x10", "\x65\x88x"}, true},
		"IDR in the next packet": {h264, nil, []string{"\x09\x10", filler[:200], "\x65\x88x"}, true},
		"IDR in the next frame":  {h264, nil, []string{"\x67xx", filler, "\x65\x88x"}, true},
		"SPS before a P slice":   {h264, nil, []string{"\x67xx", "\x68x", "\x41\x9ax"}, false},
		"H.265 CRA":              {h265, nil, []string{"\x46\x01", "\x2a\x01\x80"}, true},
		"H.265 trailing":         {h265, nil, []string{"\x46\x01", "\x02\x01\x80"}, false},
		"MPEG-2 sequence":        {mpeg2, nil, []string{"\xb3xx", "\x00\x01\x0f"}, true},
		"MPEG-2 slice 5":         {mpeg2, nil, []string{"\x00\x01\x17", "\x05xx"}, false},
	} {
		var m mpegtest.Muxer
		var picture []byte
		for _, unit := range c.units {
			picture = append(picture, mpeg.StartCode+unit...)
		}
		m.Tables(c.streamType)
		for rest := m.Packet(video, true, c.adaptation, mpegtest.PES(0xe0, 1, picture)); len(rest) > 0; {
			rest = m.Packet(video, false, nil, rest)
		}
		m.Packet(sound, true, []byte{mpegtest.RandomAccess}, mpegtest.PES(0xc0, 1, nil))
		d := newDish("")
		d.push(m.Take())
		if d.frames[0].Key != c.key || slices.ContainsFunc(d.frames[1:], func(h stream.Heard) bool { return h.Key }) {
			t.Errorf("%s: key is not %v, or not once", name, c.key)
		}
	}
}

func TestOneProgrammeOfAMultiplex(t *testing.T) {
	const otherVideo = 0x40
	var m mpegtest.Muxer
	single := mpegtest.Lecture(1, 1000)
	multiplex := mpegtest.Rewrite(single, func(p mpeg.Packet) []byte {
		switch p.PID() {
		case mpeg.PATPID:
			m.Table(mpeg.PATPID, mpeg.NewSection(mpeg.TablePAT, 1, 0, []byte{0, 9, 0xe0, 0x29, 0, 2, 0xe0, 0x22, 0, 1, 0xe0, byte(mpegtest.MapPID)}))
			m.Table(mpeg.SDTPID, mpeg.NewSection(mpeg.TableSDT, 1, 0, []byte("\x00\x01\xff\x00\x01\xfc\x80\x0c\x48\x0a\x01\x00\x07F\xc2isica")))
			m.Table(0x22, mpegtest.Map(2, 0x02, otherVideo, 0x41))
			return m.Take()
		case mpeg.NullPID:
			m.Plain(otherVideo, 1)
			return m.Take()
		}
		return p
	})
	want, _ := newDish("").play(single, 1316, nil).contents()
	for _, wanted := range []string{"1", "0x1", "física"} {
		d := newDish(wanted).play(multiplex, 1316, nil)
		var tables mpeg.Tables
		for p := range mpeg.Packets(d.data()) {
			tables.Add(p)
		}
		if got, _ := d.contents(); !slices.Equal(got, want) || len(tables.Programmes()) != 1 || tables.Heard(otherVideo) {
			t.Errorf("%s: %d frames of %d, with the programmes %+v", wanted, len(got), len(want), tables.Programmes())
		}
		if p := d.Programmes(); len(p) != 3 || p[0].Present || !p[1].Present || p[1].Played || !p[2].Played || p[2].Name != "Física" {
			t.Errorf("%s: listed %+v", wanted, p)
		}
	}
	if d := newDish("9").play(multiplex, 1316, nil); len(d.frames) > 0 {
		t.Error("something is carried of a programme that is absent")
	}
}

func TestAProgrammeKeepsAClockThatSharesItsPMTsPID(t *testing.T) {
	var m mpegtest.Muxer
	m.Tables(0x1b)
	m.Table(mpegtest.MapPID, mpeg.NewSection(mpeg.TablePMT, 1, 1, []byte{0xe0, byte(mpegtest.MapPID), 0xf0, 0, 0x1b, 0xe0, byte(video), 0xf0, 0}))
	m.Packet(mpegtest.MapPID, false, mpegtest.PCR(time.Second), nil)
	d := newDish("1")
	d.push(m.Take())
	all := slices.Collect(mpeg.Packets(d.data()))
	if _, clock := all[len(all)-1].PCR(); !clock || all[len(all)-1].Counter() != all[len(all)-2].Counter() {
		t.Errorf("the last packet begins % x", all[len(all)-1][:12])
	}
}

func TestStuffingFromAnotherNodeIsBounded(t *testing.T) {
	data := mpegtest.Lecture(1, 7)
	for _, stuffing := range [][]byte{bytes.Repeat([]byte{0xff}, 24), bytes.Repeat([]byte{0xff, 0xff, 0x7f}, 8), {0x80}} {
		if got := Restore(nil, data, stuffing); len(got) > len(data)+maxNulls*tsSize || !bytes.Equal(mpegtest.WithoutNulls(got), data) {
			t.Errorf("%x gave %d bytes", stuffing, len(got))
		}
	}
}
