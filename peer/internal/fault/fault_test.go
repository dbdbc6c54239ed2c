package fault

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/mpeg/mpegtest"
	"charms/peer/internal/sdp"
	"charms/peer/internal/sequence"
	"charms/peer/internal/stream"
	"charms/protocol"
)

var start = time.Unix(1e9, 0)

const keySlice, sets = "\x65\x88", "\x67x" + mpeg.StartCode + "\x68x" + mpeg.StartCode

// withSets puts parameter sets before each keyframe.
func withSets(ts []byte) []byte {
	return bytes.ReplaceAll(ts, []byte(mpeg.StartCode+keySlice+strings.Repeat("\xff", len(sets))), []byte(mpeg.StartCode+sets+keySlice))
}

func TestFaultsInTS(t *testing.T) {
	const video, sound, seconds = mpegtest.VideoPID, mpegtest.SoundPID, 13
	lecture := withSets(mpegtest.Lecture(1, seconds*1000))
	var m mpegtest.Muxer
	m.Plain(mpeg.NullPID, 1)
	null := m.Take()
	drop := func(from int, pids ...mpeg.PID) func(int, mpeg.Packet) []byte {
		return func(i int, p mpeg.Packet) []byte {
			if _, clock := p.PCR(); i >= from && slices.Contains(pids, p.PID()) && clock {
				p[3] &^= 0x10 // the clock stays
			} else if i >= from && slices.Contains(pids, p.PID()) {
				return null
			}
			return p
		}
	}
	listing := func(elements string) func(int, mpeg.Packet) []byte {
		return func(_ int, p mpeg.Packet) []byte {
			if p.PID() == mpegtest.MapPID {
				return mpeg.NewSection(mpeg.TablePMT, 1, 0, append(mpegtest.Map(1, 0x1b, video, sound).Body()[:9], elements...)).AppendPackets(nil, p.PID())
			}
			return p
		}
	}
	for name, c := range map[string]struct {
		change func(i int, p mpeg.Packet) []byte
		want   Verdict
	}{
		"whole":         {drop(0), Verdict{ListedTracks: 2}},
		"no sound":      {drop(0, sound), Verdict{NoSound, 1, 2}},
		"no video":      {drop(0, video), Verdict{NoVideo, 1, 2}},
		"sound stopped": {drop(5000, sound), Verdict{SoundStopped, 1, 2}},
		"video stopped": {drop(5000, video), Verdict{VideoStopped, 1, 2}},
		"both stopped":  {drop(5000, video, sound), Verdict{NoMedia, 2, 2}},
		"no PMT":        {drop(0, mpegtest.MapPID), Verdict{NoProgramme, protocol.MaxTracks, 0}},
		"a PMT that lists nothing": {func(_ int, p mpeg.Packet) []byte {
			if p.PID() == mpegtest.MapPID {
				return mpeg.NewSection(mpeg.TablePMT, 1, 0, mpegtest.Map(1, 0x1b, video, sound).Body()[:4]).AppendPackets(nil, p.PID())
			}
			return p
		}, Verdict{NoProgramme, protocol.MaxTracks, 0}},
		"keyframes without a PPS": {func(_ int, p mpeg.Packet) []byte {
			return bytes.Replace(p, []byte(mpeg.StartCode+"\x68"), []byte(mpeg.StartCode+"\x0c"), 1)
		}, Verdict{NoKeyframe, 0, 2}},
		"the sound taken out of the PMT": {listing(""), Verdict{ListedTracks: 1}},
		"a second language that does not come, and subtitles": {
			listing("\x0f\xe0" + string(rune(sound)) + "\xf0\x00\x03\xe0\x70\xf0\x00\x06\xe0\x71\xf0\x00"), Verdict{SilentTrack, 1, 3},
		},
		"scrambled": {func(_ int, p mpeg.Packet) []byte {
			if p.PID() == video || p.PID() == sound {
				p[3] |= 0x80
			}
			return p
		}, Verdict{Scrambled, 2, 2}},
		"the video's PES packets scrambled": {func(_ int, p mpeg.Packet) []byte {
			if p.StreamID() == 0xe0 {
				p.Payload()[6] |= 0x10
			}
			return p
		}, Verdict{Scrambled, 1, 2}},
		"no keyframe": {func(_ int, p mpeg.Packet) []byte {
			return bytes.Replace(p, []byte(sets+keySlice), []byte(sets+"\x41\x9a"), 1)
		}, Verdict{NoKeyframe, 0, 2}},
	} {
		i := 0
		ts := mpegtest.Rewrite(lecture, func(p mpeg.Packet) []byte { i++; return c.change(i, p) })
		media := protocol.Media{Tracks: []protocol.Track{sequence.BareTS()}}
		track, judge, released, now := sequence.NewTrack(0, media.Tracks[0]), NewJudge(media), NewJudge(media), start
		for data := range slices.Chunk(ts, 1472) {
			now = now.Add(1472 * mpegtest.PacketTime / mpeg.PacketSize)
			key := false
			for _, h := range track.Push(nil, data, now) {
				judge.Take(&h.Packet)
				key = key || h.Key
			}
			released.Take(&stream.Packet{Data: data, Key: key, At: now})
			if got := judge.Verdict(now); got.Fault != "" && (c.want.Fault == "" || now.Sub(start) < scrambledFor) {
				t.Fatalf("%s: %+v after %v", name, got, now.Sub(start))
			}
		}
		if got, old := judge.Verdict(now), released.Verdict(now); got != c.want || old != c.want {
			t.Errorf("%s: got %+v, and from a dish that does not frame %+v", name, got, old)
		}
		if got := judge.Verdict(now.Add(time.Minute)); got != (Verdict{}) {
			t.Errorf("%s: %+v after the stream has ended", name, got)
		}
	}
}

