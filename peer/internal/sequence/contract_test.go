package sequence

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"charms/peer/internal/stream"
)

// fades picks the datagrams that a dish hears: it starts late, and loses runs.
func fades(t *rapid.T, random *rand.Rand, n int) []int {
	loss := rapid.SampledFrom([]float64{0, 0.01, 0.2}).Draw(t, "loss")
	longest := rapid.IntRange(1, 40).Draw(t, "longest fade")
	var heard []int
	for i := rapid.IntRange(0, 50).Draw(t, "start"); i < n; i++ {
		if random.Float64() < loss {
			i += random.IntN(longest)
		} else {
			heard = append(heard, i)
		}
	}
	return heard
}

// restartingEncoder returns packets 2 ms apart whose payload is their index.
func restartingEncoder(random *rand.Rand, n int) (packets [][]byte, run []int) {
	ssrc, sequence, timestamp := random.Uint32(), uint16(65400), random.Uint32()
	runs := 0
	for i := range n {
		if random.IntN(150) == 0 {
			runs++
			timestamp += 1<<30 + random.Uint32N(1<<20)
			sequence = []uint16{0, sequence - 20, sequence + 20, uint16(random.Uint32())}[random.IntN(4)]
			ssrc += random.Uint32N(2)
		}
		packets = append(packets, rtpPacket(ssrc, sequence, timestamp+random.Uint32N(9000), byte(i>>8), byte(i)))
		run = append(run, runs)
		sequence++
		timestamp += 180
	}
	return packets, run
}

// Whatever a dish loses, repeats or swaps, it hands on each packet once and
// in order, under its content's name, with a gap just where one belongs.
func TestRTPContract(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		packets, run := restartingEncoder(random, 500)
		jitter := rapid.SampledFrom([]time.Duration{1, minHold - ms, 200 * ms}).Draw(t, "jitter")
		type delivery struct {
			at    time.Duration
			index int
		}
		var deliveries []delivery
		heard := fades(t, random, len(packets))
		for _, i := range heard {
			for range 1 + random.IntN(10)/9 { // a restart takes longer than any jitter
				at := time.Duration(i)*2*ms + time.Duration(run[i])*400*ms + time.Duration(random.Int64N(int64(jitter)))
				deliveries = append(deliveries, delivery{at, i})
			}
		}
		slices.SortStableFunc(deliveries, func(a, b delivery) int { return cmp.Compare(a.at, b.at) })
		d := newDish(rtpTrack("X", ""))
		began := d.now
		for _, delivery := range deliveries {
			d.wait(began.Add(delivery.at).Sub(d.now))
			d.push(packets[delivery.index])
		}
		d.wait(maxHold)

		last, firstOfRun := -1, map[int]int{}
		var out []int
		for _, h := range d.heard {
			i := int(binary.BigEndian.Uint16(h.Data[rtpHeaderSize:]))
			gap, missing := last >= 0 && i != last+1, i-last-1
			if last < 0 || run[i] != run[last] {
				gap, missing, firstOfRun[run[i]] = last >= 0, 0, i
			}
			if i <= last || h.Gap != gap || h.Missing != missing || h.ID != contentID(packets[i]) {
				t.Fatalf("packet %d after %d: gap %v, %d missing", i, last, h.Gap, h.Missing)
			}
			last, out = i, append(out, i)
		}
		for _, i := range heard { // only those overtaken by the first of their run are too late
			if _, found := slices.BinarySearch(out, i); !found && jitter < minHold && i >= firstOfRun[run[i]] {
				t.Fatalf("packet %d was dropped", i)
			}
		}
	})
}

// anchors reports whether the bytes from..to of ts show a PCR or the start of a PES packet.
func anchors(ts []byte, from, to int) bool {
	for i := (from + tsSize - 1) / tsSize * tsSize; i+16 <= to; i += tsSize {
		if ts[i+1] == 0x40 && (ts[i+2] == videoPID || ts[i+2] == audioPID) {
			return true
		}
	}
	return false
}

