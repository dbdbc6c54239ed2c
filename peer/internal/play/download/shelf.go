package download

import (
	"context"
	"crypto/rand"
	"os"
	"slices"
	"sync"

	"charms/peer/internal/play/movie"
	"charms/peer/internal/stream"
	"charms/peer/internal/tape"
	"charms/protocol"
)

// shelved is how many files' indexes are kept, since a player asks anew at every seek.
const shelved = 3

// edition says which file of which recording.
type edition struct {
	id        protocol.RecordingID
	container movie.Container
}

// opened is a file, and the state of the tape that it was made of.
type opened struct {
	movie.File
	edition
	slots tape.Range
	state uint64
	tag   string
	// users counts its readers, and the shelf itself.
	users int
}

// shelf holds the files that were opened last.
type shelf struct {
	store   *tape.Store
	scratch string
	// opening lets one recording at a time be read through.
	opening chan struct{}

	mu     sync.Mutex
	files  []*opened // the oldest first
	closed bool
}

func newShelf(store *tape.Store, scratch string) *shelf {
	return &shelf{store: store, scratch: scratch, opening: make(chan struct{}, 1)}
}

// take returns a file of what is held now, which must be put back. A reader
// that resumes gets the file that it began with, though the recording has grown.
func (s *shelf) take(ctx context.Context, e edition, slots tape.Range, resumes bool) (*opened, error) {
	if held := s.store.Survey(slots); held.Growing {
		slots.Last = tape.SlotOf(held.Extent.Last) - 1
	}
	state := s.store.Survey(slots).Edition
	suits := func(o *opened) bool { return o.edition == e && (resumes || o.slots == slots && o.state == state) }
	if o := s.find(suits); o != nil {
		return o, nil
	}
	select {
	case s.opening <- struct{}{}:
		defer func() { <-s.opening }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if o := s.find(suits); o != nil {
		return o, nil
	}
	if err := os.MkdirAll(s.scratch, 0o700); err != nil {
		return nil, err
	}
	file, err := movie.Open(ctx, source{s.store, slots}, e.container, s.scratch)
	if err != nil {
		return nil, err
	}
	o := &opened{File: file, edition: e, slots: slots, state: state, tag: `"` + rand.Text() + `"`, users: 2}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.files = append(s.files, o)
	s.trim()
	return o, nil
}

func (s *shelf) find(suits func(*opened) bool) *opened {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, o := range slices.Backward(s.files) {
		if suits(o) {
			o.users++
			return o
		}
	}
	return nil
}

func (s *shelf) trim() {
	for len(s.files) > shelved || s.closed && len(s.files) > 0 {
		s.files[0].leave()
		s.files = slices.Delete(s.files, 0, 1)
	}
}

func (o *opened) leave() {
	if o.users--; o.users == 0 {
		o.Close()
	}
}

func (s *shelf) putBack(o *opened) {
	s.mu.Lock()
	defer s.mu.Unlock()
	o.leave()
}

func (s *shelf) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	s.trim()
}

// source is a range of a tape as a movie.Source.
type source struct {
	store *tape.Store
	slots tape.Range
}

func (s source) Slots() int { return int(max(0, s.slots.Last-s.slots.First+1)) }

func (s source) Read(slot int) ([]stream.Packet, protocol.Media, error) {
	held, media, err := s.store.Read(s.slots.Tape, s.slots.First+tape.Slot(slot))
	packets := make([]stream.Packet, len(held))
	for i := range held {
		packets[i] = held[i].Played()
	}
	return packets, media, err
}
