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
	"charms/peer/internal/mpeg"
	"charms/peer/internal/stream"
)

// bed is a lane, and the numbers of the packets that it has delivered.
type bed struct {
	*Lane
	now       time.Time
	rtp       bool
	delivered []int
}

func newBed(rtp bool) *bed {
	return &bed{Lane: NewLane(0, buffer.New([]bool{rtp}), new(Tally)), now: time.Unix(1e9, 0), rtp: rtp}
}

func nameOf(n int) stream.ID { return stream.ID(uint64(n)*0x9e3779b97f4a7c15>>16) & stream.IDMask }

// frame makes packet n of a source that sends 50 a second. In TS every third has a PCR.
func (b *bed) frame(n, prev int) envelope.Media {
	be, data := binary.BigEndian, make([]byte, mpeg.PacketSize)
	if b.rtp {
		be.PutUint16(data[2:], uint16(65000+n))
		be.PutUint32(data[4:], uint32(n*1800))
	} else if copy(data, "\x47\x01\x00\x30\x07\x00"); n%3 == 0 {
		data[5] = 0x10
		be.PutUint32(data[6:], uint32(n*900))
	}
	be.PutUint32(data[100:], uint32(n))
	m := envelope.Media{ID: nameOf(n), Prev: nameOf(prev), Size: uint16(len(data)), Parts: 1, Payload: data}
	if n != prev+1 {
		m.Flags = envelope.Gap
	}
	return m
}

func (b *bed) put(in *Input, m envelope.Media) {
	m.Index = in.slots.Next()
	in.Put(&m, b.now, b.now)
	b.wait(0)
}

func (b *bed) wait(d time.Duration) {
	for end := b.now.Add(d); ; {
		from := b.log.Next(0)
		out := b.Advance(b.now, Terms{Latency: time.Second})
		for ; from != b.log.Next(0); from++ {
			b.delivered = append(b.delivered, int(binary.BigEndian.Uint32(b.log.At(0, from).Data[100:])))
		}
		if out.Wake.IsZero() || out.Wake.After(end) {
			b.now = end
			return
		}
		b.now = out.Wake
	}
}

func numbers(from, to int) (all []int) {
	for n := from; n <= to; n++ {
		all = append(all, n)
	}
	return all
}

// Upstreams come and go, stand still, and begin anywhere in the last 20 s or
// further on. Those of the first release also go back by themselves.
func TestALaneOnlyMovesForward(t *testing.T) {
	property.Check(t, func(t *rapid.T) {
		b, newest := newBed(rapid.Bool().Draw(t, "rtp")), 1000
		for range rapid.IntRange(2, 8).Draw(t, "upstreams") {
			in := b.Attach(whole(0), b.now)
			prev := 0
			for leap := range rapid.IntRange(1, 3).Draw(t, "stretches") {
				first := newest + rapid.IntRange(-1000, 700).Draw(t, "first") + 1
				if leap == 0 {
					prev = first - 1
				} else if !b.rtp { // only its names could tell of TS that an upstream in step has gone back
					first = max(first, prev+1)
				}
				for n := first; n < first+rapid.IntRange(6, 60).Draw(t, "length"); n++ {
					b.put(in, b.frame(n, prev))
					b.wait(time.Millisecond)
					prev, newest = n, max(newest, n)
				}
				b.wait(time.Duration(rapid.SampledFrom([]int{0, 300, 1500, 13000}).Draw(t, "stall")) * time.Millisecond)
			}
			if rapid.Bool().Draw(t, "leaves") {
				in.Detach()
			}
		}
		if !slices.IsSorted(b.delivered) || len(slices.Compact(slices.Clone(b.delivered))) != len(b.delivered) || len(b.delivered) == 0 {
			t.Fatalf("delivered %v", b.delivered)
		}
	})
}

func TestSharesMakeTheWholeInOrder(t *testing.T) {
	property.Check(t, func(t *rapid.T) {
		b, mask := newBed(rapid.Bool().Draw(t, "rtp")), stream.Mask(rapid.Uint16Range(1, 0xfffe).Draw(t, "mask"))
		type arrival struct {
			in    *Input
			n, at int
		}
		var arrivals []arrival
		for _, mask := range []stream.Mask{mask, stream.All &^ mask} {
			in, lag := b.Attach(Upstream{Mask: mask, Forward: true, Skew: new(Skew)}, b.now), rapid.IntRange(0, 40).Draw(t, "lag")
			for n := 1; n <= 200; n++ {
				if n == 1 || mask.Has(nameOf(n)) {
					arrivals = append(arrivals, arrival{in, n, n + lag})
				}
			}
		}
		slices.SortStableFunc(arrivals, func(a, b arrival) int { return a.at - b.at })
		start := b.now
		for _, a := range arrivals {
			b.wait(start.Add(time.Duration(a.at) * 20 * time.Millisecond).Sub(b.now))
			b.put(a.in, b.frame(a.n, a.n-1))
		}
		if !slices.Equal(b.delivered, numbers(1, 200)) {
			t.Fatalf("delivered %v", b.delivered)
		}
	})
}

func TestASourceMaySendTheSameBytesAgain(t *testing.T) {
	for _, rtp := range []bool{true, false} {
		b := newBed(rtp)
		in := b.Attach(Upstream{Mask: stream.All, Forward: true, Skew: new(Skew)}, b.now)
		prev := 0
		second := slices.Delete(numbers(1, 30), 10, 15) // with a fade
		for i, n := range slices.Concat(numbers(1, 30), second) {
			m := b.frame(n, prev)
			if prev = n; i >= 30 {
				m.Flags |= envelope.Again
			}
			b.put(in, m)
		}
		if b.wait(2 * time.Second); !slices.Equal(b.delivered, slices.Concat(numbers(1, 30), second)) {
			t.Errorf("delivered %v", b.delivered)
		}
	}
}

func TestARepetitionThatNobodyVouchesForIsTakenOnceNoReplayCouldLastSoLong(t *testing.T) {
	b := newBed(true)
	in, prev := b.Attach(whole(0), b.now), 0
	for _, n := range slices.Concat(numbers(1, 700), numbers(1, 700)) {
		b.put(in, b.frame(n, prev))
		b.wait(20 * time.Millisecond)
		prev = n
	}
	if again := b.delivered[700:]; len(again) < 190 || len(again) > 200 || again[len(again)-1] != 700 {
		t.Errorf("the second time, %v were delivered", again)
	}
}

func TestAFadingDishIsNotTrustedOverACleanOne(t *testing.T) {
	b := newBed(false)
	fading, clean := b.Attach(whole(0), b.now), b.Attach(whole(0), b.now)
	// It has lost 4, as it knows, and half of 7, as it does not.
	prev := stream.ID(0)
	for _, n := range []int{1, 2, 3, 5, 6, 777, 8, 9} {
		m := b.frame(n, n-1)
		if m.Prev, prev = prev, m.ID; n == 5 {
			m.Flags = envelope.Gap | envelope.AtDish
		}
		b.put(fading, m)
	}
	for n := 1; n <= 9; n++ {
		b.put(clean, b.frame(n, n-1))
		b.wait(20 * time.Millisecond)
	}
	if b.wait(3 * time.Second); !slices.Equal(b.delivered, numbers(1, 9)) {
		t.Errorf("delivered %v", b.delivered)
	}
}
