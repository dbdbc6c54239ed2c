package frames_test

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/mpeg/mpegtest"
	"charms/peer/internal/play/frames"
	"charms/peer/internal/play/playtest"
	"charms/peer/internal/sequence"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// ffmpeg's PIDs.
const videoPID, soundPID, mapPID mpeg.PID = 0x100, 0x101, 0x1000

func encode(t *testing.T, options string) (ts []byte) {
	for _, p := range playtest.EncodeTS(t, options, 1316).Packets {
		ts = append(ts, p.Data...)
	}
	return ts
}

// extracted is what two seconds of a transport stream yield.
type extracted struct {
	frames.Extractor
	pictures, sounds []frames.Frame
}

func extract(ts []byte) *extracted {
	e := new(extracted)
	e.Extractor = frames.New(func() protocol.Media { return protocol.Media{Tracks: []protocol.Track{sequence.BareTS()}} }, func(f frames.Frame) {
		if f.Video {
			e.pictures = append(e.pictures, f)
		} else {
			e.sounds = append(e.sounds, f)
		}
	})
	for at := 0; at < len(ts); at += mpeg.PacketSize {
		e.Write(stream.Packet{Data: ts[at:][:mpeg.PacketSize], At: playtest.Epoch.Add(2 * time.Second * time.Duration(at) / time.Duration(len(ts)))})
	}
	e.Flush()
	return e
}

// repack returns the tables, and then the video in the PES packets that regroup makes of ffmpeg's.
func repack(ts []byte, regroup func(packets [][]byte) [][]byte) []byte {
	var packets [][]byte
	for p := range mpeg.Packets(ts) {
		if p.PID() == videoPID && p.UnitStart() {
			packets = append(packets, nil)
		}
		if p.PID() == videoPID {
			packets[len(packets)-1] = append(packets[len(packets)-1], p.Payload()...)
		}
	}
	var m mpegtest.Muxer
	m.Write(mpegtest.Without(ts, videoPID, soundPID))
	for _, pes := range regroup(packets) {
		for start := true; len(pes) > 0; start = false {
			pes = m.Packet(videoPID, start, nil, pes)
		}
	}
	return m.Take()
}

func body(pes []byte) []byte {
	header, _ := mpeg.ParsePES(pes)
	return pes[header.Size:]
}

// withMap gives each PMT the body that change makes of it.
func withMap(ts []byte, change func(body []byte) []byte) []byte {
	return mpegtest.Rewrite(ts, func(p mpeg.Packet) []byte {
		if p.PID() == mapPID {
			new(mpeg.Sections).Add(p, func(s mpeg.Section) {
				p = mpeg.NewSection(mpeg.TablePMT, s.Extension(), 0, change(bytes.Clone(s.Body()))).AppendPackets(nil, mapPID)
			})
		}
		return p
	})
}

func wantSame(t *testing.T, what string, got, want []frames.Frame) {
	t.Helper()
	if len(got) != len(want) || len(want) == 0 {
		t.Fatalf("%s: %d frames for %d", what, len(got), len(want))
	}
	for i, f := range got {
		if (f.PTS-want[i].PTS).Abs() > time.Millisecond || f.AfterLoss != want[i].AfterLoss || !f.Format.Same(want[i].Format) {
			t.Fatalf("%s: frame %d is shown at %v for %v, follows a loss (%v) or has another format", what, i, f.PTS, want[i].PTS, f.AfterLoss)
		}
	}
}

func TestPicturesThatShareAPESPacketKeepTheirTimes(t *testing.T) {
	for name, options := range map[string]string{
		"a pyramid of B-frames":   playtest.H264 + " -x264-params bframes=3:b-adapt=0:keyint=12",
		"open groups, interlaced": playtest.H264 + " -flags +ildct -x264-params b-adapt=0:open-gop=1",
		"no B-frames":             playtest.H264 + " -bf 0",
		"H.265":                   "-c:v libx265 -preset ultrafast -x265-params log-level=none:pools=none:keyint=20",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ts := encode(t, options+" -an")
			for _, share := range []int{2, 3, 5, 17} {
				shared := repack(ts, func(packets [][]byte) (all [][]byte) {
					for group := range slices.Chunk(packets, share) {
						pes := group[0]
						for _, later := range group[1:] {
							pes = append(pes, body(later)...)
						}
						all = append(all, pes)
					}
					return all
				})
				wantSame(t, "shared", extract(shared).pictures, extract(ts).pictures)
			}
		})
	}
}

