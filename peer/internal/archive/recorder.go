package archive

import (
	"context"
	"errors"
	"reflect"
	"slices"
	"time"

	"charms/internal/contain"
	"charms/internal/recording"
	"charms/internal/when"
	"charms/peer/internal/stream"
	"charms/peer/internal/tape"
	"charms/protocol"
)

const (
	// batchEvery is how long packets gather in the stream's buffer between two writes.
	batchEvery = 500 * time.Millisecond
	// sealAfter is how soon the last packets before a silence are safe from a power cut.
	sealAfter = 2 * time.Second
	// complainEvery is how often a disk that keeps failing is logged.
	complainEvery = 10 * time.Minute
)

// Taking is one spell in which a node holds a stream.
type Taking struct {
	Stream protocol.StreamName
	// Since tells it from the next of that name.
	Since time.Time
	// Source is set if the stream comes from the node's own source.
	Source bool
}

// recorder writes one Taking to its tape. It has no queue: behind a slow disk
// it falls back in the stream's buffer, and at last skips.
type recorder struct {
	Taking
	keeper *Keeper
	reader stream.Reader
	stop   context.CancelFunc
	done   chan struct{}

	media      protocol.Media
	label      tape.Label
	filer      *filer
	complained time.Time
}

// Record keeps a stream from now on, unless it does already. open is called at
// once, so that the first packet is not missed, and may return nil.
func (k *Keeper) Record(t Taking, open func() stream.Reader) {
	k.mu.Lock()
	defer k.mu.Unlock()
	earlier := k.recorders[t.Stream]
	if k.life.Err() != nil || earlier != nil && earlier.Taking == t {
		return
	}
	reader := open()
	if reader == nil {
		return
	}
	ctx, stop := context.WithCancel(k.life)
	r := &recorder{Taking: t, keeper: k, reader: reader, stop: stop, done: make(chan struct{})}
	k.recorders[t.Stream] = r
	k.workers.Go(func() {
		if earlier != nil {
			earlier.stop()
			<-earlier.done
		}
		contain.Do(k.log, "the recording of a stream", func() { r.run(ctx) })
		stop()
		reader.Close()
		close(r.done)
		k.mu.Lock()
		defer k.mu.Unlock()
		if k.recorders[t.Stream] == r {
			delete(k.recorders, t.Stream)
		}
	})
}

// Stop ends the recording of a stream that goes on.
func (k *Keeper) Stop(name protocol.StreamName) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if r := k.recorders[name]; r != nil {
		r.stop()
		r.Since = time.Time{} // so that Record begins anew
	}
}

func (r *recorder) run(ctx context.Context) {
	<-r.keeper.ready
	store := r.keeper.store
	defer func() { store.Seal(r.label.Tape) }()
	// Reads outlast ctx by a moment, for what has gathered in the buffer.
	reads, endReads := context.WithCancel(context.WithoutCancel(ctx))
	defer endReads()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(batchEvery/10, endReads) })()
	sealer := time.AfterFunc(time.Hour, func() {})
	defer func() { sealer.Stop() }()
	for {
		packets, err := r.reader.Read(reads)
		if err != nil {
			return
		}
		caughtUp := len(packets) == 0 || time.Since(packets[len(packets)-1].At) < batchEvery/5
		before := r.label.Tape
		written := r.write(packets)
		if name := r.label.Tape; name != before {
			sealer.Stop()
			store.Seal(before)
			sealer = time.AfterFunc(sealAfter, func() { store.Seal(name) })
		}
		if written {
			sealer.Reset(sealAfter)
		}
		if caughtUp {
			_ = when.Sleep(ctx, batchEvery)
		}
	}
}

// write reports whether any of the packets went on the tape.
func (r *recorder) write(packets []stream.Packet) bool {
	k := r.keeper
	err := r.relabel()
	if err == nil {
		table := k.config.Timetable.Table()
		filed := r.filer.file(packets, k.config.Timetable.Instant, func(slot tape.Slot) bool { return !forbidden(table, r.Stream, slot) })
		if len(filed) == 0 {
			return false
		}
		if err = k.store.Append(r.label, filed); err == nil {
			r.note(filed, table)
			return true
		}
		r.filer.lose()
	}
	if time.Since(r.complained) > complainEvery {
		r.complained = time.Now()
		advice := "check the disk"
		if errors.Is(err, tape.ErrNoRoom) {
			advice = "free some space, or raise --keep"
		}
		k.log.Warn("the stream cannot be recorded, but plays on: "+advice, "stream", r.Stream, "folder", k.config.Dir, "cause", err)
	}
	return false
}

// relabel follows a change of the stream's description.
func (r *recorder) relabel() error {
	media := r.reader.Media()
	if r.filer != nil && reflect.DeepEqual(media, r.media) {
		return nil
	}
	label, err := tape.NewLabel(r.Stream, media)
	if err != nil {
		return err
	}
	if r.filer == nil || label.Tape != r.label.Tape {
		now := tape.SlotOf(r.keeper.now())
		recent, _ := r.keeper.store.Names(tape.Range{Tape: label.Tape, First: now - repeatSlots, Last: now + 1}) // at worst they are kept twice
		r.filer = newFiler(media, recent)
	}
	r.media, r.label = media, label
	return nil
}

// note enters packets, which are sorted, in the catalog.
func (r *recorder) note(packets []tape.Packet, table protocol.Timetable) {
	packets = slices.DeleteFunc(packets, func(p tape.Packet) bool { return p.Lane.IsControl() })
	if len(packets) == 0 {
		return
	}
	k := r.keeper
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, at := range []protocol.Instant{packets[0].At, packets[len(packets)-1].At} {
		if e := k.catalog.note(r.label.Tape, recording.Title(r.media.Title), at, table); r.Source {
			e.Source = true
		}
	}
	k.announce()
}
