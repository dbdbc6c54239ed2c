// Package movie gives a recording as a file that can be read from any offset,
// with no copy of its media and in memory that does not grow with its length.
//
//	slots ─► frames ─► samples.go: an index on disk ─► boxes.go: the MP4's head
//	slots ─► frames ─► body.go: the samples again, as they are read
package movie

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"charms/peer/internal/play/frames"
	"charms/peer/internal/play/mpegts"
	"charms/peer/internal/stream"
	"charms/protocol"
)

// probeSlots is how many slots with packets are looked at to learn the codecs.
const probeSlots = 2

// The errors of Open, and of a File's readers.
var (
	ErrEmpty   = errors.New("this host holds no picture or sound of the recording yet")
	ErrCodec   = errors.New("the recording cannot be made a file")
	ErrChanged = errors.New("the recording has changed on the disk while it was being read")
)

// Source is a recording, as a series of short slots. It is safe for concurrent use.
type Source interface {
	Slots() int
	// Read returns a slot's packets, which may be none, and their description.
	Read(slot int) ([]stream.Packet, protocol.Media, error)
}

// Container is a file's format, as its extension.
type Container string

// The containers.
const (
	MP4 Container = "mp4"
	TS  Container = "ts"
)

// File is safe for concurrent use.
type File interface {
	Container() Container
	// Size is -1 for a file that can only be read from its start.
	Size() int64
	// From returns the bytes from an offset on.
	From(ctx context.Context, offset int64) io.Reader
	// Close deletes its index.
	Close()
}

// Open reads a recording through once. It makes the wanted container, or TS if
// the stream came as that and MP4 cannot hold its codecs. An index goes in dir.
func Open(ctx context.Context, source Source, want Container, dir string) (File, error) {
	c, err := probe(source)
	switch {
	case err != nil:
		return nil, err
	case c.transport && (want == TS || !holds(c.video) || !holds(c.audio)):
		return openTS(ctx, source)
	case !holds(c.video) || c.video == "" && !holds(c.audio):
		return nil, fmt.Errorf("%w: it came as RTP with the codec %q, which cannot be repacked; a player program may play the stream live", ErrCodec, c.main())
	case want == TS:
		return remuxed{source}, nil
	}
	return openMP4(ctx, source, c, dir)
}

func holds(codec frames.Codec) bool {
	return slices.Contains([]frames.Codec{"", frames.H264, frames.H265, frames.AAC, frames.Opus, frames.MPEGAudio}, codec)
}

// contents is what a recording begins with.
type contents struct {
	transport    bool
	video, audio frames.Codec
	// languages has one entry for each sound track, and usual is the one that players should take.
	languages []string
	usual     int
}

func (c contents) main() frames.Codec {
	if c.video != "" {
		return c.video
	}
	return c.audio
}

func probe(source Source) (c contents, err error) {
	var extractor frames.Extractor
	for slot, left := 0, probeSlots; slot < source.Slots() && left > 0; slot++ {
		packets, media, err := source.Read(slot)
		if err != nil {
			return c, err
		}
		if len(packets) == 0 {
			continue
		}
		if left--; extractor == nil {
			extractor = frames.New(func() protocol.Media { return media }, func(frames.Frame) {})
			c.transport = slices.ContainsFunc(media.Tracks, mpegts.Carries)
		}
		for _, p := range packets {
			extractor.Write(p)
		}
	}
	if extractor == nil {
		return c, ErrEmpty
	}
	c.video, c.audio = extractor.Codecs()
	c.languages, c.usual = extractor.Sounds()
	if c.transport && c.main() == "" {
		c.video = "unknown"
	}
	return c, nil
}

// pieces is an io.Reader of what next returns, until that fails.
type pieces struct {
	ctx  context.Context
	next func() ([]byte, error)
	// skip is how many bytes to leave out at the start.
	skip int64
	rest []byte
}

func (p *pieces) Read(b []byte) (n int, err error) {
	for n < len(b) {
		for len(p.rest) == 0 {
			if err = p.ctx.Err(); err == nil {
				p.rest, err = p.next()
			}
			if err != nil {
				return n, err
			}
			skipped := min(p.skip, int64(len(p.rest)))
			p.rest, p.skip = p.rest[skipped:], p.skip-skipped
		}
		copied := copy(b[n:], p.rest)
		p.rest, n = p.rest[copied:], n+copied
	}
	return n, nil
}