func TestTheSetsThatAPictureUsesDescribeIt(t *testing.T) {
	t.Parallel()
	ts, other := encode(t, playtest.H264+" -an"), extract(encode(t, playtest.H264+" -an -frames 1 -s 64x48 -x264-params sps-id=1")).pictures[0].Format
	whole := extract(ts).pictures
	got := extract(repack(ts, func(packets [][]byte) [][]byte {
		for i, pes := range packets {
			own := whole[0].Format.PPS
			packets[i] = bytes.Replace(pes, own, bytes.Join([][]byte{own, other.SPS, other.PPS}, []byte(mpeg.StartCode)), 1)
		}
		return packets
	})).pictures
	wantSame(t, "two SPS", got, whole)
	for _, set := range [][]byte{whole[0].Format.SPS, whole[0].Format.PPS, other.SPS, other.PPS} {
		if !slices.ContainsFunc(got[25].Units, func(unit []byte) bool { return bytes.Equal(unit, set) }) || len(got[25].Format.OtherPPS) > 0 {
			t.Errorf("the second keyframe lacks % x, or is described with another SPS's PPS", set)
		}
	}
}

func TestTablesAsReceiversWriteThem(t *testing.T) {
	t.Parallel()
	const firstElement, secondElement = 4, 9
	ts := encode(t, playtest.H264+" "+playtest.AAC)
	whole, turn := extract(ts), false

	got := extract(withMap(ts, func(body []byte) []byte {
		if turn = !turn; turn { // another dish's lists subtitles too
			body = append(body, 0x06, 0xe7, 0, 0xf0, 2, 0x59, 0)
		}
		return body
	}))
	wantSame(t, "pictures under two PMTs in turn", got.pictures, whole.pictures)
	wantSame(t, "sound under two PMTs in turn", got.sounds, whole.sounds)

	got = extract(withMap(ts, func(body []byte) []byte { body[secondElement] = 0x06; return body }))
	wantSame(t, "sound listed as private data", got.sounds, whole.sounds)

	got = extract(withMap(ts, func(body []byte) []byte { return slices.Insert(body, firstElement, 0x0f, 0xe7, 0, 0xf0, 0) }))
	if languages, chosen := got.Sounds(); len(languages) != 2 || chosen != 1 || len(got.sounds) == 0 {
		t.Errorf("of two languages, the one that does not arrive is played: %d frames of track %d", len(got.sounds), chosen)
	}
	wantSame(t, "pictures while the language changes", got.pictures, whole.pictures)
}

func TestSoundThatYieldsNoFramesIsNamed(t *testing.T) {
	const eld = "\x56\xe0\x09\x20\x00\xf8\xe6\x40\x1f\xe0\x08\x00" // a LOAS frame with its configuration
	for want, element := range map[frames.Codec]string{
		"AC-3":    "\x06\xe0\x31\xf0\x06\x05\x04AC-3",
		"DTS":     "\x06\xe0\x31\xf0\x02\x7b\x00",
		"AAC-ELD": "\x11\xe0\x31\xf0\x00",
	} {
		var m mpegtest.Muxer
		m.Tables(0x1b)
		m.Table(mpegtest.MapPID, mpeg.NewSection(mpeg.TablePMT, 1, 1, []byte("\xe0\x31\xf0\x00"+element)))
		for i := range 10 {
			m.Packet(mpegtest.SoundPID, true, nil, mpegtest.PES(0xbd, i*900, []byte(eld)))
		}
		if _, got := extract(m.Take()).Codecs(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
