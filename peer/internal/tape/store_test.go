package tape

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"
	"time"
)

func reopen(t *testing.T, s *Store) *Store {
	t.Helper()
	again := New(s.config)
	check(t, again.Load(t.Context()))
	return again
}

func TestAfterACrashAllButTheLastWriteOpens(t *testing.T) {
	all, r := heard(broadcast(11*time.Second), 0, nil), span(11*time.Second)
	s := record(t, newStore(t.TempDir(), 1<<30), all)
	last := s.path(r.Tape, SlotOf(epoch)+2)
	whole, err := os.ReadFile(last)
	check(t, err)
	for name, c := range map[string]struct {
		left []byte
		lost int
	}{
		"killed":            {whole, 0},
		"cut short":         {whole[:len(whole)-7], 5},
		"ending with zeros": {slices.Concat(whole[:len(whole)-7], make([]byte, 4096)), 5},
		"empty":             {nil, 30},
	} {
		check(t, os.WriteFile(last, c.left, 0o600))
		again := reopen(t, s)
		wantLanes(t, readAll(t, again, r), all[:len(all)-c.lost])
		record(t, again, all[len(all)-c.lost:]).Seal(r.Tape)
		wantLanes(t, readAll(t, reopen(t, again), r), all)
		if got, want := reopen(t, again).Survey(r), again.Survey(r); got.Bytes != want.Bytes || got.Packets != want.Packets {
			t.Errorf("%s: the index was %+v, and is %+v", name, want, got)
		}
	}
}

func TestADamagedOrLostFileIsAHoleThatCanBeMended(t *testing.T) {
	all, r := heard(broadcast(lecture), 0, nil), span(lecture)
	s := record(t, newStore(t.TempDir(), 1<<30), all)
	path := s.path(r.Tape, SlotOf(epoch)+3)
	data, err := os.ReadFile(path)
	check(t, err)
	data[len(data)/2] ^= 1
	check(t, os.WriteFile(path, data, 0o600))
	check(t, os.Remove(s.path(r.Tape, SlotOf(epoch)+7)))
	s = reopen(t, s)
	if got := readAll(t, s, r); len(got) < len(all)-70 || !s.Survey(r).Holes {
		t.Fatalf("%d of %d packets are left, and the survey is %+v", len(got), len(all), s.Survey(r))
	}
	mend(t, s, record(t, newStore(t.TempDir(), 1<<30), heard(broadcast(lecture), 900*time.Millisecond, nil)), r)
	wantLanes(t, readAll(t, s, r), all)
}

func TestTheOldestGoesFirst(t *testing.T) {
	const limit = 12_000
	all, r := heard(broadcast(lecture), 0, nil), span(lecture)
	s := record(t, newStore(t.TempDir(), limit), all)
	s.Seal(r.Tape)
	var onDisk int64
	files, _ := filepath.Glob(filepath.Join(s.config.Dir, "*", "*"))
	for _, file := range files {
		info, err := os.Stat(file)
		check(t, err)
		onDisk += info.Size()
	}
	got := readAll(t, s, r)
	if onDisk > limit || onDisk < limit/2 || onDisk != s.Bytes() || got[len(got)-1].ID != all[len(all)-1].ID || got[0].Flags&Gap == 0 {
		t.Errorf("%d bytes are on the disk and %d counted, from packet %d to %d", onDisk, s.Bytes(), got[0].ID, got[len(got)-1].ID)
	}

	excerpt, _ := record(t, newStore(t.TempDir(), 1<<30), all).Excerpt(r.Tape, SlotOf(epoch))
	size, _ := ListSize(excerpt)
	offer, _ := ParseOffer(r.Tape, SlotOf(epoch), excerpt[:size])
	_, _ = s.Lacking(offer)
	s.config.Limit = onDisk
	if err := s.Splice(offer, excerpt[size:], epoch); !errors.Is(err, ErrNoRoom) || s.Bytes() != onDisk {
		t.Errorf("something old pushed out what is newer: %v", err)
	}
	check(t, s.Splice(offer, excerpt[size:], epoch.Add(time.Hour)))

	s.config.Limit = 4000
	if got := readAll(t, reopen(t, s), r); len(got) != 40 || got[0].ID != 1 {
		t.Errorf("with a lower limit, %d packets are left of the slot that was asked for last", len(got))
	}
}

func TestAFloorOfFreeSpaceIsLeft(t *testing.T) {
	s, others := newStore(t.TempDir(), 1<<30), int64(80_000)
	s.config.Space = func(string) (free, total int64, err error) { return 100_000 - others - s.Bytes(), 100_000, nil }
	all := heard(broadcast(lecture), 0, nil)
	if record(t, s, all[:390]); s.Bytes() > 10_000 || s.Bytes() < 5000 {
		t.Errorf("the tapes take %d of the 10,000 bytes above the floor", s.Bytes())
	}
	others = 95_000
	if err := s.Append(testLabel, all[390:]); !errors.Is(err, ErrNoRoom) {
		t.Errorf("a full disk gave %v", err)
	}
}

func TestFilesOfANewerReleaseAreLeftAlone(t *testing.T) {
	s := record(t, newStore(t.TempDir(), 1<<30), heard(broadcast(8*time.Second), 0, nil))
	path, newer := s.path(testLabel.Tape, SlotOf(epoch)), []byte("CHARMSR\x02 and so on")
	check(t, os.WriteFile(path, newer, 0o600))
	got := readAll(t, reopen(t, s), span(lecture))
	if data, _ := os.ReadFile(path); !slices.Equal(data, newer) || len(got) != 40 {
		t.Errorf("the file holds %q, and %d packets are read", data, len(got))
	}
}

// Format 1 wrote testdata/format-1, whose last slot is not sealed. Never change it.
func TestFormatOneOpens(t *testing.T) {
	want := heard(broadcast(10*time.Second), 0, between(5*time.Second, 6*time.Second))
	dir := t.TempDir()
	check(t, os.CopyFS(dir, os.DirFS("testdata/format-1")))
	s, r := reopen(t, newStore(dir, 1<<30)), span(10*time.Second)
	got := readAll(t, s, r)
	wantLanes(t, got, want)
	_, media, err := s.Read(r.Tape, SlotOf(epoch))
	shape, _ := s.Shape(r)
	if err != nil || !reflect.DeepEqual(media, testMedia) || got[len(got)-1].At != epoch+9900 || shape != 0xe32bd09279418bfd {
		t.Errorf("got %+v, %v and the shape %#x", media, err, shape)
	}
}
