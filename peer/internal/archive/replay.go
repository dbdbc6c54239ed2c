package archive

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"charms/internal/recording"
	"charms/peer/internal/fetch"
	"charms/peer/internal/stream"
	"charms/peer/internal/tape"
	"charms/protocol"
)

const (
	// keySlots is how far back a keyframe is looked for.
	keySlots = 4
	// patience is how long a slot that is partly held waits for the rest while
	// none is coming. It is also the most that a whole seek waits for such slots.
	patience = 300 * time.Millisecond
	// readSize and readSpan bound one Read.
	readSize, readSpan = 64 << 10, 500 * time.Millisecond
)

// replay is a stream.Reader of a recording.
type replay struct {
	keeper *Keeper
	id     protocol.RecordingID
	tape   tape.Name
	media  protocol.Media
	// queue is read from the tape, and not yet by the caller.
	queue []tape.Packet
	out   []stream.Packet

	// soughtAt is when it was opened, and zero once it has its first packets.
	// held says that the place sought is on the disk.
	soughtAt time.Time
	held     bool

	// slot is the one in hand. It may yet grow, so edition is how it was when last
	// read, and passed holds the last packet of each lane that was taken from it.
	slot    tape.Slot
	edition uint64
	passed  map[stream.Lane]tape.Packet
}

// Replay implements stream.Archive.
func (k *Keeper) Replay(ctx context.Context, id protocol.RecordingID, at time.Duration) (stream.Reader, error) {
	known, slots, err := k.Locate(id)
	if err != nil {
		return nil, err
	}
	at = min(at, known.Length)
	r := &replay{
		keeper: k, id: id, tape: slots.Tape, slot: slots.First, passed: map[stream.Lane]tape.Packet{},
		soughtAt: time.Now(), held: slices.ContainsFunc(known.Held, func(s stream.Span) bool { return s.From <= at && at <= s.To }),
	}
	if at > 0 {
		err = r.seek(ctx, protocol.InstantOf(known.Start).Add(at), slots)
	} else {
		_, err = r.await(ctx, r.slot)
	}
	if err == nil {
		err = r.fill(ctx)
	}
	r.soughtAt, r.held = time.Time{}, false
	if errors.Is(err, io.EOF) && len(r.media.Tracks) > 0 {
		return r, nil
	}
	if err != nil {
		r.Close()
		if errors.Is(err, io.EOF) {
			err = fmt.Errorf("%w: no peer that can be reached holds that part", stream.ErrNoRecording)
		}
		return nil, err
	}
	return r, nil
}

// seek queues the packets from the last keyframe at or before a time.
func (r *replay) seek(ctx context.Context, target protocol.Instant, slots tape.Range) error {
	r.slot = tape.SlotOf(target)
	var packets []tape.Packet
	start := -1
	for slot := r.slot; slot >= max(slots.First, r.slot-keySlots); slot-- {
		found := start >= 0
		if !found { // the slot before a keyframe's is of use only for its RTCP, and for the picture's start
			if _, err := r.await(ctx, slot); err != nil {
				return err
			}
		}
		more, err := r.load(slot)
		if err != nil {
			return err
		}
		packets = append(more, packets...)
		if start = keyframe(packets, target); found {
			break
		}
	}
	if start < 0 {
		start, _ = slices.BinarySearchFunc(packets, target, func(p tape.Packet, at protocol.Instant) int { return int(p.At - at) })
	}
	seen := map[stream.Lane]bool{}
	for _, p := range slices.Backward(packets[:start]) {
		if p.Lane.IsControl() && !seen[p.Lane] && start < len(packets) {
			seen[p.Lane], p.At = true, packets[start].At
			r.queue = append(r.queue, p)
		}
	}
	r.queue = append(r.queue, packets[start:]...)
	return nil
}

// keyframe returns where the last keyframe at or before a time begins, or -1.
func keyframe(packets []tape.Packet, at protocol.Instant) int {
	start := -1
	for i, p := range slices.Backward(packets) {
		switch {
		case start < 0 && p.At <= at && p.Flags&tape.Key != 0:
			start = i
		case start < 0 || p.Lane != packets[start].Lane:
		case samePicture(p.Data, packets[start].Data):
			start = i
		default:
			return start
		}
	}
	return start
}

// samePicture reports whether two packets are RTP with one timestamp and source.
func samePicture(a, b []byte) bool {
	const header, version = 12, 2
	return len(a) >= header && len(b) >= header && a[0]>>6 == version && bytes.Equal(a[4:header], b[4:header])
}