// A dish that lost datagrams or started late names them as one that heard all
// does, from the next PCR or PES start; and no dish uses a name twice.
func TestBareContract(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		seed := rapid.Uint64().Draw(t, "seed")
		size := rapid.SampledFrom([]int{188, 752, 1000, 1316, 1472, 8000}).Draw(t, "size")
		ts := transportStream(seed, 1500)
		datagrams := slices.Collect(slices.Chunk(ts[:len(ts)/size*size], size))
		whole := newDish(bareTrack)
		for _, data := range datagrams {
			whole.push(data)
		}
		whole.wait(paddingHold)
		names := map[stream.ID]int{}
		for i, h := range whole.heard {
			if _, twice := names[h.ID]; twice || h.Gap || !bytes.Equal(h.Data, datagrams[i]) {
				t.Fatalf("datagram %d of a whole stream: gap %v, named twice %v", i, h.Gap, twice)
			}
			names[h.ID] = i
		}
		if len(whole.heard) != len(datagrams) {
			t.Fatalf("%d of %d were handed on", len(whole.heard), len(datagrams))
		}

		faded, last, agree := newDish(bareTrack), -1, false
		used := map[stream.ID]bool{}
		for _, i := range fades(t, rand.New(rand.NewPCG(seed, 1)), len(datagrams)) {
			faded.heard = nil
			faded.push(datagrams[i])
			if faded.wait(paddingHold); len(faded.heard) == 0 {
				if last < 0 || !bytes.Equal(datagrams[i], datagrams[last]) {
					t.Fatalf("datagram %d was dropped", i)
				}
				continue // a loss has put two equal ones side by side
			}
			h := faded.heard[0]
			agree = agree && i == last+1 || anchors(ts, i*size, (i+1)*size)
			if agree && h.ID != whole.heard[i].ID {
				t.Fatalf("datagram %d has another name", i)
			}
			if other, known := names[h.ID]; used[h.ID] || known && !bytes.Equal(datagrams[other], datagrams[i]) {
				t.Fatalf("datagram %d has a name that is taken", i)
			}
			if last >= 0 && mustShow(ts, (last+1)*size, i*size) && !h.Gap {
				t.Fatalf("no gap between %d and %d", last, i)
			}
			used[h.ID], last = true, i
		}
	})
}

// mustShow reports whether the loss of ts[from:to] is plain from the bytes
// after it: they are out of phase, or go on with a PID whose counter has jumped.
func mustShow(ts []byte, from, to int) bool {
	if (to-from)%tsSize != 0 {
		return true
	}
	lost := (to - from) / tsSize
	if to%tsSize != 0 || lost%16 == 0 || lost%16 == 15 {
		return false
	}
	for i := from - tsSize; i <= to; i += tsSize {
		if ts[i+2] != videoPID {
			return false
		}
	}
	return true
}

// fuzzTrack cuts script into datagrams, each after a byte of length and one of delay.
func fuzzTrack(t *testing.T, d *dish, script []byte) {
	given := map[string]bool{}
	for len(script) >= 2 {
		size := min(2*int(script[0]), len(script)-2)
		d.wait(time.Duration(script[1]) * time.Duration(script[1]) * ms / 10)
		given[string(script[2:][:size])] = true
		d.push(script[2:][:size])
		script = script[2+size:]
	}
	d.wait(maxHold)
	if _, held := d.Deadline(); held {
		t.Error("packets are held for too long")
	}
	first := true
	for _, h := range d.heard {
		if !given[string(h.Data)] || h.ID == 0 || h.ID > stream.IDMask || h.Missing > 0 && !h.Gap || h.Gap && (first || h.Lane.IsControl()) {
			t.Errorf("got %+v", h)
		}
		first = first && h.Lane.IsControl()
	}
}

func script(datagrams ...[]byte) []byte {
	var out []byte
	for _, data := range datagrams {
		out = append(append(out, byte(len(data)/2), 3), data[:len(data)/2*2]...)
	}
	return out
}

func FuzzRTP(f *testing.F) {
	encodings := []string{"H264", "H265", "VP8", "VP9", "AV1", "MPV", "MP4V-ES", "JPEG", "MP2T", ""}
	for i := range encodings {
		f.Add(uint8(i), script(rtpPacket(1, 1, 0, aggregateH264(sps, pps, []byte{0x65})...), rtpPacket(1, 3, 0, 0x7c, 0x85),
			rtpPacket(1, 2, 0, 6, 6, 1, 0x80), rtpPacket(2, 9, 0, transportStream(1, 2)[:376]...), []byte{0x80, 200, 0, 1, 0, 0, 0, 1}))
	}
	f.Fuzz(func(t *testing.T, encoding uint8, script []byte) {
		fuzzTrack(t, newDish(rtpTrack(encodings[int(encoding)%len(encodings)], "")), script)
	})
}

func FuzzTS(f *testing.F) {
	for _, size := range []int{100, 188, 400} {
		f.Add(script(slices.Collect(slices.Chunk(transportStream(1, 5)[:5*tsSize], size))...))
	}
	f.Fuzz(func(t *testing.T, script []byte) { fuzzTrack(t, newDish(bareTrack), script) })
}
