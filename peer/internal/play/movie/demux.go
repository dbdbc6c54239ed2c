package movie

import (
	"encoding/binary"
	"io"
	"slices"
	"time"

	"charms/peer/internal/play/frames"
	"charms/peer/internal/play/mpegts"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// maxSounds bounds the languages of a file, each of which costs a pass over the packets.
const maxSounds = 8

// trackFrame is a frame of one of a file's tracks: 0 is the video, and the sounds follow.
type trackFrame struct {
	frames.Frame
	track int
}

// demuxer gives the frames of all tracks, slot by slot, on one clock.
type demuxer struct {
	source Source
	// sounds are the stream's sound tracks, in the file's order.
	sounds []int
	// slot is the one that the queue was made of.
	slot       int
	media      protocol.Media
	extractors []*extractor
	queue      []trackFrame
	// before holds the last slot's packets, of MPEG-TS only.
	before []stream.Packet
}

// extractor takes one sound track. Each has a clock of its own, which its first picture ties to the others'.
type extractor struct {
	frames.Extractor
	pictured bool
	first    time.Duration
}

// soundOrder puts the usual sound track first.
func (c contents) soundOrder() []int {
	order := []int{max(c.usual, 0)}
	for i := range c.languages {
		if i != order[0] && len(order) < maxSounds {
			order = append(order, i)
		}
	}
	return order
}

func newDemuxer(source Source, sounds []int, from int) *demuxer {
	return &demuxer{source: source, sounds: sounds, slot: from - 1}
}

// next returns io.EOF after the last frame.
func (d *demuxer) next() (trackFrame, error) {
	for len(d.queue) == 0 {
		if err := d.advance(); err != nil {
			return trackFrame{}, err
		}
	}
	f := d.queue[0]
	d.queue = d.queue[1:]
	return f, nil
}

func (d *demuxer) advance() error {
	if d.slot++; d.slot > d.source.Slots() {
		return io.EOF
	}
	if d.slot == d.source.Slots() {
		for _, e := range d.extractors {
			e.Flush()
		}
		return nil
	}
	packets, media, err := d.source.Read(d.slot)
	if err != nil || len(packets) == 0 {
		return err
	}
	if d.media = media; d.extractors == nil {
		for i := range d.sounds {
			d.extractors = append(d.extractors, d.newExtractor(i))
		}
	}
	if slices.ContainsFunc(media.Tracks, mpegts.Carries) {
		packets, d.before = clearPauses(slices.Concat(d.before, packets), len(d.before)), packets
	}
	for _, p := range packets {
		for _, e := range d.extractors {
			e.Write(p)
		}
	}
	return nil
}

func (d *demuxer) newExtractor(i int) *extractor {
	e := &extractor{}
	e.Extractor = frames.NewWithSound(func() protocol.Media { return d.media }, frames.SoundAt(d.sounds[i]), func(f frames.Frame) {
		switch lead := d.extractors[0]; {
		case !f.Video && e.pictured && lead.pictured:
			f.PTS += lead.first - e.first
			fallthrough
		case !f.Video:
			d.queue = append(d.queue, trackFrame{f, 1 + i})
		case !e.pictured:
			e.pictured, e.first = true, f.PTS
			fallthrough
		default:
			if i == 0 && f.Video {
				d.queue = append(d.queue, trackFrame{f, 0})
			}
		}
	})
	return e
}

// appendPayload appends a frame as MP4 holds it.
func appendPayload(b []byte, f frames.Frame) []byte {
	if !f.Video {
		return append(b, f.Units[0]...)
	}
	for _, unit := range f.Units {
		b = append(binary.BigEndian.AppendUint32(b, uint32(len(unit))), unit...)
	}
	return b
}
