package fragments

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4"
	"pgregory.net/rapid"

	"charms/internal/testenv/property"
	"charms/peer/internal/play/frames"
	"charms/peer/internal/play/playtest"
	"charms/peer/internal/play/remux"
	"charms/peer/internal/play/rtptime"
	"charms/peer/internal/stream"
	"charms/protocol"
)

type file struct {
	Period
	data     []byte
	duration time.Duration
}

type files []file

func (f *files) Begin(p Period) { *f = append(*f, file{Period: p}) }
func (f *files) Add(part Fragment) {
	last := &(*f)[len(*f)-1]
	last.data, last.duration = append(last.data, part.Data...), last.duration+part.Duration
}

func cut(r playtest.Recording) (files, *Cutter) {
	var all files
	cutter := New(r.Describe, Wishes{}, &all)
	for p := range slices.Chunk(r.Packets, 24) {
		cutter.Write(p)
	}
	return all, cutter
}

type failer interface{ Fatalf(string, ...any) }

// ends returns where each track ends, having checked that it has no hole and starts with a keyframe.
func (f file) ends(t failer) []time.Duration {
	var parts fmp4.Parts
	var rates []int // mediacommon does not read a head with several PPS
	for _, box := range bytes.Split(f.Init, []byte("mdhd"))[1:] {
		rates = append(rates, int(binary.BigEndian.Uint32(box[12:])))
	}
	if err := parts.Unmarshal(f.data); err != nil {
		t.Fatalf("%v", err)
	}
	ticks, ends := make([]uint64, len(rates)), make([]time.Duration, len(rates))
	for _, part := range parts {
		for _, run := range part.Tracks {
			i := run.ID - 1
			if ticks[i] == 0 && run.Samples[0].IsNonSyncSample || ticks[i] != 0 && run.BaseTime != ticks[i] {
				t.Fatalf("track %d goes on at %d after %d", run.ID, run.BaseTime, ticks[i])
			}
			ticks[i] = run.BaseTime
			for _, sample := range run.Samples {
				ticks[i] += uint64(sample.Duration)
			}
			ends[i] = rtptime.Duration(int64(ticks[i]), rates[i])
		}
	}
	return ends
}

func TestWhatEncodersSendDecodesTheSame(t *testing.T) {
	const h264, aac, opus = playtest.H264 + " ", playtest.AAC, playtest.Opus
	for _, c := range []struct {
		name, options, muxing string
		datagram              int // for TS
		codecs                string
		pictures, sounds      int
		omitted               frames.Codec
	}{
		{name: "RTP AAC", options: h264 + aac, codecs: "mp4a.40.2", pictures: 48, sounds: 75},
		{name: "RTP LATM", options: h264 + aac + " -ac 2", muxing: "-rtpflags +latm+skip_rtcp", codecs: "mp4a.40.2", pictures: 48, sounds: 75},
		{name: "RTP Opus", options: h264 + opus, codecs: "opus", pictures: 48, sounds: 75},
		{name: "RTP sound only", options: "-vn " + aac, codecs: "audio/mp4", sounds: 75},
		{name: "RTP slices, video only", options: h264 + "-slices 3 -an", codecs: "avc1.64", pictures: 48},
		{name: "TS ADTS, odd datagrams", options: h264 + aac, datagram: 1000, codecs: "mp4a.40.2", pictures: 47, sounds: 75},
		{name: "TS LATM, interlaced", options: h264 + aac + " -mpegts_flags latm -flags +ildct", datagram: 1316, codecs: "mp4a.40.2", pictures: 47, sounds: 75},
		{name: "TS Opus, open GOP", options: h264 + opus + " -x264-params open-gop=1", datagram: 188, codecs: "opus", pictures: 47, sounds: 75},
		{name: "TS MP2", options: h264 + "-c:a mp2", datagram: 1316, codecs: "avc1", pictures: 47, omitted: frames.MPEGAudio},
		{name: "TS AAC 2.1", options: h264 + aac + " -ch_layout 2.1", datagram: 1316, codecs: "avc1", pictures: 47, omitted: "AAC with an unusual layout of channels"},
		{name: "TS MPEG-2", options: "-c:v mpeg2video " + aac, datagram: 1316, codecs: "audio/mp4", sounds: 75, omitted: "MPEG-2"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			var r playtest.Recording
			if c.datagram > 0 {
				r = playtest.EncodeTS(t, c.options, c.datagram)
			} else {
				r = playtest.EncodeRTP(t, c.options, c.muxing)
			}
			all, cutter := cut(r)
			if video, audio := cutter.Omitted(); video+audio != c.omitted {
				t.Errorf("omitted %q and %q, want %q", video, audio, c.omitted)
			}
			if len(all) != 1 || !strings.Contains(all[0].MIME, c.codecs) {
				t.Fatalf("got %d periods, want one with %s", len(all), c.codecs)
			}
			all[0].ends(t)
			decoded := playtest.DecodeBytes(t, slices.Concat(all[0].Init, all[0].data))
			if decoded.Complaints != "" {
				t.Error(decoded.Complaints)
			}
			// The last pictures are still held, and some of them are shown before those that came.
			decoded.Pictures = decoded.Pictures[:max(0, len(decoded.Pictures)-2)]
			decoded.Want(t, r.File, max(0, c.pictures-2), c.sounds)
		})
	}
}

