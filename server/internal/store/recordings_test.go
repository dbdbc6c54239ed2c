package store

import (
	"math"
	"reflect"
	"testing"
	"time"
)

var (
	sampleRecording = Recording{
		ID: "event-1-0a", Stream: "physics", Tracks: math.MaxUint32, Event: 1, Title: "'; <b>",
		Start: sampleNow, End: sampleNow.Add(50 * time.Minute), Ended: true, Whole: 1, Partial: 1,
	}
	sampleHoldings = []Holding{
		{Recording: "event-1-0a", Node: dishA, Name: "dish-a", Whole: true, Seconds: 3000, Source: true, Packets: 9e5, Shape: math.MaxUint64},
		{Recording: "event-1-0a", Node: room1, Name: "room-1", Seconds: 1200, Packets: 4e5, Shape: 7, Holes: true},
	}
)

func fillRecordings(t testing.TB, s *Store) {
	ok(t, s.SaveRecordings(t.Context(), RecordingChanges{Recordings: []Recording{sampleRecording}, Holdings: sampleHoldings}))
	ok(t, s.SetKeeping(t.Context(), tester, Prohibition{Event: 2}, false))
}

func TestRecordingsComeBackAsSaved(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		ctx := t.Context()
		fillSample(t, s)
		if got := must(s.Recordings(ctx)); !reflect.DeepEqual(got, []Recording{sampleRecording}) {
			t.Errorf("the recordings are %+v", got)
		}
		if got := must(s.Holdings(ctx, sampleRecording.ID)); !reflect.DeepEqual(got, sampleHoldings) {
			t.Errorf("the holdings are %+v", got)
		}
		fetched := sampleHoldings[1]
		fetched.Whole, fetched.Seconds = true, 3000
		ok(t, s.SaveRecordings(ctx, RecordingChanges{Holdings: []Holding{fetched}, GoneHoldings: sampleHoldings[:1]}))
		expect(t, s, "SELECT node, whole, seconds FROM v_holdings", "room-1|1|3000")
		expect(t, s, "SELECT event, seconds, whole_copies, partial_copies FROM v_recordings", "1|3000|1|0")

		ok(t, s.SaveRecordings(ctx, RecordingChanges{GoneRecordings: []Recording{sampleRecording}, GoneHoldings: sampleHoldings}))
		_, err := s.Recording(ctx, sampleRecording.ID)
		refused(t, err, ErrNotFound, "recording list")
	})
}

func TestProhibitions(t *testing.T) {
	onBoth(t, func(t *testing.T, s *Store, _ Options) {
		ctx := t.Context()
		fillSample(t, s)
		for range 2 {
			ok(t, s.SetKeeping(ctx, tester, Prohibition{Stream: "art"}, false))
		}
		want := []Prohibition{{Stream: "art"}, {Stream: "physics", Event: 2, Title: "Waves"}}
		if got := must(s.Prohibitions(ctx)); !reflect.DeepEqual(got, want) {
			t.Errorf("the prohibitions are %+v", got)
		}
		refused(t, s.SetKeeping(ctx, tester, Prohibition{Event: 999}, false), ErrNotFound, "no event 999")
		ok(t, s.SetKeeping(ctx, tester, Prohibition{Event: 2}, true))
		expect(t, s, "SELECT * FROM v_prohibitions", "art|NULL")
		expect(t, s, "SELECT kind, stream FROM v_events WHERE kind LIKE 'keeping-%' ORDER BY id",
			"keeping-forbidden|physics", "keeping-forbidden|art", "keeping-allowed|physics")
	})
}
