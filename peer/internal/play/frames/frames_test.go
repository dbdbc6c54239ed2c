package frames

import (
	"slices"
	"testing"
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/codecs/mpeg4audio"
	"pgregory.net/rapid"

	"charms/internal/clip"
	"charms/internal/testenv/property"
	"charms/peer/internal/play/mpegts"
	"charms/peer/internal/stream"
	"charms/protocol"
)

func TestDecodingTimesRiseAndComeBeforeShowing(t *testing.T) {
	property.Check(t, func(t *rapid.T) {
		step := time.Duration(rapid.IntRange(10, 100).Draw(t, "step")) * time.Millisecond
		said := rapid.IntRange(0, 3).Draw(t, "depth")
		o, last, late := order{depth: said}, -time.Hour, 0
		for group := range 20 {
			for _, place := range []int{4, 2, 1, 3} { // a pyramid of B-frames, two deep
				pts := time.Duration(4*group+place) * step
				dts := o.next(pts, false)
				if dts <= last {
					t.Fatalf("%v follows %v", dts, last)
				}
				if last = dts; dts > pts && group > 2 {
					late++
				}
			}
		}
		if late > 0 {
			t.Fatalf("%d pictures are decoded after they are shown", late)
		}
	})
}

func TestKeyframesGetTheLatestParameterSets(t *testing.T) {
	sets := ParameterSets(clip.Media().Tracks[0].Formats[0])
	sps, pps, newPPS := sets[0], sets[1], []byte{0x68, 0x81}
	idr, intra, other, recovery := []byte{0x65, 0x88}, []byte{0x41, 0x88}, []byte{0x41, 0x9a}, []byte{6, 1, 1, 0, 6, 1, 0}
	var got []Frame
	v := pictures{codec: H264, emit: func(f Frame) { got = append(got, f) }}
	for i, units := range [][][]byte{{idr}, {sps, pps}, {other}, {{9, 0}, idr}, {intra}, {newPPS, recovery, other}, {sps, intra}} {
		v.add(units, time.Duration(i)*usualStep)
	}
	want := [][][]byte{{sps, pps, idr}, {intra}, {sps, newPPS, recovery, other}, {sps, newPPS, intra}}
	if !slices.EqualFunc(got, want, func(f Frame, units [][]byte) bool {
		return f.Key == (len(units) > 1) && slices.EqualFunc(f.Units, units, slices.Equal)
	}) {
		t.Errorf("got %+v", got)
	}
}

func TestSoundMayCrossPESPackets(t *testing.T) {
	frame := []byte{0xff, 0xf1, 0x4c, 0x80, 0x01, 0x3f, 0xfc, 1, 2} // 48 kHz stereo, 9 bytes
	data := slices.Repeat(frame, 3)
	var times []time.Duration
	s := newSplitter(mpegts.Element{Type: typeADTS}, &sounds{emit: func(f Frame) { times = append(times, f.PTS) }})
	s.take(mpegts.PES{Data: data[:13], Timed: true})
	s.take(mpegts.PES{Data: data[13:], Timed: true, Time: time.Second})
	if want := []time.Duration{0, 1024 * time.Second / 48000, time.Second}; !slices.Equal(times, want) {
		t.Errorf("got %v, want %v", times, want)
	}
}

func TestLATMWithoutCpresentIsReadEitherWay(t *testing.T) {
	for name, element := range map[string][]byte{
		"configured in the description": {1, 'a'},
		"and in the stream too":         {0x20, 0x00, 0x11, 0x90, 0x1f, 0xe0, 0x0b, 0x08},
	} {
		format := protocol.Format{PayloadType: 96, Encoding: "MP4A-LATM", ClockRate: 48000, Params: "config=400023203fc0"}
		var last string
		e := New(func() protocol.Media {
			return protocol.Media{Tracks: []protocol.Track{{Kind: "audio", Formats: []protocol.Format{format}}}}
		}, func(f Frame) { last = string(f.Units[0]) })
		for i := range byte(3) {
			e.Write(stream.Packet{Data: append([]byte{0x80, 0x80 | 96, 0, i, 6: 4 * i, 11: 1}, element...)})
		}
		if last != "a" {
			t.Errorf("%s: got %q", name, last)
		}
	}
}

func TestARecoveryPointIsFoundAmongOtherMessages(t *testing.T) {
	sets := ParameterSets(clip.Media().Tracks[0].Formats[0])
	for name, c := range map[string]struct {
		sei []byte
		key bool
	}{
		"after an escape":      {[]byte{6, 0, 3, 0, 0, 3, 1, 6, 1, 0xc4, 0x80}, true},
		"after a long message": {slices.Concat([]byte{6, 5, 0xff, 1}, slices.Repeat([]byte{'x'}, 256), []byte{6, 1, 0xc4, 0x80}), true},
		"inside a message":     {slices.Concat([]byte{6, 5, 0xff, 45}, slices.Repeat([]byte{6}, 300), []byte{0x80}), false},
	} {
		key := false
		v := pictures{codec: H264, emit: func(f Frame) { key = f.Key }}
		if v.add([][]byte{sets[0], sets[1], c.sei, {0x41, 0x9a}}, 0); key != c.key {
			t.Errorf("%s: key is %v", name, key)
		}
	}
}

