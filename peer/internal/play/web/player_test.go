package web

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"charms/internal/testenv/browser"
	"charms/peer/internal/play/playtest"
	"charms/peer/internal/stream"
	"charms/protocol"
)

var drivers = map[string]func(testing.TB) browser.Tab{
	"Chromium": func(tb testing.TB) browser.Tab { return browser.ChromiumTab{Context: browser.Start(tb)} },
	"Firefox":  func(tb testing.TB) browser.Tab { return browser.Firefox(tb) },
}

// viewer is somebody in front of a page. Its scripts know the video as v, and elements by $.
type viewer struct {
	testing.TB
	browser.Tab
}

func (v viewer) open(url string) {
	v.Helper()
	if err := v.Open(url); err != nil {
		v.Fatal(err)
	}
	v.run(`window.$ = (id) => document.getElementById(id), window.v = document.querySelector("video"), window.loads = window.errors = 0,
		v?.addEventListener("loadstart", () => loads++), v?.addEventListener("error", () => errors++),
		window.press = (key) => document.body.dispatchEvent(new KeyboardEvent("keydown", {key, bubbles: true})),
		window.set = (id, value) => { $(id).value = value; $(id).dispatchEvent(new Event("input")); $(id).dispatchEvent(new Event("change")); },
		window.place = () => $("position").valueAsNumber`)
}

// run returns the value of an expression, if that is a number.
func (v viewer) run(expression string) (number float64) {
	v.Helper()
	value, err := v.Evaluate("(" + expression + ") ?? 0")
	if err != nil {
		v.Fatal(err)
	}
	_ = json.Unmarshal(value, &number)
	return number
}

func (v viewer) until(condition string) {
	v.Helper()
	page, err := v.Evaluate(fmt.Sprintf(`new Promise((done) => {
		const timer = setInterval(() => (%s) && done(clearInterval(timer) ?? ""), 20);
		setTimeout(() => done([document.body.innerText, v?.error?.message, v?.currentTime, v?.readyState, v?.paused, loads, errors].join(" | ")), %d);
	})`, condition, playtest.Patience.Milliseconds()/4))
	if err != nil || string(page) != `""` {
		v.Fatalf("never saw %s on\n%s %v", condition, page, err)
	}
}

// plays waits until the position has moved, with pictures.
func (v viewer) plays(seconds float64) {
	v.Helper()
	v.until("v.readyState > 2 && !v.paused && !v.seeking")
	v.until(fmt.Sprintf("v.currentTime > %f && %s > %f", v.run("v.currentTime")+seconds, decoded, v.run(decoded)))
}

func TestThePlayer(t *testing.T) {
	for name, start := range drivers {
		t.Run(name, func(t *testing.T) {
			if testing.Short() && name == "Firefox" {
				t.Skip("one browser is enough to look for races")
			}
			t.Parallel()
			tab := start(t)
			if testing.Short() {
				goesBackAndReturnsToLive(viewer{t, tab})
				return
			}
			for name, test := range map[string]func(viewer){
				"goes back and returns to live": goesBackAndReturnsToLive,
				"keeps its place":               keepsItsPlace,
				"plays a recording":             playsARecording,
				"keeps a thinned stream going":  keepsAThinnedStreamGoing,
				"plays a broadcast's tracks":    playsABroadcastsTracks,
				"lets go only of whole groups":  letsGoOnlyOfWholeGroups,
				"runs a screen":                 runsAScreen,
			} {
				t.Run(name, func(t *testing.T) { test(viewer{t, tab}) })
			}
		})
	}
}

