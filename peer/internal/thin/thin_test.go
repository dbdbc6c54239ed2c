package thin

import (
	"slices"
	"testing"
	"time"

	"charms/peer/internal/buffer"
	"charms/peer/internal/mpeg"
	"charms/peer/internal/play/playtest"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// across sends a recording's first lane over a link that carries that share of
// it, and everything from freed on. It returns what arrives, and what was left last.
func across(r playtest.Recording, share float64, freed time.Duration) (kept [][]byte, left protocol.Thinning) {
	packets := slices.DeleteFunc(slices.Clone(r.Packets), func(p stream.Packet) bool { return p.Lane != 0 })
	length, bytes := packets[len(packets)-1].At.Sub(playtest.Epoch), 0
	for _, p := range packets {
		bytes += len(p.Data)
	}
	room := Room{BytesPerSecond: share * float64(bytes) / length.Seconds()}
	log := buffer.New([]bool{!r.Media.Tracks[0].Bare})
	filter, free, next := New(log, 0, r.Media.Tracks[0], 0), playtest.Epoch, uint32(0)
	for now := playtest.Epoch; now.Sub(playtest.Epoch) < length+5*time.Second; now = now.Add(time.Millisecond) {
		for ; len(packets) > 0 && !packets[0].At.After(now); packets = packets[1:] {
			log.Append(0, buffer.Entry{Data: packets[0].Data, At: now})
		}
		next = max(next, log.First(0))
		room.Limited = now.Sub(playtest.Epoch) < freed
		for ; next != log.Next(0) && (!room.Limited || !free.After(now)); next++ {
			verdict, data := filter.Judge(next, room, now)
			if verdict == Wait {
				break
			}
			if data == nil {
				data = log.At(0, next).Data
			}
			if verdict == Keep {
				kept, free = append(kept, data), now.Add(time.Duration(float64(len(data))/room.BytesPerSecond*float64(time.Second)))
			}
			left = filter.Thinning(now)
		}
	}
	return kept, left
}

// elementary undoes RTP.
func elementary(codec mpeg.Codec, packets [][]byte) (video []byte) {
	for _, p := range packets {
		if codec == mpeg.MPEG2 {
			video = append(video, p[16:]...)
			continue
		}
		mpeg.EachPiece(codec, p[12:], func(piece mpeg.Piece) {
			if piece.First {
				video = append(video, "\x00"+mpeg.StartCode...)
			}
			video = piece.Append(video)
		})
	}
	return video
}

func TestWhatIsLeftDecodesToTruePictures(t *testing.T) {
	const never = time.Hour
	for codec, options := range map[mpeg.Codec]string{
		mpeg.H264:  "-c:v libx264 -preset veryfast -bf 2 -g 12 -sc_threshold 0 -x264-params repeat-headers=1 -b:v 400k",
		mpeg.H265:  "-c:v libx265 -preset ultrafast -x265-params keyint=12:bframes=2:repeat-headers=1:log-level=none:pools=none -b:v 400k",
		mpeg.MPEG2: "-c:v mpeg2video -bf 2 -g 12 -q:v 2",
	} {
		for _, form := range []string{"RTP", "TS"} {
			t.Run(string(codec)+" in "+form, func(t *testing.T) {
				var r playtest.Recording
				if form == "TS" {
					r = playtest.EncodeTS(t, options+" "+playtest.AAC, 7*mpeg.PacketSize)
				} else {
					r = playtest.EncodeRTP(t, options+" -an", "")
				}
				original := playtest.Decode(t, "-i", r.File)
				for freed, least := range map[time.Duration]int{never: 4, 700 * time.Millisecond: 22} {
					kept, left := across(r, 0.45, freed)
					data := slices.Concat(kept...)
					if form == "RTP" {
						data = elementary(codec, kept)
					}
					got := playtest.DecodeBytes(t, data)
					broken := slices.DeleteFunc(slices.Clone(got.Pictures), func(p string) bool { return slices.Contains(original.Pictures, p) })
					if len(broken) > 0 || len(got.Pictures) < least || len(got.Pictures) == len(original.Pictures) || (left == "") != (freed != never) {
						t.Errorf("freed after %v: %d of %d pictures, %d broken, ending as %q", freed, len(got.Pictures), len(original.Pictures), len(broken), left)
					}
					if !slices.Equal(got.Sounds, original.Sounds) {
						t.Errorf("%d of %d frames of sound", len(got.Sounds), len(original.Sounds))
					}
				}
			})
		}
	}
}

func TestTheNarrowerTheLinkTheLessIsLeft(t *testing.T) {
	clip := playtest.Clip(20*time.Second, 1)
	before := len(clip.Packets)
	for _, c := range []struct {
		share float64
		want  protocol.Thinning
	}{{0.8, protocol.ThinPictures}, {0.5, protocol.ThinPictures}, {0.1, protocol.ThinSlides}, {0.005, protocol.ThinSound}} {
		kept, left := across(clip, c.share, time.Hour)
		if left != c.want || len(kept) >= before {
			t.Errorf("at %v of the rate: %q, with %d packets after %d", c.share, left, len(kept), before)
		}
		before = len(kept)
	}
}

func TestOfAnUnknownCodecNothingIsLeftUntilThereIsRoom(t *testing.T) {
	clip := playtest.Clip(4*time.Second, 1)
	clip.Media.Tracks = []protocol.Track{{Kind: "video", Formats: []protocol.Format{{PayloadType: 96, Encoding: "VP9"}}}}
	pictures := func(freed time.Duration) int {
		kept, _ := across(clip, 0.9, freed)
		return len(slices.CompactFunc(kept, func(a, b []byte) bool { return playtest.Stamp(a) == playtest.Stamp(b) }))
	}
	// The first picture is finished, since the host had begun it.
	if limited, freed := pictures(time.Hour), pictures(2*time.Second); limited != 1 || freed != 51 {
		t.Errorf("%d pictures while limited, and %d when freed halfway through 100", limited, freed)
	}
}