func TestAHugeParameterSetIsNotRepeated(t *testing.T) {
	sets := ParameterSets(clip.Media().Tracks[0].Formats[0])
	var last Frame
	v := pictures{codec: H264, emit: func(f Frame) { last = f }}
	for _, units := range [][][]byte{sets, {slices.Concat(sets[1], make([]byte, 1<<20))}, {{0x65, 0x88}}} {
		v.add(units, 0)
	}
	if size := len(slices.Concat(last.Units...)); !last.Key || size > 100 {
		t.Errorf("a keyframe of 2 bytes came out with %d", size)
	}
}

func TestSoundAtAnAbsurdRateIsRefused(t *testing.T) {
	for rate, want := range map[int]bool{0: false, 1: false, 7350: true, 96000: true, 1<<24 - 1: false} {
		var a sounds
		if a.setAAC(mpeg4audio.AudioSpecificConfig{Type: 2, SampleRate: rate}); (a.format != nil) != want {
			t.Errorf("%d Hz: got %+v", rate, a.format)
		}
	}
}

func TestSoundInEndlessFragmentsIsNotKept(t *testing.T) {
	for fragments, kept := range map[int]bool{3: true, 1000: false} {
		size, media := 0, clip.Media()
		e := New(func() protocol.Media { return media }, func(f Frame) { size = len(f.Units[0]) })
		for i := range fragments {
			data := []byte{0x80, 97, byte(i >> 8), byte(i), 11: 1, 0, 16, 0, 1 << 3, 'a'}
			if i == fragments-1 {
				data[1] |= 0x80
			}
			e.Write(stream.Packet{Lane: stream.MediaLane(1), Data: data})
		}
		if (size == fragments) != kept {
			t.Errorf("%d fragments of a byte gave a frame of %d", fragments, size)
		}
	}
}

func check(t *testing.T) func(Frame) {
	return func(f Frame) {
		if f.Format == nil || len(f.Units) == 0 || slices.ContainsFunc(f.Units, func(u []byte) bool { return len(u) == 0 }) ||
			!f.Video && f.Duration <= 0 {
			t.Fatalf("got %+v", f)
		}
	}
}

func FuzzRTP(f *testing.F) {
	tracks := clip.Media().Tracks
	f.Add(uint8(0), tracks[0].Formats[0].Params, []byte{0x7c, 0x85, 0x88}, []byte{0x7c, 0x45, 1})
	f.Add(uint8(0), "", []byte{24, 0, 2, 0x67, 1, 0, 2, 0x68, 1}, []byte{0x65, 0x88})
	f.Add(uint8(1), "sprop-sps=QgE=;sprop-pps=RAE=", []byte{98, 1, 0x93, 0x80}, []byte{98, 1, 0x53, 1})
	f.Add(uint8(2), tracks[1].Formats[0].Params, []byte{0, 16, 0, 16, 1}, []byte{0, 16, 0, 16, 2})
	f.Add(uint8(3), "cpresent=0;config=400023103fc0", []byte{2, 1}, []byte{2})
	f.Add(uint8(3), "", []byte{0x20, 0x00, 0x11, 0x90, 0x1f, 0xe0}, []byte{0x08, 0x08})
	f.Add(uint8(4), "", []byte{0xf8, 0xff, 0xfe}, []byte{0xfb, 3})
	f.Add(uint8(5), "", []byte{0, 0, 0, 0, 0xff, 0xfd, 0x14, 0x04, 100: 0}, []byte{0, 0, 0, 96, 1})
	f.Fuzz(func(t *testing.T, codec uint8, params string, first, second []byte) {
		format := protocol.Format{PayloadType: 96, Encoding: encodings[int(codec)%len(encodings)].name, ClockRate: 90000, Params: params}
		media := protocol.Media{Tracks: []protocol.Track{{Kind: "video", Formats: []protocol.Format{format}}, {Kind: "audio", Formats: []protocol.Format{format}}}}
		e := New(func() protocol.Media { return media }, check(t))
		for seq, payload := range [][]byte{first, second, second, first} {
			Scan(format, payload)
			for track := range media.Tracks {
				head := []byte{0x80, 96 | byte(seq&1<<7), 0, byte(seq), 7: byte(seq / 2), 11: 1}
				e.Write(stream.Packet{Lane: stream.MediaLane(track), Data: append(head, payload...)})
			}
		}
	})
}

func FuzzPES(f *testing.F) {
	f.Add([]byte{0xff, 0xf1, 0x4c, 0x80, 0x01, 0x3f, 0xfc, 1, 2})
	f.Add([]byte{0x56, 0xe0, 8, 0x20, 0x00, 0x11, 0x90, 0x1f, 0xe0, 0x08, 0x08})
	f.Add([]byte{0x7f, 0xfc, 3, 0, 0, 0, 0, 1, 9, 0xf8, 0xff, 0xfe})
	f.Add(slices.Concat([]byte{0, 0, 1}, ParameterSets(clip.Media().Tracks[0].Formats[0])[0], []byte{0, 0, 1, 0x68, 1, 0, 0, 1, 0x65, 0x88}))
	f.Fuzz(func(t *testing.T, data []byte) {
		receivers := []func(mpegts.PES){annexBReceiver(&pictures{codec: H264, emit: check(t)}), annexBReceiver(&pictures{codec: H265, emit: check(t)})}
		for _, kind := range []byte{typeADTS, typeLATM, 0x06} {
			receivers = append(receivers, newSplitter(mpegts.Element{Type: kind}, &sounds{emit: check(t)}).take)
		}
		for _, receive := range receivers {
			receive(mpegts.PES{Data: data, Timed: true})
			receive(mpegts.PES{Data: data})
		}
	})
}