func goesBackAndReturnsToLive(v viewer) {
	const missed = 100 * time.Second
	whole, library := playtest.Clip(missed+2*time.Minute, 1), playtest.NewLibrary()
	archive := &playtest.Archive{Entry: stream.Recording{ID: "a", Stream: "lecture", Live: true, Start: time.Now().Add(-missed)}, Content: whole}
	whole.From(missed).Loop(v, library.Publish("lecture", whole.Media))
	v.open(serveWith(v, library, Config{Archive: archive}) + "/watch/lecture")
	v.plays(0.3)
	v.until(`place() > 100 && $("live").textContent === "Live" && $("speed").hidden`)

	paused := v.run(`press(" "), v.currentTime`)
	v.until(fmt.Sprintf(`v.paused && v.buffered.end(0) > %f && $("live").textContent === "Back to live" && $("curtain").hidden`, paused+2.5))
	v.until(fmt.Sprintf(`Math.abs(v.currentTime - %f) < 0.3`, paused))
	v.run(`press("k"), press(">"), press(">"), press(">")`)
	v.until(`v.playbackRate === 2`)
	v.until(`$("live").textContent === "Live" && v.playbackRate < 1.3`)

	v.run(`set("position", 30.5)`)
	v.until(`v.readyState > 2 && place() > 30.5 && place() < 40 && v.currentTime > 0.5 && v.currentTime < 10`)
	v.plays(0.3)
	v.until(`v.buffered.end(0) > 25 && v.buffered.end(0) < 50`)
	v.run(`press("ArrowLeft")`)
	v.until(`place() < 30`)
	v.plays(0.3)
	v.run(`$("live").click()`)
	v.until(`place() > 100`)
	v.plays(0.3)
	v.run(`press("-"), press("-")`)
	v.until(`Math.abs(v.volume - 0.8) < 0.01 && !v.muted && errors === 0`)
}

// changingArchive is some recordings that a test can replace, the newest first.
type changingArchive struct {
	stream.Archive
	all atomic.Pointer[[]*playtest.Archive]
	// grown is added to each length.
	grown atomic.Int64
}

func (c *changingArchive) set(all ...*playtest.Archive) { c.all.Store(&all) }

func (c *changingArchive) Recordings() (list []stream.Recording) {
	for _, a := range *c.all.Load() {
		r := a.Recordings()[0]
		r.Length += time.Duration(c.grown.Load())
		list = append(list, r)
	}
	return list
}

func (c *changingArchive) Replay(ctx context.Context, id protocol.RecordingID, at time.Duration) (stream.Reader, error) {
	all := *c.all.Load()
	if i := slices.IndexFunc(all, func(a *playtest.Archive) bool { return a.Entry.ID == id }); i >= 0 {
		return all[i].Replay(ctx, id, at)
	}
	return nil, stream.ErrNoRecording
}

// The link is cut during a pause, then the recording ends and another goes on, and at last an admin has that deleted.
func keepsItsPlace(v viewer) {
	const before = 200 * time.Second
	whole, library, start := playtest.Clip(before+2*time.Minute, 1), playtest.NewLibrary(), time.Now().Add(-before)
	part := func(id protocol.RecordingID, from time.Duration, content playtest.Recording, live bool) *playtest.Archive {
		return &playtest.Archive{Entry: stream.Recording{ID: id, Stream: "lecture", Live: live, Start: start.Add(from)}, Content: content}
	}
	archive := &changingArchive{}
	archive.set(part("a", 0, whole, true))
	cut := whole.From(before).Loop(v, library.Publish("lecture", whole.Media))
	v.open(serveWith(v, library, Config{Archive: archive}) + "/watch/lecture")
	v.plays(0.3)
	v.until(`place() > 200`)
	paused := v.run(`press("k"), place()`)
	cut()
	archive.grown.Store(int64(40 * time.Second))
	v.until(fmt.Sprintf(`$("position").max > %f + 39 && Math.abs(place() - %[1]f) < 0.5`, paused))

	archive.grown.Store(0)
	v.run(`set("position", 10), press("k")`)
	archive.set(part("b", time.Minute, whole.From(time.Minute), true), part("a", 0, playtest.Clip(time.Minute, 1), false))
	v.until(`$("position").max < 61`)
	v.run(`set("position", 59)`)
	v.until(`$("position").max > 139 && place() < 10`)
	v.plays(0.3)

	archive.set()
	v.run(`set("position", 100)`)
	v.until(`$("curtain").textContent.includes("no such recording") && errors === 0`)
}

func playsARecording(v viewer) {
	content := playtest.Clip(3*time.Second, 1).Then(time.Minute, playtest.Clip(40*time.Second, 2))
	archive := &playtest.Archive{Entry: stream.Recording{ID: "a", Stream: "lecture", Title: "Optics", Start: playtest.Epoch}, Content: content}
	v.open(serveWith(v, playtest.NewLibrary(), Config{Archive: archive}) + "/replay/a")
	v.until(`$("time").textContent.endsWith("/ 1:42") && $("live").hidden`)
	v.run(`set("speed", 2)`)
	v.until(`place() > 64 && place() < 80`) // past the minute in which nothing was sent
	v.run(`set("position", 101)`)
	v.until(`$("curtain").textContent.includes("end of the recording")`)
	v.run(`$("play").click()`)
	v.until(`place() > 0.3 && place() < 64 && errors === 0`)
}

