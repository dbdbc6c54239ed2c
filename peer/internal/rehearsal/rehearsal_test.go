package rehearsal

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"charms/peer/internal/stream"
	"charms/protocol"
)

// tape is a publisher that keeps what it is given.
type tape struct {
	stream.Publication
	ids         []stream.ID
	bytes, keys int
	closed      bool
}

func (t *tape) Publish(_ protocol.StreamName, media protocol.Media) (stream.Publication, error) {
	return t, media.Check()
}

func (t *tape) Close() { t.closed = true }

func (t *tape) Write(packets []stream.Heard) {
	for _, p := range packets {
		t.ids, t.bytes = append(t.ids, p.ID), t.bytes+len(p.Data)
	}
	if packets[len(packets)-1].Key {
		t.keys++
	}
}

func TestDishesMakeTheSamePacketsAtTheRate(t *testing.T) {
	for _, rate := range []protocol.Rate{100_000, 2_000_000, 12_345_678} {
		synctest.Test(t, func(t *testing.T) {
			var dishes [2]tape
			for i := range dishes {
				ctx, stop := context.WithTimeout(t.Context(), 10*time.Second-step/2)
				defer stop()
				if err := Send(ctx, &dishes[i], protocol.RehearsalStream(1), rate); err != nil {
					t.Fatal(err)
				}
			}
			first := dishes[0]
			if got := float64(first.bytes) * 8 / 10; got < float64(rate) || got > 1.01*float64(rate) || first.keys != 5 || !first.closed {
				t.Errorf("%v: %.0f bit/s with %d keyframes, closed %t", rate, got, first.keys, first.closed)
			}
			if !slices.Equal(first.ids, dishes[1].ids) {
				t.Errorf("%v: the dishes differ", rate)
			}
			if all := len(first.ids); len(slices.Compact(slices.Sorted(slices.Values(first.ids)))) != all {
				t.Errorf("%v: two packets have one name", rate)
			}
		})
	}
}
