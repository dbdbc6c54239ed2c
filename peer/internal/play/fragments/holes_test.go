package fragments

import (
	"slices"
	"strings"
	"testing"
	"time"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/play/frames"
	"charms/peer/internal/play/playtest"
	"charms/peer/internal/stream"
)

// longer makes ten seconds of playtest's two.
const longer = " -vf loop=4:50,hue=H=t/2 -af aloop=4:96000 "

// follow cuts packet by packet. It returns how far the pictures ever fell behind their best, measured against the clock.
func follow(t *testing.T, r playtest.Recording, wishes Wishes) (all files, stall time.Duration) {
	cutter := New(r.Describe, wishes, &all)
	var best time.Duration
	var checked time.Time
	for i, p := range r.Packets {
		cutter.Write(r.Packets[i : i+1])
		if len(all) == 0 || p.At.Sub(checked) < 100*time.Millisecond || p.At.Sub(playtest.Epoch) < 2*time.Second {
			continue
		}
		lead := all[len(all)-1].duration - p.At.Sub(playtest.Epoch)
		if checked.IsZero() {
			best = lead
		}
		best, checked = max(best, lead), p.At
		stall = max(stall, best-lead)
	}
	cutter.End()
	all[len(all)-1].ends(t)
	return all, stall
}

func TestAThinnedStreamKeepsItsSoundAndShowsOnlyTruePictures(t *testing.T) {
	const x264, x265 = playtest.H264 + " ", "-c:v libx265 -preset ultrafast -x265-params log-level=none:pools=none:keyint=25:scenecut=0 "
	// The ends of groups, slides, no video, and all again.
	drop := func(at time.Duration, place int) bool {
		return at > 1900*time.Millisecond && at < 7900*time.Millisecond && (place > 4 || at > 3900*time.Millisecond && place > 0 || at > 5500*time.Millisecond)
	}
	for name, options := range map[string]string{
		"RTP":              x264,
		"RTP baseline":     x264 + "-profile:v baseline",
		"TS interlaced":    x264 + "-flags +ildct",
		"TS open groups":   x264 + "-x264-params open-gop=1:b-pyramid=none",
		"TS H.265":         x265,
		"RTP H.265 closed": strings.Replace(x265, "keyint", "open-gop=0:keyint", 1),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var r playtest.Recording
			if options += longer + playtest.AAC; strings.HasPrefix(name, "TS") {
				r = playtest.EncodeTS(t, options, 188)
			} else {
				r = playtest.EncodeRTP(t, options, "")
			}
			all, stall := follow(t, r.Thinned(drop), Wishes{H265: true})
			if len(all) != 1 || stall > time.Second { // what the player keeps in hand of a thinned stream
				t.Fatalf("%d periods, and a player needs %v in hand", len(all), stall)
			}
			got, original := playtest.DecodeBytes(t, slices.Concat(all[0].Init, all[0].data)), playtest.Decode(t, "-i", r.File)
			shown := map[int]bool{}
			for _, picture := range got.Pictures {
				shown[slices.Index(original.Pictures, picture)] = true
			}
			if shown[-1] || !shown[100] || !shown[125] || !shown[245] || len(shown) < 75 || got.Complaints != "" {
				t.Errorf("%d different pictures; a false one: %v; the slides: %v, %v\n%s", len(shown), shown[-1], shown[100], shown[125], got.Complaints)
			}
			if len(got.Sounds) < len(original.Sounds)-8 {
				t.Errorf("%d of %d frames of sound", len(got.Sounds), len(original.Sounds))
			}
		})
	}
}

// A relayer also marks the packets that it only took null packets out of.
func TestThinningInTheMiddleOfAPictureDoesNotEndIt(t *testing.T) {
	t.Parallel()
	r := playtest.EncodeTS(t, playtest.H264+" "+playtest.AAC+" -muxrate 400k", 188)
	for i := range r.Packets {
		r.Packets[i].Thinned = true
	}
	all, _ := follow(t, r, Wishes{})
	got := playtest.DecodeBytes(t, slices.Concat(all[0].Init, all[0].data))
	got.Pictures = got.Pictures[:len(got.Pictures)-2]
	got.Want(t, r.File, 47, 75)
}

