package web

import (
	"context"
	"encoding/json"
	"testing"
	"testing/synctest"
	"time"

	"charms/peer/internal/play/playtest"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// listing returns an archive with these recordings, the newest first.
func listing(recordings ...stream.Recording) *playtest.Archive {
	return &playtest.Archive{Entry: stream.Recording{ID: "own", Stream: "other"}, Content: playtest.Clip(time.Second, 1), Others: recordings}
}

func TestAReplayOfALectureThatGoesOnKeepsItComing(t *testing.T) {
	const minute = time.Minute
	for name, c := range map[string]struct {
		held    stream.Span
		live    bool
		readers int
	}{
		"all after the place is here":  {stream.Span{From: 9 * minute, To: 30 * minute}, true, 1},
		"only the newest part is not":  {stream.Span{To: 30*minute - 20*time.Second}, true, 1},
		"the line is needed, to fetch": {stream.Span{From: 20 * minute, To: 30 * minute}, true, 0},
		"the lecture is over":          {stream.Span{To: 30 * minute}, false, 0},
	} {
		synctest.Test(t, func(t *testing.T) {
			library := playtest.NewLibrary()
			library.Publish("physics", protocol.Media{})
			site := Handler(Config{Library: library, Archive: listing(
				stream.Recording{ID: "a", Stream: "physics", Length: 30 * minute, Held: []stream.Span{c.held}, Live: c.live},
			)})
			defer site.Close()
			ctx, leave := context.WithCancel(t.Context())
			go site.holdStream(ctx, "a", 10*minute)
			time.Sleep(minute)
			during := library.Readers()
			leave()
			if synctest.Wait(); during != c.readers || library.Readers() != 0 {
				t.Errorf("%s: %d readers, and %d once the page has gone", name, during, library.Readers())
			}
		})
	}
}

func TestARecordingIsFoundByAnOldNameAndKnowsItsSequel(t *testing.T) {
	hour := func(id protocol.RecordingID, name protocol.StreamName, from time.Duration) stream.Recording {
		return stream.Recording{ID: id, Aliases: []protocol.RecordingID{"old-" + id}, Stream: name, Start: playtest.Epoch.Add(from), Length: time.Hour}
	}
	site := Handler(Config{Library: playtest.NewLibrary(), Archive: listing(
		hour("after-a-break", "physics", 2*time.Hour+time.Minute), hour("art", "art", 2*time.Hour), hour("second", "physics", time.Hour), hour("first", "physics", 0),
	)})
	for id, want := range map[string][2]string{"old-first": {"first", "second"}, "second": {"second", ""}, "after-a-break": {"after-a-break", ""}} {
		var got struct {
			ID     string
			Sequel struct{ ID string }
		}
		answer := get(t.Context(), site, "http://localhost/replay/"+id+"/status").Body
		if err := json.Unmarshal(answer.Bytes(), &got); err != nil || [2]string{got.ID, got.Sequel.ID} != want {
			t.Errorf("%s: got %s", id, answer)
		}
	}
}
