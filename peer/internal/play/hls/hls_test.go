package hls

import (
	"errors"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"charms/peer/internal/play/fragments"
	"charms/peer/internal/play/frames"
	"charms/peer/internal/play/playtest"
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
		if text := playlist(); strings.Count(text, "#EXTINF:1.000,") != minListed {
			t.Errorf("the first playlist is\n%s", text)
		}
		time.Sleep(11 * time.Second)
		s := library.Publish("lecture", r.Media)
		time.Sleep(time.Second)
		playtest.Clip(2500*time.Millisecond, 2).Play(t.Context(), s)
		text := playlist()
		if strings.Count(text, "#EXTINF") != maxListed || strings.Count(text, "DISCONTINUITY\n#EXT-X-MAP") != 1 || library.Readers() != 1 {
			t.Errorf("with %d readers, the playlist after a restart is\n%s", library.Readers(), text)
		}
		time.Sleep(idleTimeout + time.Second)
		if library.Readers() != 0 || service.job("lecture", false) != nil {
			t.Error("the stream is still held without a viewer")
		}
	})
}

func TestWhatIsListedOutlastsTheNextSegment(t *testing.T) {
	for size, want := range map[int]struct{ listed, kept int }{500e3: {4, 6}, 1e6: {3, 4}, 7e6: {3, 4}} {
		w, data := newWindow(), make([]byte, size)
		w.Begin(fragments.Period{Init: []byte{1}})
		var listed []string
		for i := range 10 {
			w.Add(fragments.Fragment{Data: data, Duration: 2 * time.Second, Key: true})
			for _, name := range listed {
				if len(w.file(name)) != size {
					t.Fatalf("segments of %d bytes: %s is gone, though the last playlist named it", size, name)
				}
			}
			if i >= minListed {
				text, _ := w.playlist()
				listed = regexp.MustCompile(`\d+\.m4s`).FindAllString(string(text), -1)
			}
		}
		if len(listed) != want.listed || len(w.segments) != want.kept {
			t.Errorf("segments of %d bytes: %d are listed and %d kept, want %+v", size, len(listed), len(w.segments), want)
		}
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
		frames.H265: {Kind: "video", Formats: []protocol.Format{{PayloadType: 96, Encoding: "H265", ClockRate: 90000}}},
		"G722":      {Kind: "audio", Formats: []protocol.Format{{PayloadType: 9, Encoding: "G722", ClockRate: 8000}}},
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