func keepsAThinnedStreamGoing(v viewer) {
	library := playtest.NewLibrary()
	r := playtest.Clip(2*time.Minute, 1).Thinned(func(at time.Duration, place int) bool { return place > 4 || at/(2*time.Second)%4 != 0 })
	r.Loop(v, library.Publish("lecture", r.Media))
	v.open(serve(v, library) + "/watch/lecture")
	v.plays(0.1)
	v.run("loads = 0")
	v.plays(4)
	v.until(`loads === 0 && errors === 0 && v.videoWidth > 0`)
}

// The pixels are not square, and of two languages one is MPEG audio.
func playsABroadcastsTracks(v viewer) {
	library := playtest.NewLibrary()
	r := playtest.EncodeTS(v, "-map 0 -map 1 -map 1 "+playtest.H264+" -vf scale=128:96,setsar=4/3,loop=14:50 -af aloop=14:96000 "+
		"-c:a:0 aac -c:a:1 mp2 -b:a 64k -metadata:s:a:0 language=eng -metadata:s:a:1 language=ita", 1316)
	r.Loop(v, library.Publish("lecture", r.Media))
	v.open(serve(v, library) + "/watch/lecture")
	v.plays(0.3)
	v.until(`Math.abs(v.videoWidth / v.videoHeight - 16 / 9) < 0.02 && [...$("language").options].map((o) => o.text).join() === "English,Italian"`)
	v.run(`loads = 0, set("language", 1)`)
	v.until(`loads > 0`)
	v.plays(1)
	v.until(`$("language").value === "1" && $("notice").hidden && errors === 0 && (v.webkitAudioDecodedByteCount > 0 || v.mozHasAudio)`)
}

// Keyframes are a minute apart. A browser removes pictures up to the next one, wherever it is told to stop.
func letsGoOnlyOfWholeGroups(v viewer) {
	const burst = 182 * time.Second
	library := playtest.NewLibrary()
	r := playtest.EncodeTS(v, "-c:v libx264 -preset ultrafast -g 300 -sc_threshold 0 -an -vf fps=5,scale=64:36,loop=130:10", 1316)
	s := library.Publish("lecture", r.Media)
	v.open(serve(v, library) + "/watch/lecture")
	if err := library.WaitReaders(v.Context(), 1); err != nil {
		v.Fatal(err)
	}
	s.Write(r.Without(func(_ stream.Lane, at time.Duration) bool { return at >= burst }).Packets...)
	r.From(burst).Loop(v, s)
	v.until(`v.currentTime > 181 && v.buffered.length === 1 && Math.abs(v.buffered.start(0) - 60) < 1`)
	v.plays(0.5)
	v.until(`errors === 0`)
}

func runsAScreen(v viewer) {
	library, r, start := playtest.NewLibrary(), playtest.Clip(time.Minute, 1), time.Now().Add(time.Hour)
	r.Loop(v, library.Publish("lecture", r.Media))
	clock := &movedClock{Timetable: playtest.Timetable{
		{Stream: "other", Title: "Next door", Start: start.Add(-time.Hour), End: start},
		{Stream: "lecture", Title: "Optics", Start: start, End: start.Add(time.Hour), Booked: true},
		{Stream: "lecture", Title: "Waves", Start: start.Add(time.Hour), End: start.Add(2 * time.Hour), Booked: true},
	}}
	v.open(serveWith(v, library, Config{Timetable: clock}) + "/screen")
	v.until(`$("title").textContent === "Optics" && $("countdown").textContent.startsWith("59:") && $("lecture").hidden`)
	clock.by.Store(int64(time.Hour))
	v.plays(0.3)
	library.SetStatus(stream.Status{Health: protocol.Narrow, Words: "The link is narrow."})
	v.until(`$("lobby").hidden && $("note").checkVisibility() && $("note").textContent === "The link is narrow."`)
	v.run(`press("k")`)
	v.until(`v.paused`)
	clock.by.Store(int64(2 * time.Hour)) // the next lecture is on the same stream
	v.until(`!v.paused && $("live").textContent === "Live"`)
	v.run(`press("k"), press("k")`) // the class is behind, on a stream that goes on
	clock.by.Store(int64(3*time.Hour + time.Minute))
	v.until(`$("lecture").hidden && $("last").textContent.includes("has ended") && $("title").textContent === "No lecture is planned"`)
	if err := library.WaitReaders(v.Context(), 0); err != nil {
		v.Fatal(err)
	}
}
