package merge

import (
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"charms/peer/internal/buffer"
	"charms/peer/internal/envelope"
	"charms/peer/internal/stream"
)

// whole is an upstream of the first release, whose packets are numbered from first.
func whole(first uint32) Upstream {
	return Upstream{First: first, Live: first, Mask: stream.All, Skew: new(Skew)}
}

// heardBy returns the frames of a dish that heard the given packets, numbered from first.
func heardBy(packets []int, first uint32) (frames []envelope.Media) {
	prev := 0
	for i, n := range packets {
		data := make([]byte, 12)
		binary.BigEndian.PutUint16(data[2:], uint16(65500+n))
		m := envelope.Media{Index: first + uint32(i), ID: stream.ID(n), Prev: stream.ID(prev), Size: 12, Parts: 1, Payload: data}
		if n != prev+1 {
			m.Flags = envelope.Gap | envelope.AtDish
		}
		frames, prev = append(frames, m), n
	}
	return frames
}

// The lane must hold all that any dish heard, once and in order, however the
// dishes' frames are interleaved, overtaken and repeated.
func TestTheLaneIsTheUnionOfItsInputs(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const last = 60
		now, log := time.Unix(1e9, 0), buffer.New([]bool{true})
		lane := NewLane(0, log, new(Tally))
		type arrival struct {
			in    *Input
			frame envelope.Media
			at    int
		}
		var arrivals []arrival
		var want []int
		for range rapid.IntRange(1, 3).Draw(t, "dishes") {
			packets := slices.Concat([]int{1}, rapid.SliceOfDistinct(rapid.IntRange(2, last-1), rapid.ID).Draw(t, "heard"), []int{last})
			slices.Sort(packets)
			first, lag := rapid.Uint32().Draw(t, "first"), rapid.IntRange(0, 40).Draw(t, "lag")
			in := lane.Attach(whole(first), now)
			for i, frame := range heardBy(packets, first) {
				for _, late := range rapid.SliceOfN(rapid.IntRange(0, 20), 1, 2).Draw(t, "lateness") {
					arrivals = append(arrivals, arrival{in, frame, packets[i] + lag + late})
				}
			}
			want = append(want, packets...)
		}
		slices.SortStableFunc(arrivals, func(a, b arrival) int { return a.at - b.at })
		terms := Terms{Latency: time.Second}
		for _, a := range arrivals {
			at := now.Add(time.Duration(a.at) * time.Millisecond)
			a.in.Put(&a.frame, at, at)
			lane.Advance(at, terms)
		}

		var got []int
		for i := range log.Next(0) {
			got = append(got, int(log.At(0, i).ID))
		}
		if slices.Sort(want); !slices.Equal(got, slices.Compact(want)) {
			t.Fatalf("got %v, want %v", got, slices.Compact(want))
		}
	})
}

func TestAHoleIsWaitedForUntilTheLatencyIsUp(t *testing.T) {
	now, log, tally := time.Unix(1e9, 0), buffer.New([]bool{true}), new(Tally)
	lane, terms := NewLane(0, log, tally), Terms{Latency: 300 * time.Millisecond}
	in, frames := lane.Attach(whole(0), now), heardBy([]int{1, 2, 3}, 0)
	in.Put(&frames[0], now, now)
	in.Put(&frames[2], now, now)
	out := lane.Advance(now, terms)
	if log.Next(0) != 1 || out.Wake != now.Add(terms.Latency) {
		t.Fatalf("%d packets passed, and it wakes after %v", log.Next(0), out.Wake.Sub(now))
	}
	lane.Advance(out.Wake, terms)
	if e := log.Last(0); e.ID != 3 || e.Flags != envelope.Gap|envelope.OnLink || tally.Count(Path).Unrepaired != 1 {
		t.Errorf("it went on with %+v, and counted %+v", e, tally.Count(Path))
	}
}

func TestWhatWasGivenUpIsNotTakenLater(t *testing.T) {
	now, log := time.Unix(1e9, 0), buffer.New([]bool{true})
	lane, terms := NewLane(0, log, new(Tally)), Terms{Latency: time.Second}
	feed := func(in *Input, frames []envelope.Media) {
		for i := range frames {
			now = now.Add(100 * time.Millisecond)
			in.Put(&frames[i], now, now)
			lane.Advance(now, terms)
		}
	}
	first := lane.Attach(whole(0), now)
	feed(first, heardBy([]int{1, 2, 9}, 0))
	first.Detach()
	// The next relayer lags, and is slow to bring what lies in the gap.
	feed(lane.Attach(whole(2), now), heardBy([]int{1, 2, 3, 4, 5, 6, 7, 8, 9, 10}, 0)[2:])
	var got []stream.ID
	for i := range log.Next(0) {
		got = append(got, log.At(0, i).ID)
	}
	if want := []stream.ID{1, 2, 9, 10}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestARestartIsTakenThoughItsFirstPacketComesLast(t *testing.T) {
	now, log := time.Unix(1e9, 0), buffer.New([]bool{true})
	lane, terms := NewLane(0, log, new(Tally)), Terms{Latency: time.Second}
	first := lane.Attach(whole(0), now)
	for _, frame := range heardBy([]int{1, 2, 3}, 0) {
		first.Put(&frame, now, now)
	}
	lane.Advance(now, terms)
	first.Detach()
	again, next := heardBy([]int{1, 2, 3}, 0), lane.Attach(whole(0), now) // the same numbers, with other content
	for _, i := range []int{1, 2, 0} {
		if again[i].ID, again[i].Prev = again[i].ID+3, again[i].Prev+3; i == 0 {
			again[i].Flags = envelope.Gap
		}
		next.Put(&again[i], now, now)
		lane.Advance(now, terms)
	}
	if log.Next(0) != 6 {
		t.Errorf("the lane has %d packets of 6", log.Next(0))
	}
}
