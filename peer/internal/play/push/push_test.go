package push

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"charms/internal/netio"
	"charms/internal/testenv"
	"charms/internal/when"
	"charms/peer/internal/play/playtest"
	"charms/peer/internal/stream"
)

// keepSending tries again and again, as the output does, until the test ends.
func keepSending(t *testing.T, address string, r playtest.Recording) {
	t.Helper()
	target, err := Open(address, netio.System(), slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	library := playtest.NewLibrary()
	r.Loop(t, library.Publish("lecture", r.Media))
	reader, _ := library.Open(t.Context(), "lecture", stream.LiveEdge)
	var sending sync.WaitGroup
	sending.Go(func() {
		for when.Sleep(t.Context(), 100*time.Millisecond) == nil {
			_ = target.Send(t.Context(), reader)
		}
	})
	t.Cleanup(sending.Wait)
}

func TestFFmpegTakesTheStream(t *testing.T) {
	const secret = "passphrase=a%26longer-secret"
	for name, c := range map[string]struct{ network, ours, theirs string }{
		"RTMP":         {"tcp", "rtmp://%s/live/key", "-listen 1 -i rtmp://%s/live/key"},
		"SRT caller":   {"udp", "srt://%s?streamid=#!::r=lecture,m=publish&latency=200", "-i srt://%s?mode=listener"},
		"SRT listener": {"udp", "srt://%s?mode=listener&" + secret, "-passphrase a&longer-secret -i srt://%s"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := playtest.EncodeRTP(t, playtest.H264+" "+playtest.AAC, "")
			address := testenv.FreeAddr(t, c.network).String()
			keepSending(t, strings.Replace(c.ours, "%s", address, 1), r)
			args := strings.Fields("-analyzeduration 1500000 " + strings.Replace(c.theirs, "%s", address, 1) + " -frames:v 60")
			playtest.Decode(t, args...).Want(t, r.File, 60, 60)
		})
	}
}

func TestSRTLiveTransmitTakesATransportStreamUnchanged(t *testing.T) {
	t.Parallel()
	program, r := testenv.Program(t, "srt-live-transmit"), playtest.EncodeTS(t, playtest.H264+" -c:a mp2", 1316)
	address := fmt.Sprintf("srt://%v?passphrase=a-long-secret", testenv.FreeAddr(t, "udp"))
	ctx, cancel := context.WithTimeout(t.Context(), playtest.Patience)
	cmd := exec.CommandContext(ctx, program, "-q", address+"&mode=listener&adapter=127.0.0.1", "file://con")
	output, err := cmd.StdoutPipe()
	if err = errors.Join(err, cmd.Start()); err != nil {
		t.Fatal(err)
	}
	defer func() { cancel(); _ = cmd.Wait() }()
	keepSending(t, address, r)
	var want, got []byte
	for _, p := range r.Packets {
		want = append(want, p.Data...)
	}
	for buffer := make([]byte, 1<<16); !bytes.Contains(got, want); {
		n, err := output.Read(buffer)
		if got = append(got, buffer[:n]...); err != nil {
			t.Fatalf("%d bytes came, without the whole stream: %v", len(got), err)
		}
	}
}

func TestSecretsStayOutOfNamesAndErrors(t *testing.T) {
	r := playtest.Clip(time.Second, 1)
	closed := testenv.FreeAddr(t, "tcp").String()
	for _, address := range []string{
		"rtmp://me:hunter2@" + closed + "/live", "rtmp://" + closed + "/live/hunter2?token=hunter2",
		"rtmp://" + closed + "/hunter2%zz", "srt://" + closed + "?hunter2", "srt://" + closed + "?passphrase=hunter2",
	} {
		library := playtest.NewLibrary()
		r.Loop(t, library.Publish("lecture", r.Media))
		reader, _ := library.Open(t.Context(), "lecture", stream.LiveEdge)
		target, err := Open(address, netio.System(), slog.New(slog.DiscardHandler))
		if err == nil {
			err = fmt.Errorf("%v: %w", target, target.Send(t.Context(), reader))
		}
		if strings.Contains(err.Error(), "hunter2") {
			t.Error(err)
		}
	}
}

func TestRTMPNamesACodecThatItCannotCarry(t *testing.T) {
	r, library := playtest.Clip(time.Second, 1), playtest.NewLibrary()
	r.Media.Tracks[0].Formats[0].Encoding = "VP8"
	r.Loop(t, library.Publish("lecture", r.Media))
	reader, _ := library.Open(t.Context(), "lecture", stream.LiveEdge)
	target, _ := Open(fmt.Sprintf("rtmp://%v/live/key", testenv.FreeAddr(t, "tcp")), netio.System(), slog.New(slog.DiscardHandler))
	if err := target.Send(t.Context(), reader); !errors.Is(err, ErrCodec) || !strings.Contains(err.Error(), "VP8") {
		t.Errorf("got %v", err)
	}
}
