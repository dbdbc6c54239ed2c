package rtptime

import (
	"encoding/binary"
	"testing"
	"time"

	"pgregory.net/rapid"

	"charms/internal/testenv/property"
	"charms/peer/internal/stream"
	"charms/protocol"
)

var (
	epoch     = time.Unix(1e9, 0)
	twoTracks = protocol.Media{Tracks: []protocol.Track{
		{Kind: "audio", Formats: []protocol.Format{{PayloadType: 96, ClockRate: 48000}}},
		{Kind: "video", Formats: []protocol.Format{{PayloadType: 96, ClockRate: 90000}}},
	}}
)

const audio, video = 0, 1

func words(data []byte, all ...uint32) []byte {
	for _, word := range all {
		data = binary.BigEndian.AppendUint32(data, word)
	}
	return data
}

func media(track int, ssrc uint32, seq uint16, stamp uint32, at time.Duration) stream.Packet {
	return stream.Packet{Lane: stream.MediaLane(track), At: epoch.Add(at), Data: words([]byte{0x80, 96, byte(seq >> 8), byte(seq)}, stamp, ssrc)}
}

func report(track int, ssrc uint32, wall time.Duration, stamp uint32) stream.Packet {
	ntp := NTP(1 << 63).Add(wall)
	return stream.Packet{Lane: stream.ControlLane(track), Data: words([]byte{0x80, 200, 0, 6}, ssrc, uint32(ntp>>32), uint32(ntp), stamp, 0, 0)}
}

func TestLipSyncComesFromReportsAndNotFromArrival(t *testing.T) {
	for name, c := range map[string]struct {
		early      bool
		wall, want time.Duration
	}{
		"reports first":    {true, 300 * time.Millisecond, 1300 * time.Millisecond},
		"reports later":    {false, -300 * time.Millisecond, 700 * time.Millisecond},
		"unrelated clocks": {true, time.Hour, time.Second},
	} {
		line := New(twoTracks)
		note := func() { line.Note(report(video, 1, 0, 5000)); line.Note(report(audio, 2, c.wall, 7000)) }
		if c.early {
			note()
		}
		line.Place(media(video, 1, 0, 5000, 0))
		line.Place(media(audio, 2, 0, 7000, 0))
		note()
		if got := line.Place(media(audio, 2, 1, 7000+48000, time.Second)).Time; (got - c.want).Abs() > time.Millisecond {
			t.Errorf("%s: the sound is at %v, want %v", name, got, c.want)
		}
		if got := line.Place(media(video, 1, 1, 5000+90000, time.Second)).Time; got != time.Second {
			t.Errorf("%s: the picture moved to %v", name, got)
		}
	}
}

func TestTimeRunsOnThroughWrapsAndRestarts(t *testing.T) {
	property.Check(t, func(t *rapid.T) {
		line, at, last := New(twoTracks), time.Duration(0), time.Duration(-1)
		for range 4 {
			ssrc := rapid.Uint32Range(1, 2).Draw(t, "ssrc")
			seq := rapid.SampledFrom([]uint16{0, 65530, 20000}).Draw(t, "seq")
			stamp := rapid.SampledFrom([]uint32{0, 1<<32 - 9000, 1 << 31, 90000 * 100}).Draw(t, "stamp")
			for i := range 60 {
				p := line.Place(media(video, ssrc, seq+uint16(i), stamp+3600*uint32(i), at))
				if p.Fresh != (i == 0) || p.Missing != 0 || p.Time <= last || (p.Time-at).Abs() > time.Second {
					t.Fatalf("packet %d at %v follows %v: %+v", i, at, last, p.Time)
				}
				last, at = p.Time, at+40*time.Millisecond
			}
			at += time.Duration(rapid.IntRange(0, 100).Draw(t, "silence")) * time.Second
		}
	})
}

func TestLossIsNoRestart(t *testing.T) {
	line := New(twoTracks)
	line.Place(media(video, 1, 65535, 0, 0))
	if p := line.Place(media(video, 1, 500, 20*90000, 20*time.Second)); p.Fresh || p.Missing != 500 || p.Time != 20*time.Second {
		t.Errorf("fresh %v, %d missing, at %v", p.Fresh, p.Missing, p.Time)
	}
}

func TestConversionsHoldForAYear(t *testing.T) {
	property.Check(t, func(t *rapid.T) {
		const year = 365 * 24 * 3600 * 90000
		ticks, rate := rapid.Int64Range(-year, year).Draw(t, "ticks"), rapid.SampledFrom([]int{44100, 48000, 90000}).Draw(t, "rate")
		d := Duration(ticks, rate)
		if got := Ticks(d, rate); got != ticks || (NTP(5).Add(d).Sub(5)-d).Abs() > 1 {
			t.Fatalf("%d ticks came back as %d, and %v as %v", ticks, got, d, NTP(5).Add(d).Sub(5))
		}
	})
}

func FuzzTimeline(f *testing.F) {
	f.Add(report(video, 1, 0, 0).Data, media(video, 1, 1, 1, 0).Data)
	f.Fuzz(func(t *testing.T, control, data []byte) {
		line := New(twoTracks)
		for lane := range stream.Lane(6) {
			line.Note(stream.Packet{Lane: lane, Data: control})
			if p := line.Place(stream.Packet{Lane: lane, Data: data, At: epoch}); p != nil && p.Rate <= 0 {
				t.Fatal("no clock rate")
			}
		}
	})
}
