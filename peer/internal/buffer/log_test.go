package buffer

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
	"testing"
	"time"

	"charms/peer/internal/envelope"
	"charms/peer/internal/stream"
)

var start = time.Unix(1e9, 0)

func rtp(timestamp uint32, size int) []byte {
	data := bytes.Repeat([]byte{byte(timestamp)}, size)
	binary.BigEndian.PutUint32(data[4:], timestamp)
	return data
}

func TestHoldsItsSpanAndNoMoreThanItsBytes(t *testing.T) {
	for _, c := range []struct {
		size     int
		spacing  time.Duration
		from, to int
	}{
		{1000, 10 * time.Millisecond, 1000, 1300},
		{60000, time.Millisecond, 400, maxBytes / 60000},
		{12, 0, 200_000, maxBytes / minCharge},
	} {
		l, total := New([]bool{true}), 3*c.to
		for i := range total {
			l.Append(0, Entry{Data: rtp(uint32(i), c.size), ID: stream.ID(i + 1), At: start.Add(time.Duration(i) * c.spacing)})
		}
		if held := int(l.Next(0) - l.First(0)); held < c.from || held > c.to {
			t.Errorf("%d-byte packets: %d held, want %d to %d", c.size, held, c.from, c.to)
		}
		for i := l.First(0); i != l.Next(0); i++ {
			if e := l.At(0, i); !bytes.Equal(e.Data, rtp(i, c.size)) || e.Prev != stream.ID(i) {
				t.Fatalf("entry %d was overwritten", i)
			}
		}
	}
}

func TestOpeningBeginsWithTheWholeKeyframe(t *testing.T) {
	l := New([]bool{true, true})
	for i, p := range []struct {
		lane      stream.Lane
		timestamp uint32
		flags     envelope.Flags
	}{{1, 0, 0}, {0, 1, envelope.Key}, {2, 1, 0}, {1, 0, 0}, {0, 2, 0}, {2, 2, 0}, {0, 2, envelope.Key}, {0, 3, 0}} {
		l.Append(p.lane, Entry{Data: rtp(p.timestamp, 20), ID: stream.ID(i + 1), Flags: p.flags, At: start})
	}
	if got, want := l.Opening(start), []uint32{1, 1, 1, 0}; !slices.Equal(got, want) {
		t.Errorf("opens at %v, want %v", got, want)
	}
	if got := l.Opening(start.Add(time.Minute)); !slices.Equal(got, l.LiveEdge()) {
		t.Errorf("a stale keyframe opens at %v", got)
	}
}

func TestAnchorsFindThePlaceInALogThatLags(t *testing.T) {
	ahead, behind := New([]bool{false}), New([]bool{false})
	for i := range 500 {
		e := Entry{Data: []byte{1}, ID: stream.ID(i + 1), At: start}
		if ahead.Append(0, e); i < 400 {
			behind.Append(0, e)
		}
	}
	if index, ok := behind.Find(0, ahead.Anchors(0, 20)...); !ok || index < 340 {
		t.Errorf("found %d, %t", index, ok)
	}
	if index, _ := ahead.Find(0, behind.Anchors(0, 20)...); index != 399 {
		t.Errorf("found %d, want 399", index)
	}
}

func TestRingIndexesWrap(t *testing.T) {
	var r Ring[int]
	r.StartAt(math.MaxUint32 - 20)
	for i := range 100 {
		r.Push(i)
	}
	r.Pop()
	if r.Len() != 99 || *r.At(r.First()) != 1 || *r.At(78) != 99 || r.At(79) != nil || r.At(r.First()-1) != nil {
		t.Errorf("the ring runs from %d to %d", r.First(), r.Next())
	}
}

func TestRateHoldsThroughSilence(t *testing.T) {
	l := New([]bool{false})
	for i := range 300 {
		l.Append(0, Entry{Data: make([]byte, 1000), ID: 1, At: start.Add(time.Duration(i) * 10 * time.Millisecond)})
	}
	l.Append(0, Entry{Data: make([]byte, 1000), ID: 1, At: start.Add(time.Hour)})
	if rate := l.BytesPerSecond(0); rate < 95e3 || rate > 101e3 {
		t.Errorf("rate %.0f, want 100000", rate)
	}
}
