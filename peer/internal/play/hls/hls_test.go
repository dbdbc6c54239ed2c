package hls

import (
	"cmp"
	"errors"
	"regexp"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"charms/peer/internal/play/fragments"
	"charms/peer/internal/play/frames"
	"charms/peer/internal/play/playtest"
	"charms/peer/internal/stream"
	"charms/protocol"
)

func TestPlaylistSlidesMarksARestartAndLetsGo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, library := playtest.Clip(12500*time.Millisecond, 1), playtest.NewLibrary()
		service := New(library)
		defer service.Close()
		playlist := func() string {
			text, err := service.Playlist(t.Context(), "lecture")
			if err != nil {
				t.Fatal(err)
			}
			for _, file := range regexp.MustCompile(`hls/([\w.]+)`).FindAllSubmatch(text, -1) {
				if len(service.File("lecture", string(file[1]))) == 0 {
					t.Errorf("%s is missing", file[0])
				}
			}
			return string(text)
		}
		go r.Play(t.Context(), library.Publish("lecture", r.Media))
		if text := playlist(); strings.Count(text, "#EXTINF:1.000,") != 4 {
			t.Errorf("the first playlist is\n%s", text)
		}
		time.Sleep(9 * time.Second)
		s := library.Publish("lecture", r.Media)
		time.Sleep(time.Second)
		playtest.Clip(2500*time.Millisecond, 2).Play(t.Context(), s)
		text := playlist()
		if strings.Count(text, "#EXTINF") < 6 || strings.Count(text, "DISCONTINUITY\n#EXT-X-MAP") != 1 || library.Readers() != 1 {
			t.Errorf("with %d readers, the playlist after a restart is\n%s", library.Readers(), text)
		}
		time.Sleep(idleTimeout + time.Second)
		if library.Readers() != 0 || service.job("lecture", false) != nil {
			t.Error("the stream is still held without a viewer")
		}
	})
}

// listing is what a playlist says of its segments.
type listing struct {
	names     []string
	durations []time.Duration
	total     time.Duration
}

func parse(t *testing.T, text []byte) listing {
	t.Helper()
	var l listing
	for _, match := range regexp.MustCompile(`#EXTINF:([\d.]+),\nhls/(.*)`).FindAllStringSubmatch(string(text), -1) {
		duration, _ := time.ParseDuration(match[1] + "s")
		l.names, l.durations, l.total = append(l.names, match[2]), append(l.durations, duration), l.total+duration
	}
	if !strings.Contains(string(text), "TARGETDURATION:2\n") || len(l.names) < 3 || slices.Max(l.durations).Round(time.Second) > target {
		t.Fatalf("the playlist is\n%s", text)
	}
	return l
}

func TestSegmentsKeepToTheTargetAndOutlastTheirListing(t *testing.T) {
	const step = 40 * time.Millisecond
	for _, group := range []int{12, 25, 50, 63, 100, 1500} {
		w := newWindow()
		w.Begin(fragments.Period{Init: []byte{1}})
		keptUntil, first := map[string]time.Duration{}, ""
		for i := range 1000 {
			now := time.Duration(i) * step
			w.Add(fragments.Fragment{Data: []byte{1}, Duration: step, Key: i%group == 0})
			for name, until := range keptUntil {
				if now < until-target && w.file(name) == nil {
					t.Fatalf("groups of %d: %s is gone %v early", group, name, until-now)
				}
			}
			if len(w.segments) < minListed {
				continue
			}
			text, _ := w.playlist()
			l := parse(t, text)
			if first = cmp.Or(first, l.names[0]); l.names[0] != first && l.total < 3*target {
				t.Fatalf("groups of %d: the playlist has slid, and is only\n%s", group, text)
			}
			keptUntil[l.names[0]] = now + l.durations[0] + l.total
		}
		if kept := length(w.segments); kept > 10*target {
			t.Errorf("groups of %d: %v are kept", group, kept)
		}
	}
}

func TestThePlaylistGoesOnThroughAFadeAndThinning(t *testing.T) {
	clip := playtest.Clip(30*time.Second, 1)
	between := func(at time.Duration, seconds int) bool {
		return at > 8*time.Second && at < time.Duration(8+seconds)*time.Second
	}
	for name, r := range map[string]playtest.Recording{
		"fade":     clip.Without(func(_ stream.Lane, at time.Duration) bool { return between(at, 4) }),
		"no video": clip.Thinned(func(at time.Duration, _ int) bool { return between(at, 15) }),
	} {
		synctest.Test(t, func(t *testing.T) {
			library := playtest.NewLibrary()
			service := New(library)
			defer service.Close()
			go r.Play(t.Context(), library.Publish("lecture", r.Media))
			newest, changed := "", time.Now()
			for start := time.Now(); time.Since(start) < 29*time.Second; time.Sleep(100 * time.Millisecond) {
				text, _ := service.Playlist(t.Context(), "lecture")
				if l := parse(t, text); l.names[len(l.names)-1] != newest {
					newest, changed = l.names[len(l.names)-1], time.Now()
				}
				if time.Since(changed) > target*8/5 || strings.Contains(string(text), "DISCONTINUITY\n") {
					t.Fatalf("%s: after %v the playlist is %v old:\n%s", name, time.Since(start), time.Since(changed), text)
				}
			}
			time.Sleep(2 * time.Second)
		})
	}
}

func TestStreamsAreBounded(t *testing.T) {
	service := New(playtest.NewLibrary())
	defer service.Close()
	for i := range maxStreams {
		service.job(protocol.StreamName(rune('a'+i)), true)
	}
	if _, err := service.Playlist(t.Context(), "one more"); !errors.Is(err, ErrBusy) {
		t.Errorf("got %v", err)
	}
}

func TestACodecThatPhonesLackIsNamed(t *testing.T) {
	for codec, track := range map[frames.Codec]protocol.Track{
		"VP8":  {Kind: "video", Formats: []protocol.Format{{PayloadType: 96, Encoding: "VP8", ClockRate: 90000}}},
		"G722": {Kind: "audio", Formats: []protocol.Format{{PayloadType: 9, Encoding: "G722", ClockRate: 8000}}},
	} {
		synctest.Test(t, func(t *testing.T) {
			library := playtest.NewLibrary()
			library.Publish("lecture", protocol.Media{Tracks: []protocol.Track{track}})
			service := New(library)
			defer service.Close()
			if _, err := service.Playlist(t.Context(), "lecture"); !errors.Is(err, ErrCodec) || !strings.Contains(err.Error(), string(codec)) {
				t.Errorf("%s: got %v", codec, err)
			}
		})
	}
}
