package movie

import (
	"context"
	"errors"
	"hash/crc32"
	"io"
	"os"
)

// mp4 is a head and an index, both in temporary files.
type mp4 struct {
	source   Source
	sounds   []int
	index    index
	head     *os.File
	headSize int64
}

func openMP4(ctx context.Context, source Source, c contents, dir string) (_ File, err error) {
	m := &mp4{source: source, sounds: c.soundOrder()}
	defer func() {
		if err != nil {
			m.Close()
		}
	}()
	if m.index.file, err = os.CreateTemp(dir, "index"); err != nil {
		return nil, err
	}
	if m.head, err = os.CreateTemp(dir, "head"); err != nil {
		return nil, err
	}
	if err := m.index.build(ctx, newDemuxer(source, m.sounds, 0), c.languages); err != nil {
		return nil, err
	}
	if m.index.rows == 0 {
		return nil, ErrEmpty
	}
	// The head says where the samples are, which depends on its own size.
	if m.headSize, err = writeHead(m.head, &m.index, 0); err != nil {
		return nil, err
	}
	_, err = writeHead(m.head, &m.index, m.headSize)
	return m, err
}

func (m *mp4) Container() Container { return MP4 }
func (m *mp4) Size() int64          { return m.headSize + m.index.bytes }

func (m *mp4) Close() {
	for _, file := range []*os.File{m.index.file, m.head} {
		if file != nil {
			_ = file.Close()
			_ = os.Remove(file.Name())
		}
	}
}

func (m *mp4) From(ctx context.Context, offset int64) io.Reader {
	inBody := max(0, offset-m.headSize)
	row, start, err := m.index.rowAt(inBody)
	b := &body{mp4: m, ctx: ctx, rows: m.index.rowReader(row), err: err}
	head := io.NewSectionReader(m.head, offset, max(0, m.headSize-offset))
	return io.MultiReader(head, &pieces{ctx: ctx, next: b.next, skip: inBody - start})
}

// body makes the samples anew from the packets. It knows each by its size and
// checksum, so it can begin anywhere, and frames that were fetched since do no harm.
type body struct {
	*mp4
	ctx     context.Context
	rows    func() (sample, error)
	err     error
	demuxer *demuxer
	payload []byte
}

func (b *body) next() ([]byte, error) {
	s, err := b.rows()
	if b.err != nil {
		return nil, b.err
	} else if err != nil {
		return nil, err
	}
	// The last start is for a stream that sent its parameter sets only once.
	for _, from := range []int{-1, s.from, 0} {
		if from >= 0 {
			b.demuxer = newDemuxer(b.source, b.sounds, from)
		}
		if found, err := b.find(s); found || err != nil {
			return b.payload, err
		}
	}
	return nil, ErrChanged
}

func (b *body) find(s sample) (bool, error) {
	for b.demuxer != nil && b.demuxer.slot <= s.slot+1 {
		f, err := b.demuxer.next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err = errors.Join(err, b.ctx.Err()); err != nil {
			return false, err
		}
		if f.track == int(s.track) {
			if b.payload = appendPayload(b.payload[:0], f.Frame); len(b.payload) == int(s.size) && crc32.ChecksumIEEE(b.payload) == s.checksum {
				return true, nil
			}
		}
	}
	return false, nil
}
