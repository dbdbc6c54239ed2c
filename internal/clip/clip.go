// Package clip is a small test lecture that needs no encoder: eight seconds of
// moving H.264 with B-frames and a keyframe each second, and an AAC tone,
// looped for ever as RTP.
package clip

import (
	"bytes"
	"cmp"
	_ "embed"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/bluenviron/mediacommon/v2/pkg/formats/fmp4"
	"github.com/bluenviron/mediacommon/v2/pkg/formats/mp4/codecs"

	"charms/protocol"
)

//go:generate ffmpeg -v error -y -f lavfi -i testsrc2=480x270:25:d=8 -f lavfi -i sine=440:r=48000:d=8:b=2 -c:v libx264 -preset veryslow -refs 2 -pix_fmt yuv420p -b:v 220k -bf 2 -g 25 -sc_threshold 0 -c:a aac -b:a 24k -bitexact -movflags frag_keyframe+empty_moov+default_base_moof+skip_trailer clip.mp4

//go:embed clip.mp4
var file []byte

// length is a whole number of pictures and of AAC frames, so the loop has no seam.
const length = 8 * time.Second

// The tracks, in the order of the SDP.
const (
	video = iota
	audio
)

var (
	payloadTypes = [2]uint8{96, 97}
	clockRates   = [2]int{90000, 48000}
)

// sample is one picture or AAC frame.
type sample struct {
	track int
	due   time.Duration // when to send it
	stamp int64         // when to show it, on the track's RTP clock
	data  []byte
}

// film is the parsed file.
type film struct {
	sps, pps, audioConfig []byte
	samples               []sample
}

// load parses the embedded file, whose soundness the tests prove.
func load() film {
	f, err := parse()
	if err != nil {
		panic("the embedded clip is damaged: " + err.Error())
	}
	return f
}

func parse() (film, error) {
	var head fmp4.Init
	var parts fmp4.Parts
	if err := errors.Join(head.Unmarshal(bytes.NewReader(file)), parts.Unmarshal(file)); err != nil {
		return film{}, err
	}
	pictures, isH264 := head.Tracks[video].Codec.(*codecs.H264)
	sound, isAAC := head.Tracks[audio].Codec.(*codecs.MPEG4Audio)
	if !isH264 || !isAAC {
		return film{}, errors.New("it is not H.264 and AAC")
	}
	config, err := sound.Config.Marshal()
	f := film{sps: pictures.SPS, pps: pictures.PPS, audioConfig: config}
	var next [2]int64
	for _, part := range parts {
		for _, run := range part.Tracks {
			track := run.ID - 1
			scale := int64(head.Tracks[track].TimeScale)
			for _, s := range run.Samples {
				due := time.Duration(next[track]) * time.Second / time.Duration(scale)
				stamp := (next[track] + int64(s.PTSOffset)) * int64(clockRates[track]) / scale
				if track == audio {
					next[track] += 1024 // the file stretches the first frame to meet the first picture
				} else {
					next[track] += int64(s.Duration)
				}
				if due < length {
					f.samples = append(f.samples, sample{track, due, stamp, s.Payload})
				}
			}
		}
	}
	slices.SortStableFunc(f.samples, func(a, b sample) int {
		return cmp.Or(cmp.Compare(a.due, b.due), cmp.Compare(a.track, b.track))
	})
	return f, err
}

// Media describes the clip's two tracks, video first.
func Media() protocol.Media {
	f, b64 := load(), base64.StdEncoding.EncodeToString
	return protocol.Media{Title: "Test lecture", Tracks: []protocol.Track{
		{Kind: "video", Formats: []protocol.Format{{
			PayloadType: payloadTypes[video], Encoding: "H264", ClockRate: clockRates[video],
			Params: fmt.Sprintf("packetization-mode=1;profile-level-id=%X;sprop-parameter-sets=%s,%s",
				f.sps[1:4], b64(f.sps), b64(f.pps)),
		}}},
		{Kind: "audio", Formats: []protocol.Format{{
			PayloadType: payloadTypes[audio], Encoding: "MPEG4-GENERIC", ClockRate: clockRates[audio], Channels: 1,
			Params: "profile-level-id=1;mode=AAC-hbr;sizelength=13;indexlength=3;indexdeltalength=3;config=" +
				hex.EncodeToString(f.audioConfig),
		}}},
	}}
}

// SDP describes the clip as sent to an address: video to its port, and audio
// two ports above.
func SDP(to netip.AddrPort) string {
	family, address := "IP6", to.Addr().WithZone("").String()
	if to.Addr().Is4() {
		family = "IP4"
		if to.Addr().IsMulticast() {
			address += "/1"
		}
	}
	media := Media()
	var text strings.Builder
	fmt.Fprintf(&text, "v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=%s\r\nc=IN %s %s\r\nt=0 0\r\n", media.Title, family, address)
	for i, track := range media.Tracks {
		f := track.Formats[0]
		fmt.Fprintf(&text, "m=%s %d RTP/AVP %d\r\n", track.Kind, int(to.Port())+2*i, f.PayloadType)
		fmt.Fprintf(&text, "a=rtpmap:%d %s/%d\r\na=fmtp:%[1]d %[4]s\r\n", f.PayloadType, f.Encoding, f.ClockRate, f.Params)
	}
	return text.String()
}
