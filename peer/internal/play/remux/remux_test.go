package remux

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"

	"charms/peer/internal/mpeg"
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
		playtest.H264 + " " + playtest.AAC + " -profile:a aac_main",
		"-c:v libx265 -preset ultrafast -x265-params log-level=none:pools=none:open-gop=0 " + playtest.Opus,
	} {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			r := playtest.EncodeRTP(t, options, "")
			playtest.DecodeBytes(t, convert(t, r.Then(time.Second, r))).Want(t, r.File, 100, 130)
		})
	}
}

func TestNoSoundIsDropped(t *testing.T) {
	for name, c := range map[string]struct{ options, muxing string }{
		"MP2 at 24 kHz":         {"-c:a mp2 -ar 24000 -b:a 64k", ""},
		"MP3 at 22 kHz":         {"-c:a libmp3lame -ar 22050 -b:a 32k", ""},
		"MP2 in fragments":      {"-c:a mp2 -b:a 192k", "-packetsize 300"},
		"AAC in fragments":      {"-c:a aac -b:a 128k", "-packetsize 100"},
		"LATM in fragments":     {"-c:a aac -b:a 128k", "-packetsize 100 -rtpflags +latm+skip_rtcp"},
		"LATM, a longer config": {playtest.AAC, "-rtpflags +latm+skip_rtcp"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := playtest.EncodeRTP(t, "-vn "+c.options, c.muxing)
			if strings.Contains(name, "config") { // as GStreamer writes it: the encoder's whole configuration, and no more
				r = r.WithParams("cpresent=0;config=40002310adca00")
			}
			got, want := playtest.DecodeBytes(t, convert(t, r)), playtest.Decode(t, "-i", r.File)
			if len(got.Sounds) < len(want.Sounds)-3 || got.Complaints != "" {
				t.Errorf("%d of %d frames\n%s", len(got.Sounds), len(want.Sounds), got.Complaints)
			}
		})
	}
}

func TestTheClockIsToldEvery40msAndNoFrameIsLate(t *testing.T) {
	clip := playtest.Clip(20*time.Second, 1)
	for name, r := range map[string]playtest.Recording{
		"whole":    clip,
		"slides":   clip.Thinned(func(at time.Duration, place int) bool { return place > 0 || at/time.Second%5 != 0 }),
		"no sound": clip.Without(func(lane stream.Lane, _ time.Duration) bool { return lane.Track() == 1 }),
		"a break":  clip.Without(func(_ stream.Lane, at time.Duration) bool { return at/(4*time.Second) == 1 }),
	} {
		first, last, counters := int64(-1), int64(-1), map[mpeg.PID]uint8{}
		for p := range mpeg.Packets(convert(t, r)) {
			if pcr, ok := p.PCR(); ok {
				if pcr /= 300; first < 0 {
					first = pcr
				} else if pcr <= last || pcr-last > mpeg.ClockRate*40/1000 {
					t.Fatalf("%s: PCR %d follows %d", name, pcr, last)
				}
				last = pcr
			}
			if h, ok := mpeg.ParsePES(p.Payload()); ok && p.UnitStart() && (h.DTS < last || h.DTS > last+mpeg.ClockRate) {
				t.Fatalf("%s: a frame is due at %d when the clock says %d", name, h.DTS, last)
			}
			if before, seen := counters[p.PID()]; seen && (p.Counter() == before) == p.HasPayload() || seen && (p.Counter()-before)&0x0f > 1 {
				t.Fatalf("%s: counter %d follows %d", name, p.Counter(), before)
			}
			counters[p.PID()] = p.Counter()
		}
		if seconds := float64(last-first) / mpeg.ClockRate; seconds < 19.5 || seconds > 20.1 {
			t.Errorf("%s: the clock ran for %.2f s of 20", name, seconds)
		}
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

// FuzzConverter repacks two payloads under each pair of codecs.
func FuzzConverter(f *testing.F) {
	codecs := [][2]string{{"H264", "MPEG4-GENERIC"}, {"H265", "MP4A-LATM"}, {"H264", "opus"}, {"H265", "MPA"}}
	tracks := playtest.Clip(0, 1).Media.Tracks
	const h265 = "sprop-vps=QAE=;sprop-sps=QgE=;sprop-pps=RAE="
	f.Add(uint8(0), tracks[0].Formats[0].Params, tracks[1].Formats[0].Params, []byte{0x65, 0x88}, []byte{0, 16, 0, 8, 1})
	f.Add(uint8(1), h265, "cpresent=0;config=400023103fc0", []byte{19 << 1, 1, 0x80}, []byte{2, 1, 2})
	f.Add(uint8(2), tracks[0].Formats[0].Params, "", []byte{0x65, 0x88}, []byte{0xf8, 0xff, 0xfe})
	f.Add(uint8(3), h265, "", []byte{19 << 1, 1, 0x80}, []byte{0, 0, 0, 0, 0xff, 0xfd, 0x14, 0x04, 147: 0})
	f.Fuzz(func(t *testing.T, pair uint8, videoParams, audioParams string, video, audio []byte) {
		r := playtest.Recording{Media: protocol.Media{Tracks: []protocol.Track{{Kind: "video"}, {Kind: "audio"}}}}
		for i, encoding := range codecs[int(pair)%len(codecs)] {
			r.Media.Tracks[i].Formats = []protocol.Format{{PayloadType: 96, Encoding: encoding, ClockRate: 90000}}
		}
		for seq := range byte(3) {
			for track, payload := range [][]byte{video, audio} {
				data := append([]byte{0x80, 0x80 | 96, 0, seq, 6: seq, 11: 1}, payload...)
				r.Packets = append(r.Packets, stream.Packet{Lane: stream.MediaLane(track), Data: data, At: playtest.Epoch})
			}
		}
		for packet := range slices.Chunk(convert(t, r.WithParams(videoParams, audioParams)), 188) {
			if len(packet) != 188 || packet[0] != 0x47 {
				t.Fatalf("no TS packet: % x", packet)
			}
		}
	})
}
