package push

import (
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/bluenviron/gortmplib"
	"github.com/bluenviron/gortmplib/pkg/codecs"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/opus"

	"charms/peer/internal/play/frames"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// RTMP names both tracks before the first frame. So pictures wait soundWait for
	// sound, and sound waits keyWait for a keyframe, which outlasts the 10 s that x264 leaves between two.
	soundWait, keyWait = 3 * time.Second, 12 * time.Second
	// maxWaiting is above the frames of soundWait.
	maxWaiting = 1024
	// maxStepBack is the jitter in a track's times that is smoothed. More is a restart.
	maxStepBack = time.Second
)

// publisher turns packets into the frames of RTMP. Where the tracks change, it goes on over a new connection.
type publisher struct {
	extractor frames.Extractor
	server    server
	log       *slog.Logger

	frames       []frames.Frame // from a keyframe on, while there is no writer
	since        time.Time      // when the first of them came
	video, sound rtmpTrack
	writer       *gortmplib.Writer
	origin       time.Duration
}

// server holds one connection at a time.
type server interface {
	connect() (gortmplib.Conn, error)
	hangUp()
}

type rtmpTrack struct {
	*gortmplib.Track
	format *frames.Format
	last   time.Duration
}

func newPublisher(describe func() protocol.Media, to server, log *slog.Logger) *publisher {
	p := &publisher{server: to, log: log}
	p.extractor = frames.New(describe, p.take)
	return p
}

func (p *publisher) take(f frames.Frame) {
	if rtmpCodec(f.Format) == nil || f.Video && !f.Key && p.video.format == nil {
		return
	}
	if p.writer == nil {
		if p.video.format == nil { // sound that has waited would leave as a burst
			from := f.DTS - soundWait
			if f.Video {
				from = f.DTS
			}
			p.frames = slices.DeleteFunc(p.frames, func(sound frames.Frame) bool { return sound.DTS < from })
		}
		p.track(f).format = f.Format
	}
	p.frames = append(p.frames, f)
}

func (p *publisher) track(f frames.Frame) *rtmpTrack {
	if f.Video {
		return &p.video
	}
	return &p.sound
}

func rtmpCodec(f *frames.Format) codecs.Codec {
	switch f.Codec {
	case frames.H264:
		return &codecs.H264{SPS: f.SPS, PPS: f.PPS}
	case frames.H265:
		return &codecs.H265{VPS: f.VPS, SPS: f.SPS, PPS: f.PPS}
	case frames.AAC:
		return &codecs.MPEG4Audio{Config: &f.Config}
	case frames.Opus:
		return &codecs.Opus{IDHeader: &opus.IDHeader{Version: 1, ChannelCount: uint8(f.Channels), InputSampleRate: uint32(f.Rate)}}
	}
	return nil
}

func carries(codec frames.Codec) bool { return rtmpCodec(&frames.Format{Codec: codec}) != nil }

func (p *publisher) write(packet stream.Packet) error {
	if len(p.frames) == 0 {
		p.since = packet.At
	}
	p.extractor.Write(packet)
	if p.writer == nil {
		if err := p.open(packet.At); err != nil || p.writer == nil {
			return err
		}
	}
	for i, f := range p.frames {
		if !f.Video && p.sound.last == 0 && f.DTS < p.origin { // it lags, and is of the time before the first keyframe
			continue
		}
		if !p.fits(f) {
			p.restart(p.frames[i:], packet.At)
			return nil
		}
		if err := p.send(f); err != nil {
			return err
		}
	}
	p.frames = p.frames[:0]
	return nil
}

// restart keeps the frames in hand: the next keyframe may be further off than sound waits.
func (p *publisher) restart(rest []frames.Frame, now time.Time) {
	p.server.hangUp()
	p.frames, p.since, p.video, p.sound, p.writer = nil, now, rtmpTrack{}, rtmpTrack{}, nil
	for _, f := range rest {
		p.take(f)
	}
}

// open connects once the tracks are known.
func (p *publisher) open(now time.Time) error {
	video, sound := p.extractor.Codecs()
	if video != "" && !carries(video) || video == "" && sound != "" && !carries(sound) {
		return fmt.Errorf("%w: RTMP takes H.264 or H.265 with AAC or Opus, and this is %s %s; try srt://", ErrCodec, video, sound)
	}
	if len(p.frames) == 0 {
		return nil
	}
	var wait time.Duration
	if video != "" && p.video.format == nil {
		wait = keyWait
	} else if carries(sound) && p.sound.format == nil {
		wait = soundWait
	}
	if now.Sub(p.since) < wait && len(p.frames) < maxWaiting {
		return nil
	}
	client, err := p.server.connect()
	if err != nil {
		return err
	}
	if sound != "" && !carries(sound) {
		p.log.Warn("the output has no sound, as RTMP does not carry its codec: try srt://", "codec", sound)
	}
	p.writer, p.origin = &gortmplib.Writer{Conn: client}, p.frames[0].DTS
	for _, f := range p.frames {
		p.origin = min(p.origin, f.DTS)
	}
	for _, track := range []*rtmpTrack{&p.video, &p.sound} {
		if track.format != nil {
			track.Track = &gortmplib.Track{Codec: rtmpCodec(track.format)}
			p.writer.Tracks = append(p.writer.Tracks, track.Track)
		}
	}
	return p.writer.Initialize()
}

// fits reports whether the connection can go on with a frame.
func (p *publisher) fits(f frames.Frame) bool {
	track := p.track(f)
	return f.Format.Same(track.format) && f.DTS-p.origin >= track.last-maxStepBack
}

func (p *publisher) send(f frames.Frame) error {
	track := p.track(f)
	track.last = max(track.last, f.DTS-p.origin)
	pts := max(f.PTS-p.origin, track.last)
	switch f.Format.Codec {
	case frames.H264:
		return p.writer.WriteH264(track.Track, pts, track.last, f.Units)
	case frames.H265:
		return p.writer.WriteH265(track.Track, pts, track.last, f.Units)
	case frames.Opus:
		return p.writer.WriteOpus(track.Track, pts, f.Units[0])
	}
	return p.writer.WriteMPEG4Audio(track.Track, pts, f.Units[0])
}