func TestMissingSoundBecomesSilence(t *testing.T) {
	for _, options := range []string{playtest.AAC + " -ac 6", playtest.Opus} {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			all, _ := cut(playtest.EncodeRTP(t, "-vn "+options, "").Without(func(_ stream.Lane, at time.Duration) bool {
				return at > 500*time.Millisecond && at < 1300*time.Millisecond
			}))
			all[0].ends(t)
			if d := playtest.DecodeBytes(t, slices.Concat(all[0].Init, all[0].data)); len(d.Sounds) < 75 || d.Complaints != "" {
				t.Errorf("decoded %d frames\n%s", len(d.Sounds), d.Complaints)
			}
		})
	}
}

func TestTracksThatStopAndStart(t *testing.T) {
	const both, video = "avc1.640015,mp4a.40.2", "avc1.640015"
	lose := func(track int, from, to float64) playtest.Recording {
		return playtest.Clip(20*time.Second, 1).Without(func(lane stream.Lane, at time.Duration) bool {
			return lane.Track() == track && at.Seconds() >= from && at.Seconds() < to
		})
	}
	short := playtest.Clip(2*time.Second, 1)
	for name, c := range map[string]struct {
		playtest.Recording
		want []string
	}{
		"sound stops":           {lose(1, 2, 20), []string{both}},
		"sound starts late":     {lose(1, 0, 4), []string{video, both}},
		"video stops a while":   {lose(0, 2, 14), []string{both}},
		"restart, new numbers":  {short.Then(time.Second, playtest.Clip(3*time.Second, 2)), []string{both}},
		"restart, same numbers": {short.Then(0, short), []string{both}},
		"long silence":          {short.Then(time.Minute, short), []string{both, both}},
	} {
		all, _ := cut(c.Recording)
		var got []string
		for _, f := range all {
			got = append(got, strings.Split(f.MIME, `"`)[1])
		}
		if !slices.Equal(got, c.want) {
			t.Fatalf("%s: periods %q, want %q", name, got, c.want)
		}
		if ends := all[len(all)-1].ends(t); ends[0] < 1900*time.Millisecond || (ends[0]-ends[1]).Abs() > 200*time.Millisecond {
			t.Errorf("%s: the last period's tracks end at %v", name, ends)
		}
	}
}

