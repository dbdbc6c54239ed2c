package ingest

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"charms/internal/testenv"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// film makes an MPEG-TS file that anyone may read, with a keyframe every 0.4 s.
func film(t *testing.T, videoOptions string) string {
	t.Helper()
	dir, err := os.MkdirTemp("", "film")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	path := filepath.Join(dir, "film.ts")
	testenv.FFmpeg(t, videoOptions, "-c:a mp2")
	here(t, "ffmpeg -v error -f lavfi -i testsrc=s=96x64:d=4 -f lavfi -i sine=d=4 -pix_fmt yuv420p -g 10 "+videoOptions+
		" -c:a mp2 -b:a 64k "+path+"; chmod -R a+rX "+dir)
	return path
}

func (s *sky) ffmpeg(input, outputs string) (interrupt func()) {
	cmd := s.spawn(syscall.SysProcAttr{}, strings.Fields("ffmpeg -v error -nostdin -re -stream_loop -1 -i "+input+" "+outputs)...)
	return func() { _ = cmd.Process.Signal(os.Interrupt) }
}

// wantFilm waits for three keyframes, among many more other packets, with none missing.
func (r *recorder) wantFilm(name protocol.StreamName) recording {
	r.t.Helper()
	got := r.await(name, func(s recording) bool { return s.keys() >= 3 })
	if lost := got.count(func(p stream.Heard) bool { return p.Missing > 0 }); lost > 0 || len(got.packets) < 2*got.keys() {
		r.t.Errorf("%s: %d packets, %d keyframes, %d losses", name, len(got.packets), got.keys(), lost)
	}
	return got
}

func TestFFmpegSendsTS(t *testing.T) {
	inNamespace(t, func(s *sky, r *recorder) {
		r.run(Config{Location: "udp://@239.1.1.1:1234"})
		r.run(Config{Location: "udp://@239.1.1.2:1234"})
		r.run(Config{Location: "udp://@:2000"})
		s.ffmpeg(film(t, "-c:v libx264"), "-c copy -f mpegts -muxrate 600k -flush_packets 0 udp://239.1.1.1:1234 "+
			"-c copy -f rtp_mpegts rtp://239.1.1.2:1234 -c copy -f mpegts udp://10.99.0.2:2000?pkt_size=188")
		if bare, wrapped := r.wantFilm("239.1.1.1-1234"), r.wantFilm("239.1.1.2-1234"); !bare.media.Same(wrapped.media) {
			t.Errorf("%+v is offered bare, and %+v in RTP", bare.media, wrapped.media)
		}
		r.wantFilm("port-2000")
		got, err := Inspect(t.Context(), InspectConfig{Source: "udp://@239.1.1.1:1234", Listen: 2 * time.Second})
		if err != nil || !slices.Equal(got.Media[0].Codecs, []string{"H264", "MPA"}) || got.Media[0].Heard.Lost > 0 {
			t.Errorf("got %v\n%s", err, got)
		}
	}, "ffmpeg")
}

func TestFFmpegSendsRTP(t *testing.T) {
	inNamespace(t, func(s *sky, r *recorder) {
		r.run(Config{Location: sdpFile(t, "c=IN IP4 239.1.1.1\nm=video 5004 RTP/AVP 96\na=rtpmap:96 H265/90000"), Interface: "sat0"})
		r.awaitLog("waiting for packets")
		s.ffmpeg(film(t, "-c:v libx265 -preset ultrafast -x265-params log-level=none"), "-an -c copy -f rtp rtp://"+group)
		got := r.wantFilm("lecture")
		if params := got.media.Tracks[0].Formats[0].Params; strings.Count(params, "sprop-") != 3 || got.onLane(1) == 0 {
			t.Errorf("%d reports, and the parameters %q", got.onLane(1), params)
		}
	}, "ffmpeg")
}

func TestFFmpegAnnounces(t *testing.T) {
	inNamespace(t, func(s *sky, r *recorder) {
		r.run(Config{Location: "sap://"})
		r.awaitLog("waiting for streams")
		interrupt := s.ffmpeg(film(t, "-c:v libx264"), "-c copy -metadata title=History -f sap sap://"+group)
		if got := r.wantFilm("History-239.1.1.1-5004"); got.onLane(2) == 0 {
			t.Errorf("no sound in %+v", got.media)
		}
		interrupt()
		r.await("History-239.1.1.1-5004", withdrawn)
	}, "ffmpeg")
}

// vlc runs as nobody, since it refuses root.
func (s *sky) vlc(input, output string) {
	const nobody = 65534
	testenv.VLC(s.t, "ts", "mux_ts", "stream_out_standard", "stream_out_rtp", "duplicate", "gather", "udp")
	s.spawn(syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}},
		"cvlc", "--quiet", "--ignore-config", "--no-dbus", "--loop", "--sout-keep", input, "--sout", output)
}

func TestVLCAnnounces(t *testing.T) {
	inNamespace(t, func(s *sky, r *recorder) {
		r.run(Config{Location: "sap://"})
		r.awaitLog("waiting for streams")
		input := film(t, "-c:v libx264")
		s.vlc(input, "#std{access=udp,mux=ts,dst=239.255.1.1:1234,sap,name=Bare}")
		s.vlc(input, "#duplicate{dst=rtp{dst=239.255.1.2,port=5004,mux=ts,sap,name=Wrapped},dst=rtp{dst=239.255.1.3,port=5004,sap,name=Tracks}}")
		for _, name := range []protocol.StreamName{"Bare-239.255.1.1-1234", "Wrapped-239.255.1.2-5004"} {
			if got := r.await(name, func(s recording) bool { return s.keys() >= 2 }); !got.media.Tracks[0].Bare {
				t.Errorf("%s: got %+v", name, got.media)
			}
		}
		r.until("both of VLC's tracks", func() bool {
			for name, s := range r.streams {
				if strings.HasPrefix(string(name), "Tracks") && s.onLane(0) > 0 && s.onLane(2) > 0 && s.keys() > 0 {
					return true
				}
			}
			return false
		})
	}, "ffmpeg", "cvlc")
}

// VLC's RTSP server refuses TCP, as some encoders do.
func TestVLCServesRTSP(t *testing.T) {
	inNamespace(t, func(s *sky, r *recorder) {
		s.vlc(film(t, "-c:v libx264"), "#gather:rtp{sdp=rtsp://:8554/hall}")
		r.run(Config{Location: "rtsp://10.99.0.1:8554/hall", Stream: "hall"})
		r.await("hall", func(s recording) bool { return s.keys() >= 2 && s.onLane(0) > 0 && s.onLane(2) > 0 })
	}, "ffmpeg", "cvlc")
}
