package ingest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"charms/internal/testenv"
	"charms/internal/when"
	"charms/peer/internal/mpeg"
	"charms/peer/internal/mpeg/mpegtest"
	"charms/peer/internal/play/playtest"
	"charms/peer/internal/srtend"
)

// freeAddress is for a source or a program that cannot be asked which port it took.
func freeAddress(t *testing.T, scheme string) string {
	if scheme == "srt" {
		return testenv.FreeAddr(t, "udp").String()
	}
	return testenv.FreeAddr(t, "tcp").String()
}

// launch runs a program until the test ends.
func launch(t *testing.T, program string, args ...string) {
	t.Helper()
	var complaints bytes.Buffer
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Stderr = &complaints
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if _ = cmd.Wait(); t.Failed() {
			t.Logf("%s: %s", program, &complaints)
		}
	})
}

func TestFFmpegAsTheEncoder(t *testing.T) {
	const secret = "passphrase=hunter2hunter2"
	for name, c := range map[string]struct{ ours, theirs, codecs string }{
		"RTMP":          {"rtmp://%s/live/hunter2", "-f flv rtmp://%s/live/hunter2", playtest.H264 + " " + playtest.AAC},
		"RTMP with MP3": {"rtmp://%s/live/hunter2", "-f flv rtmp://%s/live/hunter2", playtest.H264 + " -c:a libmp3lame -ar 44100"},
		"SRT caller":    {"srt://%s?pbkeylen=32&" + secret, "-f mpegts srt://%s?mode=listener&" + secret, playtest.H264 + " " + playtest.AAC},
		"SRT listener":  {"srt://%s?mode=listener&streamid=hunter2&" + secret, "-f mpegts srt://%s?streamid=hunter2&" + secret, playtest.H264 + " " + playtest.AAC},
		"HTTP":          {"http://%s/hunter2", "-f mpegts -listen 1 http://%s/hunter2", playtest.H264 + " " + playtest.AAC},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			clip := filepath.Join(t.TempDir(), "clip.mkv")
			encoding := strings.Fields("-v error -f lavfi -i testsrc2=160x96:25:d=1 -f lavfi -i sine=440:r=48000:d=1 -threads 1 " + c.codecs)
			scheme, _, _ := strings.Cut(c.ours, ":")
			r, address := newRecorder(t), freeAddress(t, scheme)
			sending := slices.Concat(strings.Fields("-nostdin -v error -re -stream_loop -1 -i"), []string{clip, "-c", "copy"},
				strings.Fields(strings.Replace(c.theirs, "%s", address, 1)))
			program := testenv.FFmpeg(t, slices.Concat(encoding, sending)...)
			playtest.Run(t, program, append(encoding, clip)...)
			r.run(Config{Location: strings.Replace(c.ours, "%s", address, 1), Stream: "hall"})
			r.until("the source to start", func() bool { return r.log.Len() > 0 })
			launch(t, program, sending...)

			// A joiner starts at a later keyframe, so that must bring all that a decoder needs.
			got := r.await("hall", func(s recording) bool { return s.keys() >= 3 })
			var keys []int
			for i, p := range got.packets {
				if p.Key {
					keys = append(keys, i)
				}
			}
			tables := mpegtest.Without(recording{packets: got.packets[:keys[1]]}.data(), 0x100, 0x101)
			playtest.DecodeBytes(t, append(tables, recording{packets: got.packets[keys[1]:keys[2]]}.data()...)).Want(t, clip, 25, 20)
			r.wantNoSecret()
		})
	}
}

