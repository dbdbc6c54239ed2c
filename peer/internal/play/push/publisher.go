package push

import (
	"fmt"
	"log/slog"
	"time"

	"github.com/bluenviron/gortmplib"
	"github.com/bluenviron/gortmplib/pkg/codecs"
	"github.com/bluenviron/mediacommon/v2/pkg/codecs/opus"

	"charms/peer/internal/play/frames"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// trackWait is how long one track waits for the other, since RTMP names both before the first frame.
	trackWait = 3 * time.Second
	// maxWaiting is above the frames of trackWait.
	maxWaiting = 1024
	// maxStepBack is the jitter in a track's times that is smoothed. More is a restart.
	maxStepBack = time.Second
)

// errChanged counts as the stream's end, after which it is opened again at once.
var errChanged = fmt.Errorf("%w in its present form", stream.ErrEnded)

// publisher turns packets into the frames of one RTMP connection.
type publisher struct {
	extractor frames.Extractor
	connect   func() (gortmplib.Conn, error)
	log       *slog.Logger

	frames       []frames.Frame // from a keyframe on, while there is no writer
	since        time.Time
	video, sound rtmpTrack
	writer       *gortmplib.Writer
	origin       time.Duration
}

type rtmpTrack struct {
	*gortmplib.Track
	format *frames.Format
	last   time.Duration
}

func newPublisher(describe func() protocol.Media, log *slog.Logger, connect func() (gortmplib.Conn, error)) *publisher {
	p := &publisher{connect: connect, log: log}
	p.extractor = frames.New(describe, func(f frames.Frame) {
		if rtmpCodec(f.Format) != nil && (!f.Video || f.Key || p.video.format != nil) {
			p.frames = append(p.frames, f)
			if track := p.track(f); p.writer == nil {
				track.format = f.Format
			}
		}
	})
	return p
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
	p.extractor.Write(packet)
	if p.writer == nil {
		if err := p.open(packet.At); err != nil || p.writer == nil {
			return err
		}
	}
	for _, f := range p.frames {
		if err := p.send(f); err != nil {
			return err
		}
	}
	p.frames = p.frames[:0]
	return nil
}

// open connects once the tracks are known.
func (p *publisher) open(now time.Time) error {
	video, sound := p.extractor.Codecs()
	if video != "" && !carries(video) || video == "" && sound != "" && !carries(sound) {
		return fmt.Errorf("%w: RTMP takes H.264 or H.265 with AAC or Opus, and this is %s %s; try srt://", ErrCodec, video, sound)
	}
	if len(p.frames) == 0 {
		p.since = now
		return nil
	}
	lacking := video != "" && p.video.format == nil || carries(sound) && p.sound.format == nil
	if lacking && now.Sub(p.since) < trackWait && len(p.frames) < maxWaiting {
		return nil
	}
	client, err := p.connect()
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

func (p *publisher) send(f frames.Frame) error {
	track, dts := p.track(f), f.DTS-p.origin
	if !f.Format.Same(track.format) || dts < track.last-maxStepBack {
		return errChanged
	}
	track.last = max(track.last, dts)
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
