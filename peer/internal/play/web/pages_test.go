package web

import (
	"encoding/json"
	"io/fs"
	"net/http"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"charms/internal/player"
	"charms/peer/internal/play/playtest"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// movedClock is a timetable whose server's clock differs from this machine's.
type movedClock struct {
	playtest.Timetable
	by atomic.Int64
}

func (c *movedClock) Now() time.Time { return time.Now().Add(time.Duration(c.by.Load())) }

func TestThePagesUseOnlyKeysThatExist(t *testing.T) {
	names, _ := fs.Glob(files, "*/*")
	for _, name := range names {
		text, _ := files.ReadFile(name)
		for _, match := range regexp.MustCompile(`(?:say\(|Say )"([^"]+)"`).FindAllSubmatch(text, -1) {
			if _, ok := player.WordsFor("").Texts[string(match[1])]; !ok {
				t.Errorf("%s uses %s", name, match[1])
			}
		}
	}
}

func TestPagesSayWhatATeacherNeeds(t *testing.T) {
	library, now := playtest.NewLibrary(), time.Now()
	library.Publish("physics", protocol.Media{Title: "No Name"})
	library.Publish("maths", protocol.Media{Title: "No Name"})
	site := Handler(Config{
		Library:   library,
		Timetable: playtest.Timetable{{Stream: "physics", Title: "<i>الضوء", Start: now.Add(-time.Minute), End: now.Add(time.Hour)}},
		Archive: &playtest.Archive{
			Entry: stream.Recording{ID: "a", Stream: "history", Title: "<b>Rome"}, Content: playtest.Clip(time.Second, 1),
			Others: []stream.Recording{
				{ID: "b", Stream: "art", Length: time.Hour, Held: []stream.Span{{To: 15 * time.Minute}}, Fetching: true, Sources: 2},
				{ID: "c", Stream: "physics", Length: time.Hour, Live: true},
				{ID: "d", Stream: "off-air", Length: time.Hour, Held: []stream.Span{{To: time.Hour}}, Live: true},
			},
		},
	})
	for _, c := range []struct {
		path, language, want, not string
	}{
		{"/", "", "<h3><bdi>&lt;i&gt;الضوء</bdi>", "No Name"},
		{"/", "", "Fetching: \u206825\u2069% is here", "<b>"},
		{"/", "", `data-fetch="/recordings/c/fetch"`, "/recordings/b/fetch"},
		{"/", "it-CH,en;q=0.5", `lang="it"`, "<h1>On air"},
		{"/watch/physics", "", `<bdi id="title">&lt;i&gt;الضوء`, `id="meant"`},
		{"/watch/Phisics", "", `href="/watch/physics"`, "No Name"},
		{"/watch/histroy", "", `href="/watch/history"`, "No Name"},
		{"/watch/chemistry", "", "chemistry", `id="meant"`},
		{"/replay/a", "", "&lt;b&gt;Rome", "<b>"},
		{"/replay/c", "", "/watch/physics#start", "<video"},
		{"/replay/d", "", "<video", "#start"},
		{"/", "", "/recordings/d/file", "/recordings/c/file"},
		{"/replay/z", "fr", "pas disponible", "<video"},
		{"/replay/a/feed?from=NaN", "", "?from=SECONDS", "<"},
		{"/streams/physics/status", "es", "La conexión funciona bien.", "phase"},
	} {
		page := get(t.Context(), site, "http://localhost"+c.path, "Accept-Language", c.language).Body.String()
		if !strings.Contains(page, c.want) || strings.Contains(page, c.not) {
			t.Errorf("%s should have %q and not %q:\n%s", c.path, c.want, c.not, page)
		}
	}
}

func TestAnEndedLectureOffersItsOwnRecording(t *testing.T) {
	library, end := playtest.NewLibrary(), time.Now().Add(-time.Minute)
	library.SetStatus(stream.Status{Health: protocol.Silent, Ended: true})
	site := Handler(Config{
		Library: library, Timetable: playtest.Timetable{{Stream: "physics", Start: end.Add(-time.Hour), End: end}},
		Archive: &playtest.Archive{
			Entry: stream.Recording{ID: "after", Stream: "physics", Start: end, Live: true}, Content: playtest.Clip(time.Second, 1),
			Others: []stream.Recording{{ID: "own", Stream: "physics", Start: end.Add(-time.Hour), Length: time.Hour}},
		},
	})
	for _, path := range []string{"/streams/physics/status", "/screen.json"} {
		if answer := get(t.Context(), site, "http://localhost"+path).Body.String(); !strings.Contains(answer, `"/replay/own"`) {
			t.Errorf("%s: %s", path, answer)
		}
	}
}

func TestSilenceIsAFaultOnlyWhereSomethingShouldCome(t *testing.T) {
	at := func(from, to int) stream.Event {
		return stream.Event{Stream: "lecture", Start: time.Now().Add(time.Duration(from) * time.Minute), End: time.Now().Add(time.Duration(to) * time.Minute)}
	}
	recorded := func(live bool) []stream.Recording {
		return []stream.Recording{{ID: "a", Stream: "lecture", Start: time.Now().Add(-time.Hour), Length: 59 * time.Minute, Live: live}}
	}
	for name, c := range map[string]struct {
		events               playtest.Timetable
		onAir, cutOff, ended bool
		main                 string
		recordings           []stream.Recording
		want                 phase
	}{
		"nothing planned":        {want: phaseOffAir},
		"over":                   {events: playtest.Timetable{at(-60, -1), at(600, 660)}, want: phaseEnded},
		"the next is near":       {events: playtest.Timetable{at(-60, -1), at(10, 60)}, want: phaseBefore},
		"running":                {events: playtest.Timetable{at(-30, 30)}},
		"overrunning, elsewhere": {events: playtest.Timetable{at(-60, -1)}, onAir: true},
		"ended by an admin":      {events: playtest.Timetable{at(-30, 30)}, ended: true, want: phaseEnded},
		"the server is away":     {events: playtest.Timetable{at(-60, -1)}, cutOff: true},
		"the source has stopped": {onAir: true, main: "dish", recordings: recorded(false), want: phaseEnded},
		"a fade":                 {onAir: true, main: "dish", recordings: recorded(true)},
		"no relayer":             {onAir: true, recordings: recorded(false)},
		"stopped in an event":    {events: playtest.Timetable{at(-30, 30)}, onAir: true, main: "dish", recordings: recorded(false)},
	} {
		library := playtest.NewLibrary()
		library.SetStatus(stream.Status{Health: protocol.Silent, CutOff: c.cutOff, Ended: c.ended, Main: c.main, Rate: 1e6})
		if c.onAir {
			library.Publish("lecture", protocol.Media{})
		}
		var got status
		w := get(t.Context(), Handler(Config{Library: library, Timetable: c.events, Archive: listing(c.recordings...)}), "http://localhost/streams/lecture/status")
		if err := json.Unmarshal(w.Body.Bytes(), &got); err != nil || w.Code != http.StatusOK || got.Phase != c.want {
			t.Errorf("%s: got %s, want %q", name, w.Body, c.want)
		}
	}
}

func TestALongTimetableIsFolded(t *testing.T) {
	var events playtest.Timetable
	for i := range 3 * maxEvents {
		start := time.Now().Add(time.Duration(i-10) * 10 * time.Minute)
		events = append(events, stream.Event{Stream: "physics", Start: start, End: start.Add(5 * time.Minute)})
	}
	page := get(t.Context(), Handler(Config{Library: playtest.NewLibrary(), Timetable: events}), "http://localhost/").Body.String()
	shown, folded, _ := strings.Cut(page, "<details")
	if a, b := strings.Count(shown, "<li "), strings.Count(folded, "<li "); a != unfolded || b != maxEvents-unfolded || strings.Count(page, "card past") != 1 {
		t.Errorf("%d lectures are shown and %d folded away:\n%s", a, b, page)
	}
}
