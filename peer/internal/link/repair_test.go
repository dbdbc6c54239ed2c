package link

import (
	"bytes"
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"

	"charms/internal/testenv/property"
)

func TestTheCopiesAskedForMakeALossUnlikely(t *testing.T) {
	for _, loss := range []float64{0.01, 0.05, 0.2, 0.4} {
		for rounds := 1; rounds <= 20; rounds++ {
			sent := 0
			for asked := range rounds {
				sent += copiesFor(asked, rounds-asked, loss)
			}
			needed := int(math.Ceil(math.Log(residual) / math.Log(loss)))
			if sent < min(needed, (rounds-1)*maxCopies+1) {
				t.Errorf("%d round trips at a loss of %v bring %d copies, and %d are needed", rounds, loss, sent, needed)
			}
		}
	}
	if first := copiesFor(0, 10, 0.4); first != 1 {
		t.Errorf("with time to spare, the first try asks for %d copies", first)
	}
}

func TestBehindAFullQueueTheTriesFitTheLatency(t *testing.T) {
	for _, timeout := range []time.Duration{50 * ms, 200 * ms, 500 * ms} {
		every := askEvery(1, timeout, time.Second, true)
		if tries := int((time.Second-timeout)/every) + 1; tries < congestedTries || every > timeout {
			t.Errorf("at a timeout of %v there are %d tries, %v apart", timeout, tries, every)
		}
	}
}

func TestRepairStaysWithinItsBudget(t *testing.T) {
	for congested, want := range map[bool]float64{false: repairShare, true: congestedShare} {
		b, repaired := budget{congested: congested}, 0
		for range 1000 {
			for b.earn(1000, 250e3); b.spend(1000, false); {
				repaired++
			}
		}
		if share := float64(repaired) / 1000; math.Abs(share-want) > 0.002 || !b.spend(200, true) {
			t.Errorf("congested %t: repair added %v, want %v, and sound may borrow", congested, share, want)
		}
	}
}

func TestParityRestoresAnyOneFrameAndNeverTwo(t *testing.T) {
	property.Check(t, func(t *rapid.T) {
		frames := rapid.SliceOfN(rapid.SliceOfN(rapid.Byte(), 1, 300), 1, 16).Draw(t, "frames")
		first := rapid.Uint64Range(0, 1<<33).Draw(t, "first")
		lost := rapid.SliceOfNDistinct(rapid.IntRange(0, len(frames)-1), 1, min(2, len(frames)), rapid.ID).Draw(t, "lost")
		p, r := protector{credit: paritySavings}, new(restorer)
		for i, frame := range frames {
			count := first + 2*uint64(i) // other frames go between
			if p.add(videoRTP, count, frame, time.Time{}); i != lost[0] && i != lost[len(lost)-1] {
				r.keep(count, frame)
			}
		}
		restored, count, ok := r.restore(p.close(videoRTP, nil))
		if ok != (len(lost) == 1) || ok && (!bytes.Equal(restored, frames[lost[0]]) || count != first+2*uint64(lost[0])) {
			t.Fatalf("restored %v as count %d: %t", restored, count, ok)
		}
	})
}