func TestFaultsInRTP(t *testing.T) {
	track := func(kind, rtpmap string) protocol.Track {
		return protocol.Track{Kind: kind, Formats: []protocol.Format{sdp.NewFormat(96, rtpmap, "sprop-parameter-sets=Zw==,aA==")}}
	}
	judge, now := NewJudge(protocol.Media{Tracks: []protocol.Track{
		track("video", "H264/90000"), track("audio", "opus/48000"), track("audio", "opus/48000"), track("text", "t140/1000"),
	}}), start
	for i, step := range []struct {
		seconds int
		tracks  []int
		key     bool
		want    Verdict
	}{
		{7, []int{1, 2}, false, Verdict{NoVideo, 1, 3}},
		{9, []int{0, 1, 2}, false, Verdict{ListedTracks: 3}},
		{3, []int{0, 1, 2}, false, Verdict{NoKeyframe, 0, 3}},
		{1, []int{0, 1, 2}, true, Verdict{ListedTracks: 3}},
		{70, []int{0, 1, 2}, false, Verdict{ListedTracks: 3}}, // keyframes a minute apart
		{7, []int{0, 1}, false, Verdict{SilentTrack, 1, 3}},
		{7, []int{0}, false, Verdict{SoundStopped, 2, 3}},
		{60, nil, false, Verdict{}},
		{3, []int{1, 2}, false, Verdict{ListedTracks: 3}}, // the next lecture has its own time to begin
	} {
		for range step.seconds {
			now = now.Add(time.Second)
			for _, track := range step.tracks {
				judge.Take(&stream.Packet{Lane: stream.MediaLane(track), Key: step.key, At: now})
			}
			judge.Take(&stream.Packet{Lane: stream.ControlLane(0), At: now})
		}
		if got := judge.Verdict(now); got != step.want {
			t.Errorf("step %d: got %+v", i, got)
		}
	}
}

func TestTheKeyframeThatAHostJoinsAtCountsThoughTheTablesComeLater(t *testing.T) {
	judge, now := NewJudge(protocol.Media{Tracks: []protocol.Track{sequence.BareTS()}}), start
	ts := mpegtest.Lecture(1, 12000)
	const joined = 1000 * mpeg.PacketSize // the only keyframe with parameter sets is in this part
	first := mpegtest.Without(withSets(ts[:joined]), mpeg.PATPID, mpegtest.MapPID)
	judge.Take(&stream.Packet{Data: first, Key: true, At: now})
	for data := range slices.Chunk(ts[joined:], 1316) {
		now = now.Add(7 * mpegtest.PacketTime)
		judge.Take(&stream.Packet{Data: data, At: now})
	}
	if got := judge.Verdict(now); got != (Verdict{ListedTracks: 2}) {
		t.Errorf("got %+v", got)
	}
}

func TestKeyframesInRTPNeedTheirSets(t *testing.T) {
	judge := NewJudge(protocol.Media{Tracks: []protocol.Track{{Kind: "video", Formats: []protocol.Format{sdp.NewFormat(96, "H264/90000", "")}}}})
	now := start
	for _, step := range []struct {
		unit string
		want Fault
	}{{keySlice, NoKeyframe}, {"\x67x", NoKeyframe}, {"\x68x", ""}} {
		for range 12 {
			now = now.Add(time.Second)
			judge.Take(&stream.Packet{Data: append([]byte{0x80, 96, 11: 0}, step.unit...), Key: true, At: now})
		}
		if got := judge.Verdict(now).Fault; got != step.want {
			t.Errorf("after %q: got %q", step.unit, got)
		}
	}
}