func TestAfterLossOnlyIntactPicturesAreSent(t *testing.T) {
	t.Parallel()
	r := playtest.EncodeTS(t, playtest.H264+" -an -x264-params open-gop=1", 188)
	all, _ := cut(r.Without(func(_ stream.Lane, at time.Duration) bool { return at/(100*time.Millisecond) == 4 }))
	var got []string
	for _, f := range all {
		got = append(got, playtest.DecodeBytes(t, slices.Concat(f.Init, f.data)).Pictures...)
	}
	original := playtest.Decode(t, "-i", r.File).Pictures
	if len(got) < 25 || slices.ContainsFunc(got, func(p string) bool { return !slices.Contains(original, p) }) {
		t.Errorf("of %d pictures, some are damaged or too many are missing", len(got))
	}
}

func TestLossLeavesNoHoles(t *testing.T) {
	whole := playtest.Clip(3*time.Second, 1)
	property.Check(t, func(t *rapid.T) {
		r := whole
		r.Packets = slices.Clone(r.Packets)
		for range 2 {
			from := rapid.IntRange(0, len(r.Packets)-50).Draw(t, "from")
			r.Packets = slices.Delete(r.Packets, from, from+rapid.IntRange(1, 20).Draw(t, "count"))
		}
		all, _ := cut(r)
		if len(all) == 0 {
			t.Fatalf("nothing plays")
		}
		for _, f := range all {
			f.ends(t)
		}
	})
}

// A sender can run its timestamps up to where a Duration wraps.
func TestSilenceEndsAtTheEndOfTime(t *testing.T) {
	const start = math.MaxInt64 - 45*time.Millisecond
	p := newPeriod(picture{}, frames.Frame{Format: &frames.Format{Codec: frames.Opus, Rate: 48000, Channels: 2}, PTS: start}, false, time.Time{}, new(files))
	if p.fillUntil(math.MaxInt64); len(p.sound.samples) != 2 {
		t.Errorf("45 ms were filled with %d frames of 20", len(p.sound.samples))
	}
}

// wantPlayable checks that whatever came in, each period has a head and whole fragments.
func wantPlayable(t *testing.T, r playtest.Recording) {
	all, _ := cut(r)
	for _, f := range all {
		var parts fmp4.Parts
		if err := parts.Unmarshal(f.data); err != nil || len(f.Init) == 0 {
			t.Errorf("%s has a head of %d bytes, and its fragments say %v", f.MIME, len(f.Init), err)
		}
	}
}

// FuzzCutter damages a sound stream, so that every stage has state to get wrong.
func FuzzCutter(f *testing.F) {
	r := playtest.Clip(1200*time.Millisecond, 1)
	video, audio := r.Media.Tracks[0].Formats[0].Params, r.Media.Tracks[1].Formats[0].Params
	f.Add(uint8(3), uint8(4), []byte{0xff, 0xff}, video, audio)
	f.Add(uint8(0), uint8(8), []byte{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12}, "sprop-parameter-sets=Zw==,aA==", audio)
	f.Add(uint8(0), uint8(0), []byte{}, video, "config=17ffffff88;indexlength=3")
	f.Fuzz(func(t *testing.T, index, offset uint8, damage []byte, video, audio string) {
		wantPlayable(t, r.Damaged(int(index), int(offset), damage).WithParams(video, audio))
	})
}

// FuzzCutterOnTS does the same to a transport stream.
func FuzzCutterOnTS(f *testing.F) {
	clip := playtest.Clip(1200*time.Millisecond, 1)
	converter, err := remux.New(clip.Describe)
	if err != nil {
		f.Fatal(err)
	}
	r := playtest.Recording{Media: protocol.Media{Tracks: []protocol.Track{{Kind: "video", Bare: true}}}}
	for _, p := range clip.Packets {
		if data := converter.Convert(p); len(data) > 0 {
			r.Packets = append(r.Packets, stream.Packet{Data: bytes.Clone(data), At: p.At})
		}
	}
	f.Add(uint8(0), uint16(400), []byte{0, 0, 1, 0x67})
	f.Add(uint8(3), uint16(15), []byte{0xff, 0xff})
	f.Fuzz(func(t *testing.T, index uint8, offset uint16, damage []byte) {
		wantPlayable(t, r.Damaged(int(index), int(offset), damage))
	})
}
