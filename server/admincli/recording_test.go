package admincli

import (
	"testing"
	"time"

	"charms/server/internal/store"
)

func TestRecordings(t *testing.T) {
	s := shell{t, t.TempDir()}
	st := s.start()
	s.says("No node holds", "recording", "list")
	s.join(st, s.says("charms://", "invite", "--role", "host"), "room")
	start := time.Now().Add(-time.Hour)
	err := st.SaveRecordings(t.Context(), store.RecordingChanges{
		Recordings: []store.Recording{{ID: "a-1", Stream: "physics", Title: "Optics", Start: start, End: start.Add(90 * time.Second), Ended: true}},
		Holdings:   []store.Holding{{Recording: "a-1", Node: 1, Whole: true, Seconds: 90}},
	})
	if err != nil {
		t.Fatal(err)
	}
	s.says("1m30s ended 1 0 Optics", "recording", "list")
	s.says("room whole 1m30s", "recording", "show", "a-1")
	s.says(`"name": "room", "whole": true`, "recording", "show", "a-1", "--json")
	s.fails("recording list", "recording", "show", "a-2")

	s.says("may not be kept", "recording", "forbid", "--stream", "physics")
	s.says("physics all", "recording", "forbidden")
	s.fails("no event 7", "recording", "forbid", "--event", "7")
	s.fails("either a stream or an event", "recording", "forbid")
	s.says("may be kept", "recording", "allow", "--stream", "physics")
	s.says("Everything may be kept", "recording", "forbidden")
}
