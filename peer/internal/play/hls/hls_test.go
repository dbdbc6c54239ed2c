package hls

import (
	"errors"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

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