// load returns a slot's packets; of the slot in hand, only those that are new.
func (r *replay) load(slot tape.Slot) ([]tape.Packet, error) {
	_, edition := r.keeper.store.State(r.tape, slot)
	if slot == r.slot && edition == r.edition {
		return nil, nil
	}
	packets, media, err := r.keeper.store.Read(r.tape, slot)
	if len(packets) > 0 && (slot == r.slot || len(r.media.Tracks) == 0) {
		r.media = media
	}
	if err != nil || slot != r.slot {
		return packets, err
	}
	r.edition = edition
	for lane, last := range r.passed {
		// The last packet is gone only if it was a stand-in; its time must then do.
		end := slices.IndexFunc(packets, func(p tape.Packet) bool { return p.Lane == lane && p.ID == last.ID && p.At == last.At })
		i := -1
		packets = slices.DeleteFunc(packets, func(p tape.Packet) bool {
			i++
			return p.Lane == lane && (i <= end || end < 0 && p.At <= last.At)
		})
	}
	for _, p := range packets {
		r.passed[p.Lane] = tape.Packet{ID: p.ID, At: p.At}
	}
	return packets, nil
}

// outlook is what lies beyond the slot in hand.
type outlook uint8

const (
	ends    outlook = iota // the recording
	goesOn                 // with the next slot
	growing                // nothing yet
)

// await has a slot fetched, and waits as long as that is worth it.
func (r *replay) await(ctx context.Context, slot tape.Slot) (outlook, error) {
	k, here := r.keeper, cursor{slot, !r.soughtAt.IsZero()}
	began := cmp.Or(r.soughtAt, time.Now())
	k.mu.Lock()
	defer k.mu.Unlock()
	for {
		e, now := k.catalog.find(r.id), k.now()
		if e == nil {
			return ends, stream.ErrNoRecording
		}
		k.refresh(e, k.config.Timetable.Table(), now)
		if at, known := e.job.cursors[r]; !known || at != here {
			if e.job.cursors == nil {
				e.job.cursors = map[*replay]cursor{}
			}
			if e.job.cursors[r] = here; !e.Checked {
				k.steer(e, now)
				k.announce()
			}
		}
		state, _ := k.store.State(r.tape, slot)
		beyond, live := slot > e.slots().Last, k.catalog.live(e)
		coming := !here.sought && e.job.sources > 0 && k.lineState() != fetch.Full
		switch {
		case beyond && !live:
			return ends, nil
		case beyond || live && slot > tape.SlotOf(e.survey.Extent.Last) && (now < slot.Start().Add(recording.Skew) || !e.isRipe(slot, now) && k.awaited(e, slot)):
			return growing, nil
		case !k.awaited(e, slot) || (state == tape.Broken || r.held) && !coming && time.Since(began) >= patience:
			return goesOn, nil
		}
		if err := k.sleep(ctx, patience/3); err != nil {
			return ends, err
		}
	}
}

// fill waits until the queue holds something. It leaves a slot only when the
// next one is at hand, since fetching that may add to the end of this.
func (r *replay) fill(ctx context.Context) (err error) {
	for len(r.queue) == 0 {
		if r.queue, err = r.load(r.slot); err != nil || len(r.queue) > 0 {
			return err
		}
		next, err := r.await(ctx, r.slot+1)
		if err != nil {
			return err
		}
		if r.queue, err = r.load(r.slot); err != nil || len(r.queue) > 0 {
			return err
		}
		switch next {
		case ends:
			return io.EOF
		case goesOn:
			r.slot, r.edition = r.slot+1, 0
			clear(r.passed)
		case growing:
			r.keeper.mu.Lock()
			err = r.keeper.sleep(ctx, batchEvery)
			r.keeper.mu.Unlock()
			if err != nil {
				return err
			}
		}
	}
	return ctx.Err()
}

// Media implements stream.Reader.
func (r *replay) Media() protocol.Media { return r.media }

// Read implements stream.Reader.
func (r *replay) Read(ctx context.Context) ([]stream.Packet, error) {
	if err := r.fill(ctx); err != nil {
		return nil, err
	}
	r.out = r.out[:0]
	for size, first := 0, r.queue[0].At; size < readSize && len(r.queue) > 0 && r.queue[0].At.Sub(first) < readSpan; r.queue = r.queue[1:] {
		r.out, size = append(r.out, r.queue[0].Played()), size+len(r.queue[0].Data)
	}
	return r.out, nil
}

// Close implements stream.Reader.
func (r *replay) Close() {
	r.keeper.mu.Lock()
	defer r.keeper.mu.Unlock()
	if e := r.keeper.catalog.find(r.id); e != nil {
		delete(e.job.cursors, r)
	}
}
