package archive

import (
	"context"
	"encoding/json"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"charms/internal/recording"
	"charms/internal/statedir"
	"charms/internal/when"
	"charms/peer/internal/tape"
	"charms/protocol"
)

// This file holds the keeper's own work on the disk: loading, saving, erasing and finding shapes.

const (
	catalogFile   = "catalog.json"
	catalogFormat = 1
	// choreRest keeps a catalog that changes often from being written as often.
	choreRest = time.Second
)

// saved is the catalog's file. It is users' data: every later release must read it.
type saved struct {
	Format int
	// Timetable keeps titles and prohibitions in force until the server is reached.
	Timetable  protocol.Timetable
	Recordings []*entry
}

func (k *Keeper) catalogPath() string { return filepath.Join(k.config.Dir, catalogFile) }

// load reads the catalog and the tapes. What the catalog lacks, the tapes make up for.
func (k *Keeper) load(ctx context.Context) {
	var file saved
	data, err := os.ReadFile(k.catalogPath())
	if err == nil {
		err = json.Unmarshal(data, &file)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		k.log.Warn("the list of recordings cannot be read, so it is made anew from the recordings themselves", "file", k.catalogPath(), "cause", err)
	}
	k.config.Timetable.Restore(file.Timetable)
	if err := errors.Join(os.MkdirAll(k.config.Dir, 0o700), k.store.Load(ctx)); err != nil && ctx.Err() == nil {
		k.log.Warn("the folder of recordings cannot be read", "folder", k.config.Dir, "cause", err)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, e := range file.Recordings {
		if e != nil && recording.Check(e.Recording) == nil && len(k.catalog.entries) < recording.MaxHeld {
			if k.catalog.entries = append(k.catalog.entries, e); e.Wanted {
				k.store.Renew(e.slots(), k.now())
			}
		}
	}
	table := k.config.Timetable.Table()
	for name, extents := range k.store.Contents() {
		for _, extent := range extents {
			known := func(e *entry) bool { r := e.slots(); return r.Has(tape.SlotOf(extent.First)) && r.Tape == name }
			if !slices.ContainsFunc(k.catalog.entries, known) {
				k.catalog.note(name, "", extent.First, table)
				k.catalog.note(name, "", extent.Last, table)
			}
		}
	}
	k.loaded = ctx.Err() == nil
	k.enforce()
}

// enforce dooms what the timetable forbids.
func (k *Keeper) enforce() {
	table := k.config.Timetable.Table()
	for _, e := range slices.Clone(k.catalog.entries) {
		gone := slices.Contains(table.Forbidden, e.Stream)
		for _, event := range table.Events {
			r := e.Recording
			if r.Start, r.End = event.Start, event.End; event.Forbidden && event.Stream == e.Stream {
				if gone = gone || event.ID == e.Event; k.store.Survey(tape.RangeOf(r)).Bytes > 0 {
					k.doomed = append(k.doomed, tape.RangeOf(r))
				}
			}
		}
		if gone {
			k.doom(e)
		}
	}
}

// doom deletes a recording that may not be kept.
func (k *Keeper) doom(e *entry) {
	if k.store.Survey(e.slots()).Bytes > 0 {
		k.log.Info("deleting a recording, since an admin has forbidden keeping it", "stream", e.Stream, "recording", e.ID)
	}
	e.doomed, k.doomed = true, append(k.doomed, e.slots())
	k.catalog.remove(e)
	k.closeLinks(e, "the recording may not be kept")
}

func (k *Keeper) doChores() {
	for {
		select {
		case <-k.life.Done():
			return
		case <-k.chores:
		}
		k.erase()
		for k.life.Err() == nil && k.findShape() {
		}
		k.save()
		_ = when.Sleep(k.life, choreRest)
	}
}

func (k *Keeper) erase() {
	k.mu.Lock()
	doomed := k.doomed
	k.doomed = nil
	k.mu.Unlock()
	for _, r := range doomed {
		if err := k.store.Erase(r); err != nil {
			k.log.Warn("a recording that may not be kept cannot be deleted", "stream", r.Tape.Stream, "cause", err)
		}
	}
}

// findShape works out one that is unknown, and reports whether to go on.
func (k *Keeper) findShape() bool {
	k.mu.Lock()
	i := slices.IndexFunc(k.catalog.entries, (*entry).needsShape)
	if i < 0 {
		k.mu.Unlock()
		return false
	}
	e := k.catalog.entries[i]
	slots, state := e.surveyed, e.state()
	k.mu.Unlock()
	shape, err := k.store.Shape(slots)
	if err != nil {
		k.log.Warn("a recording cannot be read", "recording", slots.Tape.Stream, "cause", err)
		shape = ^uint64(k.now()) // it then equals no other copy's
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	e.Shape, e.ShapeOf, k.catalog.unsaved = shape, state, true
	k.review()
	return true
}

func (k *Keeper) save() {
	k.mu.Lock()
	if !k.loaded || !k.catalog.unsaved {
		k.mu.Unlock()
		return
	}
	k.catalog.unsaved = false
	data, err := json.Marshal(saved{catalogFormat, k.config.Timetable.Table(), k.catalog.entries})
	k.mu.Unlock()
	if err == nil {
		err = statedir.WriteFile(k.catalogPath(), data)
	}
	if err != nil {
		k.log.Warn("the list of recordings cannot be saved", "cause", err)
	}
}
