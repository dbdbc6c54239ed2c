package rtsp

import (
	"context"
	"net"
	"os/exec"
	"strings"
	"testing"

	"charms/internal/testenv"
	"charms/peer/internal/play/playtest"
)

// serve returns the address of a server that ends with the test, leaving no reader open.
func serve(t *testing.T, library *playtest.Library) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	done := make(chan error)
	go func() { done <- Serve(t.Context(), listener, library, quiet) }()
	t.Cleanup(func() {
		if err := <-done; err != nil || library.Readers() != 0 {
			t.Errorf("Serve returned %v with %d readers open", err, library.Readers())
		}
	})
	return listener.Addr().String()
}

// broadcast loops a recording of two seconds, so that every player sees the encoder restart.
func broadcast(t *testing.T, r playtest.Recording) (url string, library *playtest.Library) {
	t.Helper()
	library = playtest.NewLibrary()
	r.Loop(t, library.Publish("maths 1/2", r.Media))
	return "rtsp://" + serve(t, library) + "/maths%201%2F2", library
}

func TestPlayersDecodeAcrossRestarts(t *testing.T) {
	const options = playtest.H264 + " " + playtest.AAC
	elementary, _ := broadcast(t, playtest.EncodeRTP(t, options, ""))
	for _, transport := range []string{"udp", "tcp"} {
		t.Run("ffmpeg "+transport, func(t *testing.T) {
			t.Parallel()
			r := playtest.EncodeRTP(t, options, "")
			url, library := broadcast(t, r)
			// It ends by time, not by pictures: over UDP, a busy ffmpeg reads all the video that waits before any sound.
			playtest.Decode(t, "-rtsp_transport", transport, "-i", url, "-t", "3").Want(t, r.File, 60, 60)
			ctx, cancel := context.WithTimeout(t.Context(), playtest.Patience)
			defer cancel()
			if library.WaitReaders(ctx, 0) != nil {
				t.Error("the stream is still held after the player has left")
			}
		})
		// Each track has a player of its own, since the first branch to end may stop the other.
		for _, track := range []struct {
			name, decode string
			want         int
		}{
			{"pictures", "rtph264depay ! avdec_h264 ! identity eos-after=71", 52},
			{"sound", "rtpmp4gdepay ! avdec_aac ! identity eos-after=111", 100},
		} {
			t.Run("GStreamer "+transport+" "+track.name, func(t *testing.T) {
				t.Parallel()
				ctx, cancel := context.WithTimeout(t.Context(), playtest.Patience)
				defer cancel()
				pipeline := "-v rtspsrc latency=200 protocols=" + transport + " location=" + elementary + " ! " + track.decode + " ! fakesink silent=false name=sink"
				// Its exit status tells nothing: on its way out, it may cancel its own PAUSE and call that an error.
				out, err := exec.CommandContext(ctx, testenv.GStreamer(t, "rtspsrc", "rtph264depay", "avdec_h264", "rtpmp4gdepay", "avdec_aac"), strings.Fields(pipeline)...).Output()
				if got := strings.Count(string(out), "sink: last-message = chain"); got < track.want {
					t.Errorf("decoded %d frames, want %d (%v)", got, track.want, err)
				}
			})
		}
	}
	t.Run("ffmpeg TS", func(t *testing.T) {
		t.Parallel()
		r := playtest.EncodeTS(t, options, 1000)
		url, _ := broadcast(t, r)
		d := playtest.Decode(t, "-analyzeduration", "500000", "-rtsp_transport", "tcp", "-i", url, "-frames:v", "20")
		d.Want(t, r.File, 20, 10)
	})
}
