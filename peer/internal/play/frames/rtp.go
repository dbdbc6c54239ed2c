package frames

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/bluenviron/gortsplib/v5/pkg/format/rtpmpeg1audio"
	"github.com/bluenviron/gortsplib/v5/pkg/format/rtpmpeg4audio"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/mpeg4audio"
	"github.com/pion/rtp"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/play/rtptime"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// maxLATM is above any AudioMuxElement.
	maxLATM = 64 << 10
	// maxFragments is more packets than any frame of sound is cut into.
	maxFragments = 32
)

// fromRTP extracts frames from elementary RTP tracks.
type fromRTP struct {
	describe     func() protocol.Media
	emit         func(Frame)
	timeline     *rtptime.Timeline
	video, audio rtpTrack
}

type rtpTrack struct {
	index       int // -1 where there is none
	codec       Codec
	payloadType uint8
	take        func(*rtptime.Packet) // nil for a codec that yields no frames
}

func newFromRTP(media protocol.Media, describe func() protocol.Media, emit func(Frame)) *fromRTP {
	return &fromRTP{
		describe: describe, emit: emit, timeline: rtptime.New(media),
		video: pick(media, "video", H264, H265), audio: pick(media, "audio", AAC, Opus, MPEGAudio),
	}
}

// pick returns the first track of a kind with the best codec, or else the first at all.
func pick(media protocol.Media, kind string, best ...Codec) rtpTrack {
	for _, want := range append(best, "") {
		for i, track := range media.Tracks {
			for _, format := range track.Formats {
				if codec := codecOf(format); track.Kind == kind && (codec == want || want == "") {
					return rtpTrack{index: i, codec: codec, payloadType: format.PayloadType}
				}
			}
		}
	}
	return rtpTrack{index: -1}
}

func (e *fromRTP) Codecs() (video, audio Codec) { return e.video.codec, e.audio.codec }

func (e *fromRTP) Write(p stream.Packet) {
	track := &e.video
	if p.Lane.Track() != track.index {
		track = &e.audio
	}
	if p.Lane.Track() != track.index {
		return
	}
	if p.Lane.IsControl() {
		e.timeline.Note(p)
		return
	}
	placed := e.timeline.Place(p)
	if placed == nil {
		return
	}
	if placed.Fresh {
		track.take = e.receiver(track)
	}
	if track.take != nil && placed.Format.PayloadType == track.payloadType {
		track.take(placed)
	}
}

// receiver returns what takes a track's packets until the encoder restarts.
func (e *fromRTP) receiver(track *rtpTrack) func(*rtptime.Packet) {
	tracks := e.describe().Tracks
	if track.index >= len(tracks) {
		return nil
	}
	formats := tracks[track.index].Formats
	i := slices.IndexFunc(formats, func(f protocol.Format) bool { return f.PayloadType == track.payloadType })
	if i < 0 {
		return nil
	}
	format := formats[i]
	track.codec = codecOf(format)
	if track == &e.audio {
		return soundReceiver(format, &sounds{emit: e.emit})
	}
	if track.codec != H264 && track.codec != H265 {
		return nil
	}
	a := &accessUnits{pictures: pictures{codec: track.codec, emit: e.emit}}
	for _, set := range ParameterSets(format) {
		a.learn(set)
	}
	return a.take
}

// accessUnits collects the packets of each picture.
type accessUnits struct {
	pictures
	units   [][]byte
	size    int
	open    bool // the last unit lacks its end
	damaged bool
	stamp   uint32
	pts     time.Duration
}

func (a *accessUnits) take(p *rtptime.Packet) {
	// Loss may have taken the end of the picture in hand. Whether it took the
	// start of the next shows in that one's first slice.
	if p.Missing > 0 {
		a.lost, a.damaged = true, a.size > 0
	}
	if p.Timestamp != a.stamp {
		a.finish()
	}
	a.stamp, a.pts = p.Timestamp, p.Time
	mpeg.EachPiece(a.codec.syntax(), p.Payload, a.addPiece)
	if p.Marker {
		a.finish()
	}
}

func (a *accessUnits) addPiece(p mpeg.Piece) {
	a.size += len(p.Body)
	if p.First == a.open || a.size > maxPicture || len(a.units) > maxUnits {
		a.damaged = true
	}
	if a.damaged {
		return
	}
	if p.First {
		a.units = append(a.units, nil)
	}
	last := len(a.units) - 1
	a.units[last], a.open = p.Append(a.units[last]), !p.Last
}

func (a *accessUnits) finish() {
	if a.damaged || a.open {
		a.lost = true
	} else {
		a.add(a.units, a.pts)
	}
	a.units, a.size, a.open, a.damaged = nil, 0, false, false
}

func soundReceiver(format protocol.Format, a *sounds) func(*rtptime.Packet) {
	config, _ := hex.DecodeString(param(format, "config")) // what is unusable is refused below
	switch codec := codecOf(format); {
	case codec == Opus && format.Channels <= 2:
		a.format = &Format{Codec: Opus, Rate: opusRate, Channels: 2}
		return func(p *rtptime.Packet) {
			a.next = p.Time
			a.add(p.Payload)
		}
	case codec == MPEGAudio:
		a.format = &Format{Codec: MPEGAudio}
		return decoded(a, new(rtpmpeg1audio.Decoder).Decode)
	case strings.EqualFold(format.Encoding, "MP4A-LATM"):
		if mux := new(mpeg4audio.StreamMuxConfig); mux.Unmarshal(config) == nil {
			a.mux = mux
		}
		present := param(format, "cpresent")
		return latmReceiver(a, present == "1" || present == "" && a.mux == nil)
	case codec == AAC:
		var parsed mpeg4audio.AudioSpecificConfig
		if parsed.Unmarshal(config) != nil {
			return nil
		}
		a.setAAC(parsed)
		width := func(name, usual string) int {
			n, _ := strconv.Atoi(cmp.Or(param(format, name), usual))
			return min(max(n, 0), 16)
		}
		return decoded(a, (&rtpmpeg4audio.Decoder{
			SizeLength:  max(1, width("sizelength", "13")),
			IndexLength: width("indexlength", "0"), IndexDeltaLength: width("indexdeltalength", "0"),
		}).Decode)
	}
	return nil
}

// decoded adapts a depacketiser of gortsplib.
func decoded(a *sounds, decode func(*rtp.Packet) ([][]byte, error)) func(*rtptime.Packet) {
	waiting := 0
	return func(p *rtptime.Packet) {
		packet := rtp.Packet{Header: p.Header, Payload: bytes.Clone(p.Payload)} // it keeps fragments
		if waiting++; waiting > maxFragments {
			waiting = 1
			_, _ = decode(new(rtp.Packet)) // an empty packet makes it drop them
		}
		units, err := decode(&packet)
		if err != nil {
			return
		}
		a.next, waiting = p.Time, 0
		for _, unit := range units {
			a.add(unit)
		}
	}
}

func latmReceiver(a *sounds, configInside bool) func(*rtptime.Packet) {
	var element []byte
	var stamp uint32
	return func(p *rtptime.Packet) {
		if p.Missing > 0 || p.Timestamp != stamp || len(element) > maxLATM {
			element = element[:0]
		}
		element, stamp = append(element, p.Payload...), p.Timestamp
		if p.Marker {
			a.next = p.Time
			a.addLATM(element, configInside)
			element = element[:0]
		}
	}
}