func TestSRTLiveTransmitAsTheEncoder(t *testing.T) {
	for name, c := range map[string]struct {
		ours, theirs string
		inRTP        bool
	}{
		"it calls":             {"srt://%s?mode=listener&passphrase=hunter2hunter2", "srt://%s?passphrase=hunter2hunter2", false},
		"it listens, with RTP": {"srt://%s?latency=300", "srt://%s?mode=listener&adapter=127.0.0.1", true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			program, r := testenv.Program(t, "srt-live-transmit"), newRecorder(t)
			address, input := freeAddress(t, "srt"), testenv.FreeAddr(t, "udp")
			r.run(Config{Location: fmt.Sprintf(c.ours, address), Stream: "hall"})
			launch(t, program, "-q", "-chunk:1456", "udp://"+input.String(), fmt.Sprintf(c.theirs, address))
			conn, err := net.DialUDP("udp4", nil, net.UDPAddrFromAddrPort(input))
			if err != nil {
				t.Fatal(err)
			}
			defer conn.Close()
			ts := mpegtest.Lecture(1, 7*30)
			defer background(t.Context(), func(ctx context.Context) {
				for i := 0; when.Sleep(ctx, 10*time.Millisecond) == nil; i++ {
					datagram := ts[i%30*7*mpeg.PacketSize:][:7*mpeg.PacketSize]
					if c.inRTP {
						datagram = rtpPacket(33, i, datagram...)
					}
					_, _ = conn.Write(datagram) // the program may not be listening yet
				}
			})()
			r.await("hall", holds(ts))
			r.wantNoSecret()
		})
	}
}

func TestSRTListenerTakesOneCallerWithThePassphrase(t *testing.T) {
	t.Parallel()
	const right = "streamid=#!::r=hunter2&passphrase=hunter2hunter2"
	r, address := newRecorder(t), "srt://"+freeAddress(t, "srt")+"?"
	r.run(Config{Location: address + "mode=listener&" + right, Stream: "hall"})
	r.awaitLog("waiting for an encoder")
	stray, err := net.Dial("udp4", address[len("srt://"):len(address)-1])
	if err != nil {
		t.Fatal(err)
	}
	defer stray.Close()
	cutShort := make([]byte, 16+48+1) // a concluding handshake, with one byte of an extension
	cutShort[0], cutShort[19], cutShort[23] = 0x80, 5, 1
	copy(cutShort[36:], "\xff\xff\xff\xff")
	_, _ = stray.Write(cutShort)
	// call keeps sending a stream, until it is stopped. It does not hang up, as after a crash.
	call := func(options string, ts []byte) (stop func(), err error) {
		u, _ := url.Parse(address + options)
		end, _ := srtend.Parse(u)
		conn, err := end.Dial(t.Context())
		if err != nil {
			return func() {}, err
		}
		t.Cleanup(func() { _ = conn.Close() })
		return background(t.Context(), func(ctx context.Context) {
			for when.Sleep(ctx, 20*time.Millisecond) == nil {
				_, _ = conn.Write(ts)
			}
		}), nil
	}
	for options, want := range map[string]string{
		"passphrase=hunter2hunter2":                        "its stream ID is wrong",
		"streamid=#!::r=hunter2":                           "it has no passphrase",
		"streamid=#!::r=hunter2&passphrase=hunter3hunter3": "its passphrase is wrong",
	} {
		if _, err := call(options, nil); !errors.Is(err, srtend.ErrRejected) {
			t.Errorf("%s: %v", options, err)
		}
		r.awaitLog(want)
	}
	for part := range slices.Chunk(mpegtest.Lecture(1, 60), 30*mpeg.PacketSize) {
		stop, err := call(right, part)
		for errors.Is(err, srtend.ErrRejected) && when.Sleep(t.Context(), staleAfter/4) == nil {
			stop, err = call(right, part)
		}
		if err != nil {
			t.Fatal(err)
		}
		r.await("hall", holds(part))
		stop()
	}
	r.wantNoSecret()

	second, err := Open(Config{Location: address + "mode=listener", Log: slog.New(slog.DiscardHandler)})
	if err = errors.Join(err, second.Run(t.Context(), r)); err == nil || !strings.Contains(err.Error(), "may have open") {
		t.Errorf("a second listener on the port: %v", err)
	}
}
