package frames

import (
	"slices"
	"time"

	"charms/peer/internal/mpeg"
	"charms/peer/internal/play/rtptime"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// fromRTP extracts frames from elementary RTP tracks.
type fromRTP struct {
	soundList
	describe     func() protocol.Media
	emit         func(Frame)
	timeline     *rtptime.Timeline
	video, audio rtpTrack
	sounds       *sounds // nil until some have come
}

type rtpTrack struct {
	index       int // -1 where there is none
	codec       Codec
	payloadType uint8
	take        func(*rtptime.Packet) // nil for a codec that yields no frames
}

func newFromRTP(media protocol.Media, describe func() protocol.Media, choice SoundChoice, emit func(Frame)) *fromRTP {
	e := &fromRTP{describe: describe, emit: emit, timeline: rtptime.New(media), video: rtpTrack{index: -1}, audio: rtpTrack{index: -1}}
	if tracks, codecs := tracksOf(media, "video", H264, H265); len(tracks) > 0 {
		e.video = tracks[best(codecs, H264, H265)]
	}
	if tracks, codecs := tracksOf(media, "audio", AAC, Opus, MPEGAudio); len(tracks) > 0 {
		e.chosen = choice.among(codecs)
		e.audio = tracks[e.chosen]
		for _, track := range tracks {
			e.languages = append(e.languages, media.Tracks[track.index].Language)
		}
	}
	return e
}

// tracksOf returns the tracks of a kind, each with its best format.
func tracksOf(media protocol.Media, kind string, wanted ...Codec) (tracks []rtpTrack, codecs []Codec) {
	for index, track := range media.Tracks {
		var own []Codec
		for _, format := range track.Formats {
			own = append(own, exactCodec(format))
		}
		if i := best(own, wanted...); track.Kind == kind && i >= 0 {
			tracks = append(tracks, rtpTrack{index: index, codec: own[i], payloadType: track.Formats[i].PayloadType})
			codecs = append(codecs, own[i])
		}
	}
	return tracks, codecs
}

func (e *fromRTP) Codecs() (video, audio Codec) { return e.video.codec, e.sounds.name(e.audio.codec) }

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

// Flush has nothing to do, since RTP marks the end of a picture.
func (e *fromRTP) Flush() {}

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
	track.codec = exactCodec(format)
	if track == &e.audio {
		e.sounds = &sounds{emit: e.emit}
		return soundReceiver(format, e.sounds)
	}
	if track.codec != H264 && track.codec != H265 {
		return nil
	}
	a := &accessUnits{pictures: pictures{codec: track.codec, emit: e.emit}}
	for _, set := range ParameterSets(format) {
		a.sets.learn(a.codec, set)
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
