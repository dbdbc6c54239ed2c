package remux

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"charms/peer/internal/play/playtest"
	"charms/peer/internal/stream"
	"charms/protocol"
)

func convert(t *testing.T, r playtest.Recording) []byte {
	t.Helper()
	c, err := New(r.Describe)
	if err != nil {
		t.Fatal(err)
	}
	var all []byte
	for _, p := range r.Packets {
		all = append(all, c.Convert(p)...)
	}
	return all
}

func TestRepackedStreamDecodesTheSameAcrossARestart(t *testing.T) {
	for _, options := range []string{
		playtest.H264 + " " + playtest.AAC,
		playtest.H264 + " -c:a mp2 -b:a 64k",
		"-c:v libx265 -preset ultrafast -x265-params log-level=none:pools=none:open-gop=0 " + playtest.Opus,
	} {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			r := playtest.EncodeRTP(t, options, "")
			playtest.DecodeBytes(t, convert(t, r.Then(time.Second, r))).Want(t, r.File, 100, 130)
		})
	}
}

func TestTransportStreamIsOnlyUnwrapped(t *testing.T) {
	ts := convert(t, playtest.Clip(time.Second, 1))[:7*188]
	wrapped := playtest.Recording{
		Media:   protocol.Media{Tracks: []protocol.Track{{Kind: "video", Formats: []protocol.Format{{PayloadType: 33}}}}},
		Packets: []stream.Packet{{Data: append([]byte{0x80, 33, 11: 0}, ts...)}, {Lane: 1, Data: ts}},
	}
	if got := convert(t, wrapped); !bytes.Equal(got, ts) {
		t.Errorf("got %d bytes that differ from the %d sent", len(got), len(ts))
	}
}

func TestOtherCodecsAreNamed(t *testing.T) {
	r := playtest.Clip(time.Second, 1)
	r.Media.Tracks[1].Formats[0].Encoding = "speex"
	if c, err := New(r.Describe); err != nil || c.Omitted != "speex" {
		t.Errorf("got %+v, %v", c, err)
	}
	r.Media.Tracks[0].Formats[0].Encoding = "VP8"
	if _, err := New(r.Describe); err == nil || !strings.Contains(err.Error(), "VP8") {
		t.Errorf("got %v", err)
	}
}
