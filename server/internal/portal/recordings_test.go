package portal

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"charms/server/internal/store"
)

func TestRecordingsAreShownAndForbidden(t *testing.T) {
	s := newSite(t)
	s.asAdmin("GET /recordings", nil).expect(t, http.StatusOK, "No recordings yet", "Everything may be kept")
	s.asAdmin("POST /schedule", eventForm("Optics", "a/b")).expect(t, http.StatusSeeOther)
	dish, _ := s.join("dish")
	room, _ := s.join("<room>")
	start := time.Now().Add(-2 * time.Hour)
	check(s.store.SaveRecordings(t.Context(), store.RecordingChanges{
		Recordings: []store.Recording{{ID: "event-1-0a", Stream: "a/b", Event: 1, Title: "<Optics>", Start: start, End: start.Add(3723 * time.Second), Ended: true}},
		Holdings:   []store.Holding{{Recording: "event-1-0a", Node: dish, Whole: true, Seconds: 3723}, {Recording: "event-1-0a", Node: room, Seconds: 61}},
	}))
	s.asAdmin("GET /recordings", nil).expect(t, http.StatusOK, "&lt;Optics&gt;", "1:02:03", `href="/recordings/event-1-0a"`)
	s.asAdmin("GET /recordings/event-1-0a", nil).expect(t, http.StatusOK, "Whole at 1 node", "&lt;room&gt;", "0:01:01", "/keeping/forbid?stream=a%2Fb")
	s.asAdmin("GET /recordings/other", nil).expect(t, http.StatusNotFound)
	s.asAdmin("GET /keeping/forbid", nil).expect(t, http.StatusBadRequest)

	for _, what := range []string{"?event=1", "?stream=a%2Fb"} {
		s.asAdmin("GET /keeping/forbid"+what, nil).expect(t, http.StatusOK, "cannot be undone")
		if len(must(s.store.Prohibitions(t.Context()))) > 0 {
			t.Error("the question alone forbade it")
		}
		s.asAdmin("POST /keeping/forbid"+what, nil).expect(t, http.StatusSeeOther)
		s.asAdmin("GET /recordings", nil).expect(t, http.StatusOK, `action="/keeping/allow`+what+`"`)
		s.asAdmin("POST /keeping/allow"+what, nil).expect(t, http.StatusSeeOther)
		if strings.Contains(s.asAdmin("GET /recordings", nil).body, "/keeping/allow") {
			t.Errorf("%s is still forbidden", what)
		}
	}
}
