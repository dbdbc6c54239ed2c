package out

import (
	"bytes"
	"context"
	"errors"
	"time"

	"charms/peer/internal/stream"
)

const (
	// maxDelay is longer than any repair.
	maxDelay = 10 * time.Second
	// maxHeld is maxDelay at 50 Mbit/s. Beyond it packets leave early.
	maxHeld = 64 << 20
)

// delayed gives each packet out a fixed time after it was due, and sets At to that.
// Each lane has its own queue, since one that waits for a repair falls behind the others.
type delayed struct {
	stream.Reader
	delay time.Duration

	lanes [][]stream.Packet
	held  int
	ended error
	due   []stream.Packet
}

func (d *delayed) Read(ctx context.Context) ([]stream.Packet, error) {
	for ctx.Err() == nil {
		next := d.release(time.Now())
		if len(d.due) > 0 {
			return d.due, nil
		}
		if next.IsZero() && d.ended != nil {
			return nil, d.ended
		}
		d.wait(ctx, next)
	}
	return nil, ctx.Err()
}

// release moves what is due from the queues, and returns when the next packet is, if there is one.
func (d *delayed) release(now time.Time) (next time.Time) {
	clear(d.due)
	for d.due = d.due[:0]; ; {
		var first *[]stream.Packet
		for i, lane := range d.lanes {
			if len(lane) > 0 && (first == nil || lane[0].At.Before((*first)[0].At)) {
				first = &d.lanes[i]
			}
		}
		if first == nil {
			return time.Time{}
		}
		p := (*first)[0]
		if p.At.After(now) && d.held <= maxHeld {
			return p.At
		}
		d.due, d.held = append(d.due, p), d.held-len(p.Data)
		(*first)[0], *first = stream.Packet{}, (*first)[1:]
	}
}

// wait queues the next packets, unless a deadline comes first.
func (d *delayed) wait(ctx context.Context, deadline time.Time) {
	if !deadline.IsZero() {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, deadline)
		defer cancel()
	}
	if d.ended != nil {
		<-ctx.Done()
		return
	}
	packets, err := d.Reader.Read(ctx)
	if err != nil && !errors.Is(err, ctx.Err()) {
		d.ended = err
	}
	for _, p := range packets {
		if !p.Due.IsZero() {
			p.At = p.Due
		}
		p.At, p.Data, p.Stuffing = p.At.Add(d.delay), bytes.Clone(p.Data), bytes.Clone(p.Stuffing)
		for int(p.Lane) >= len(d.lanes) {
			d.lanes = append(d.lanes, nil)
		}
		d.lanes[p.Lane], d.held = append(d.lanes[p.Lane], p), d.held+len(p.Data)
	}
}
