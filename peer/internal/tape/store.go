package tape

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"

	"charms/internal/recording"
	"charms/protocol"
)

const suffix = ".slot"

// Config sets up a Store.
type Config struct {
	Dir string
	// Limit is the most bytes that the tapes may take.
	Limit int64
	// Changed is told of each slot that was written or deleted, and whether that
	// was to make room. It may call the methods that do not touch the disk.
	Changed func(tape Name, slot Slot, evicted bool)
	// Space returns the free and the total bytes of a folder's disk; the system is asked if it is nil.
	Space func(dir string) (free, total int64, err error)
	Log   *slog.Logger
}

// Store holds a peer's tapes. It is safe for concurrent use.
type Store struct {
	config Config

	// disk is held while files are read, and exclusively while they change. It
	// guards unsealed, the slot of each tape that is being appended to.
	disk     sync.RWMutex
	unsealed map[Name]*openSlot
	scratch  []byte

	// index is never held while waiting for the disk.
	index struct {
		sync.Mutex
		tapes    map[Name][]summary // by slot
		bytes    int64
		editions uint64
	}
}

// New returns a Store that is empty until Load.
func New(config Config) *Store {
	if config.Space == nil {
		config.Space = diskSpace
	}
	s := &Store{config: config, unsealed: map[Name]*openSlot{}}
	s.index.tapes = map[Name][]summary{}
	return s
}

func (s *Store) folder(tape Name) string {
	hash := sha256.Sum256([]byte(tape.Stream))
	return filepath.Join(s.config.Dir, fmt.Sprintf("%x-%08x", hash[:8], tape.Tracks))
}

func (s *Store) path(tape Name, slot Slot) string {
	return filepath.Join(s.folder(tape), strconv.FormatInt(int64(slot), 10)+suffix)
}

// Load finds what is on the disk, mends what a crash left unfinished, and
// deletes what is above the limit. It leaves alone what it does not understand.
func (s *Store) Load(ctx context.Context) error {
	s.disk.Lock()
	defer s.disk.Unlock()
	folders, err := os.ReadDir(s.config.Dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, folder := range folders {
		if folder.IsDir() {
			s.loadTape(ctx, filepath.Join(s.config.Dir, folder.Name()))
		}
	}
	for s.Bytes() > s.config.Limit && s.deleteOldest(never) {
	}
	return ctx.Err()
}

func (s *Store) loadTape(ctx context.Context, folder string) {
	files, err := os.ReadDir(folder)
	var tape Name
	for _, file := range files {
		path := filepath.Join(folder, file.Name())
		number, isSlot := strings.CutSuffix(file.Name(), suffix)
		slot, badName := strconv.ParseInt(number, 10, 64)
		info, gone := file.Info()
		switch {
		case ctx.Err() != nil:
			return
		case strings.HasPrefix(file.Name(), ".") && strings.Contains(file.Name(), suffix):
			_ = os.Remove(path) // a rewrite that did not finish
		case isSlot && badName == nil && gone == nil:
			err = cmp.Or(s.loadSlot(&tape, path, Slot(slot), info.Size()), err)
		}
	}
	if err != nil {
		s.config.Log.Warn("some recorded files cannot be used, and are left as they are", "folder", folder, "cause", err)
	}
}

// loadSlot also names the tape, if that has no name yet.
func (s *Store) loadSlot(tape *Name, path string, slot Slot, size int64) error {
	sum, sealed := readSummary(path, slot, size)
	if sealed && tape.Stream != "" {
		s.put(*tape, sum)
		return nil
	}
	seg, err := readSegment(path, slot, namesOnly)
	if err != nil {
		return err
	}
	if len(seg.packets) == 0 {
		return os.Remove(path)
	}
	d, err := parseDescription(seg.description)
	if err != nil {
		return err
	}
	named := Name{d.Stream, recording.Tracks(d.Media)}
	if s.path(named, slot) != path {
		return errors.New("the file has been moved or renamed")
	}
	if *tape = named; !sealed {
		sum = summary{slot: slot, bytes: seg.sound, kept: slot.Start(), video: videoTracks(d.Media)}
		sum.add(seg.packets)
		if err := os.Truncate(path, seg.sound); err != nil {
			return err
		}
		_ = s.extend(*tape, &sum, appendSummary(nil, &sum)) // unsealed, it is only slower to load
	}
	s.put(*tape, sum)
	return nil
}

func bySlot(s summary, slot Slot) int { return cmp.Compare(s.slot, slot) }

func (s *Store) get(tape Name, slot Slot) (summary, bool) {
	s.index.Lock()
	defer s.index.Unlock()
	slots := s.index.tapes[tape]
	if i, found := slices.BinarySearchFunc(slots, slot, bySlot); found {
		return slots[i], true
	}
	return summary{slot: slot}, false
}

// put enters a slot's new contents in the index.
func (s *Store) put(tape Name, sum summary) {
	s.index.Lock()
	defer s.index.Unlock()
	slots := s.index.tapes[tape]
	i, found := slices.BinarySearchFunc(slots, sum.slot, bySlot)
	if !found {
		slots = slices.Insert(slots, i, summary{})
		s.index.tapes[tape] = slots
	}
	s.index.editions++
	sum.edition = s.index.editions
	s.index.bytes += sum.bytes - slots[i].bytes
	slots[i] = sum
}

// within returns the index's own summaries of a range, and needs its lock.
func (s *Store) within(r Range) []summary {
	slots := s.index.tapes[r.Tape]
	from, _ := slices.BinarySearchFunc(slots, r.First, bySlot)
	to, _ := slices.BinarySearchFunc(slots, r.Last+1, bySlot)
	return slots[from:max(from, to)]
}

// Bytes returns the room that the tapes take.
func (s *Store) Bytes() int64 {
	s.index.Lock()
	defer s.index.Unlock()
	return s.index.bytes
}

// Extent is when the packets of one slot came.
type Extent struct{ First, Last protocol.Instant }

// Contents lists every slot of every tape that holds media, in order.
func (s *Store) Contents() map[Name][]Extent {
	s.index.Lock()
	defer s.index.Unlock()
	contents := map[Name][]Extent{}
	for tape, slots := range s.index.tapes {
		for _, sum := range slots {
			if sum.packets > 0 || sum.broken {
				contents[tape] = append(contents[tape], Extent{sum.first, sum.last})
			}
		}
	}
	return contents
}
