package merge

import (
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"charms/internal/testenv/property"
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
	property.Check(t, func(t *rapid.T) {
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

// newer is an upstream that tells when its packets were due.
func newer(mask stream.Mask) Upstream { return Upstream{Mask: mask, Forward: true, Skew: new(Skew)} }

// putDue brings packet n with the numbers of another, as after a restart, and as due that long ago.
func (b *bed) putDue(in *Input, n, prev, numbers int, ago time.Duration) {
	m := b.frame(n, prev)
	copy(m.Payload[:12], b.frame(numbers, 0).Payload)
	m.Index = in.slots.Next()
	in.Put(&m, b.now.Add(-ago), b.now)
	b.wait(0)
}

func (b *bed) want(t *testing.T, packets ...int) {
	t.Helper()
	if !slices.Equal(b.delivered, packets) {
		t.Errorf("delivered %v, want %v", b.delivered, packets)
	}
}

// The lane misses a restart and jumps to its packet 900. A relayer that stood still then offers what followed the restart.
func TestOldPacketsOfAnUnseenRestartAreNoNewRestart(t *testing.T) {
	b := newBed(true)
	first := b.Attach(newer(stream.All), b.now)
	for n := 1; n <= 3; n++ {
		b.putDue(first, n, n-1, n, 0)
	}
	b.wait(13 * time.Second)
	b.putDue(first, 900, 3, 600, 0)
	b.wait(2 * time.Second)
	b.putDue(b.Attach(newer(stream.All), b.now), 302, 301, 2, 14*time.Second)
	b.wait(2 * time.Second)
	b.want(t, 1, 2, 3, 900)
}

func TestTheNextNumberOfALaterRunIsNotTheNextPacket(t *testing.T) {
	b := newBed(true)
	one, other := b.Attach(newer(0x00ff), b.now), b.Attach(newer(0xff00), b.now)
	b.putDue(one, 1, 0, 1, 6*time.Second)
	b.putDue(other, 102, 101, 2, 3*time.Second)
	b.putDue(one, 3, 2, 3, 6*time.Second)
	b.putDue(other, 104, 103, 4, 3*time.Second)
	b.wait(10 * time.Second)
	b.want(t, 1, 3, 104) // the numbers of 102 lie in a gap that the lane has passed
}

func TestAShareIsWaitedForWhileItsRelayerCatchesUp(t *testing.T) {
	b := newBed(true)
	one := b.Attach(newer(0x00ff), b.now)
	var want []int
	for n := 1; n <= 20; n++ {
		b.putDue(one, n, n-1, n, 0)
		want = append(want, n)
	}
	b.putDue(one, 22, 21, 22, 0)
	behind := b.Attach(newer(0xff00), b.now)
	for n := 1; n <= 21; n++ {
		b.wait(100 * time.Millisecond)
		b.putDue(behind, n, n-1, n, time.Duration(n)*100*time.Millisecond)
	}
	b.want(t, append(want, 21, 22)...)
}

func TestAYoungHelperIsNotTakenWhileTheMainMayYetBeFed(t *testing.T) {
	b := newBed(true)
	main := b.Attach(newer(stream.All), b.now)
	b.putDue(main, 1, 0, 1, 0)
	b.wait(2 * time.Second)
	b.putDue(b.Attach(newer(stream.All), b.now), 3, 2, 3, 2*time.Second)
	b.wait(500 * time.Millisecond)
	b.putDue(main, 2, 1, 2, 2500*time.Millisecond)
	b.want(t, 1, 2, 3)
}
