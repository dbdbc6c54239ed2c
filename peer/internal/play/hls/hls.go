// Package hls serves streams by HTTP Live Streaming, for phones. A stream is
// cut once for all its viewers, from the first request until shortly after the last.
package hls

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"time"

	"charms/internal/contain"
	"charms/peer/internal/play"
	"charms/peer/internal/play/fragments"
	"charms/peer/internal/stream"
	"charms/protocol"
)

const (
	// idleTimeout is several reloads of a playlist with the longest usual segments.
	idleTimeout = 30 * time.Second
	// patience is longer than a repair takes. After it, a break is filled as it goes on, so that the playlist does not stand still.
	patience = 800 * time.Millisecond
	// maxStreams bounds the memory for segments.
	maxStreams = 16
)

var (
	// ErrBusy says that too many streams are being cut, or that the service is closed.
	ErrBusy = errors.New("too many streams are being served by HLS")
	// ErrCodec says that phones can play nothing of a stream.
	ErrCodec = errors.New("phones cannot play this stream")
)

// Service is safe for concurrent use.
type Service struct {
	library stream.Library
	running sync.WaitGroup

	mu     sync.Mutex
	jobs   map[protocol.StreamName]*job
	closed bool
}

// job cuts one stream.
type job struct {
	*window
	idle *time.Timer
	stop context.CancelFunc
}

// New returns a service that runs nothing yet.
func New(library stream.Library) *Service {
	return &Service{library: library, jobs: map[protocol.StreamName]*job{}}
}

// Close lets go of every stream.
func (s *Service) Close() {
	s.mu.Lock()
	s.closed = true
	for _, j := range s.jobs {
		j.stop()
	}
	s.mu.Unlock()
	s.running.Wait()
}

// Playlist subscribes if need be, and waits until there is enough to play.
// The playlist names its files as hls/FILE.
func (s *Service) Playlist(ctx context.Context, name protocol.StreamName) ([]byte, error) {
	j := s.job(name, true)
	if j == nil {
		return nil, ErrBusy
	}
	select {
	case <-j.ready:
		return j.playlist()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// File is a file in parts, which are shared by all who read it and never changed.
type File [][]byte

// Reader returns the file's bytes.
func (f File) Reader() *io.SectionReader {
	size := 0
	for _, part := range f {
		size += len(part)
	}
	return io.NewSectionReader(f, 0, int64(size))
}

// ReadAt implements io.ReaderAt.
func (f File) ReadAt(dst []byte, offset int64) (n int, err error) {
	for _, part := range f {
		skipped := min(offset, int64(len(part)))
		offset -= skipped
		n += copy(dst[n:], part[skipped:])
	}
	if n < len(dst) {
		err = io.EOF
	}
	return n, err
}

// File returns a file of a playlist, or nil if it is gone.
func (s *Service) File(name protocol.StreamName, file string) File {
	if j := s.job(name, false); j != nil {
		return j.file(file)
	}
	return nil
}

func (s *Service) job(name protocol.StreamName, start bool) *job {
	s.mu.Lock()
	defer s.mu.Unlock()
	if j := s.jobs[name]; j != nil {
		j.idle.Reset(idleTimeout)
		return j
	}
	if !start || s.closed || len(s.jobs) >= maxStreams {
		return nil
	}
	ctx, stop := context.WithCancel(context.Background())
	j := &job{window: newWindow(), idle: time.AfterFunc(idleTimeout, stop), stop: stop}
	s.jobs[name] = j
	s.running.Go(func() {
		defer stop()
		j.fail(contain.Run(slog.Default(), "HLS", func() error {
			return play.Follow(ctx, s.library, name, stream.LastKeyframe, func(r stream.Reader) error { return follow(ctx, name, r, j.window) })
		}))
		s.mu.Lock()
		defer s.mu.Unlock()
		j.idle.Stop()
		delete(s.jobs, name)
	})
	return j
}

func follow(ctx context.Context, name protocol.StreamName, reader stream.Reader, w *window) error {
	cutter := fragments.New(reader.Media, fragments.Wishes{H265: true}, w)
	defer cutter.End()
	warned := false
	write := func(packets []stream.Packet) error {
		cutter.Write(packets)
		if codec := cutter.Unplayable(); codec != "" {
			return fmt.Errorf("%w: it is %s", ErrCodec, codec)
		}
		if _, sound := cutter.Omitted(); sound != "" && !warned {
			warned = true
			slog.Warn("phones get no sound by HLS, which does not carry its codec: set the encoder to AAC, or use VLC", "stream", name, "codec", sound)
		}
		return nil
	}
	if err := write(nil); err != nil {
		return err
	}
	return play.Pump(ctx, reader, write, func(now time.Time) error {
		cutter.Idle(now, patience)
		return nil
	})
}
