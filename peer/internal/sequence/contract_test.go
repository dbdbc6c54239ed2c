package sequence

import (
	"cmp"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"charms/internal/testenv/property"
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
	property.Check(t, func(t *rapid.T) {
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
		d.wait(maxPatience + maxHold)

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
	d.wait(time.Minute)
	if _, held := d.Deadline(); held {
		t.Error("packets are held for too long")
	}
	first := true
	for _, h := range d.heard {
		if !given[string(h.Data)] && len(h.Data)%tsSize != 0 && len(h.Data) < rtpHeaderSize || h.ID == 0 || h.ID > stream.IDMask || h.Missing > 0 && !h.Gap || h.Gap && (first || h.Lane.IsControl()) {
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