func TestTheLastPictureIsEndedUnlessSomethingOfItIsLost(t *testing.T) {
	t.Parallel()
	r := playtest.EncodeTS(t, playtest.H264+" -an", 188)
	for lost, want := range map[bool]int{false: 50, true: 49} {
		pictures := 0
		extractor := frames.New(r.Describe, func(frames.Frame) { pictures++ })
		for _, p := range r.Packets {
			extractor.Write(p)
		}
		extractor.Write(stream.Packet{Gap: lost, At: playtest.Epoch.Add(time.Hour)})
		if extractor.Flush(); pictures != want {
			t.Errorf("lost %v: %d pictures, want %d", lost, pictures, want)
		}
	}
}

func TestPicturesThatComeLateAreAllShown(t *testing.T) {
	t.Parallel()
	r := playtest.EncodeRTP(t, "-c:v libx264 -preset veryfast -bf 0 -g 250"+longer+playtest.AAC, "")
	all, stall := follow(t, r.Delayed(func(p stream.Packet) time.Duration {
		if at := p.At.Sub(playtest.Epoch); p.Lane == 0 && at > 4*time.Second {
			return max(0, 5500*time.Millisecond-at)
		}
		return 0
	}), Wishes{})
	if len(all) != 1 || stall > 500*time.Millisecond {
		t.Fatalf("%d periods, and a player needs %v in hand", len(all), stall)
	}
	playtest.DecodeBytes(t, slices.Concat(all[0].Init, all[0].data)).WithoutStills().Want(t, r.File, 250, 460)
}

func TestSoundSecondsAwayFromItsPicturesIsKept(t *testing.T) {
	t.Parallel()
	const soundPID = 0x101
	r := playtest.EncodeTS(t, playtest.H264+longer+playtest.AAC, 188)
	var sounds [][]byte
	extractor := frames.New(r.Describe, func(f frames.Frame) {
		if !f.Video {
			sounds = append(sounds, f.Units[0])
		}
	})
	for _, p := range r.Packets {
		extractor.Write(p)
	}
	for _, late := range []time.Duration{1700 * time.Millisecond, 5 * time.Second, -4 * time.Second} {
		all, _ := follow(t, r.Delayed(func(p stream.Packet) time.Duration {
			if mpeg.Packet(p.Data).PID() == soundPID {
				return max(late, 0)
			} else if mpeg.Packet(p.Data).PID() == soundPID-1 {
				return max(-late, 0)
			}
			return 0
		}), Wishes{})
		last, at := string(all[len(all)-1].data), 0
		for i, frame := range sounds[330:] { // the period with both has begun by then
			next := strings.Index(last[at:], string(frame))
			if next < 0 {
				t.Fatalf("sound %v late: frame %d is missing from the last of %d periods", late, 330+i, len(all))
			}
			at += next
		}
		if len(all) > 2 || !strings.Contains(all[len(all)-1].MIME, ",") {
			t.Errorf("sound %v late: %d periods, the last %s", late, len(all), all[len(all)-1].MIME)
		}
	}
}

func TestTheShapeOfAPixelIsInTheHead(t *testing.T) {
	t.Parallel()
	all, _ := cut(playtest.EncodeTS(t, playtest.H264+" -an -vf setsar=64/45", 1316))
	if want := "pasp\x00\x00\x00\x40\x00\x00\x00\x2d"; !strings.Contains(string(all[0].Init), want) {
		t.Errorf("the head is %q", all[0].Init)
	}
}

func TestTwoPeersNameAKeyframeAlike(t *testing.T) {
	r := playtest.Clip(4*time.Second, 1)
	var early, late marks
	New(r.Describe, Wishes{}, &early).Write(r.Packets)
	New(r.Describe, Wishes{}, &late).Write(r.Without(func(_ stream.Lane, at time.Duration) bool { return at < 1500*time.Millisecond }).Packets)
	if len(early) != 4 || len(late) != 2 || early[2].Name != late[0].Name || early[3].Name != late[1].Name || late[0].Name == late[1].Name {
		t.Errorf("got %v and %v", early, late)
	}
}

type marks []Mark

func (*marks) Begin(Period) {}
func (m *marks) Add(f Fragment) {
	if f.Key {
		*m = append(*m, f.Mark)
	}
}
