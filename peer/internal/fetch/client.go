package fetch

import (
	"context"
	"errors"
	"iter"
	"slices"
	"time"

	"charms/internal/when"
	"charms/peer/internal/envelope"
)

const (
	// Readers is how many items should be read at once, so that the round trips
	// of one hide behind the bytes of another.
	Readers = 2
	// maxItem is a slot of a stream of 100 Mbit/s.
	maxItem = 64 << 20
	// greetEvery tells a holder that an idle client is still there, and
	// lookEvery is how soon a line that has room again is used.
	greetEvery, lookEvery = 5 * time.Second, time.Second
	// reordering is how many later pieces must have come for one to count as lost.
	reordering = 3
)

// ErrChanged says that the holder's item is no longer the one that was opened.
var ErrChanged = errors.New("the item has changed at the holder")

// Client reads items from a holder. It is safe for concurrent use.
type Client struct {
	link  *Link
	line  func() Line
	reads chan *read

	// The rest belongs to Run's goroutine.
	pacer *pacer
	epoch time.Time
	// waiting are yet to be asked for, and flying have been, by rising serial.
	waiting, flying []piece
	flyingBytes     int
	serial          uint32
	// heard is when a piece last came or none was owed, and spoke when a Pull last left.
	heard, spoke time.Time
	// ahead is how far the holder's clock has been seen to be from ours, once clocked.
	ahead   uint32
	clocked bool
	// patience doubles the timeout, while nothing comes within it.
	patience int
}

// read is one call's bytes.
type read struct {
	file   *File
	pieces []piece
	left   int
	done   chan error
}

// piece is what one datagram brings.
type piece struct {
	read   *read
	offset int
	into   []byte
	serial uint32
	asked  time.Time
}

// File is an item as it was when opened.
type File struct {
	// Head holds its first bytes.
	Head []byte

	client         *Client
	item           Item
	opened         bool
	checksum, size uint32
}

// NewClient returns a client that works once it is Run.
func NewClient(link *Link, line func() Line) *Client {
	return &Client{link: link, line: line, reads: make(chan *read)}
}

// Open fetches an item's first bytes.
func (c *Client) Open(ctx context.Context, item Item) (*File, error) {
	f := &File{client: c, item: item}
	head, err := f.Read(ctx, func(yield func(int, int) bool) { yield(0, pieceSize) })
	if err != nil {
		return nil, err
	}
	f.Head = head[:min(f.size, pieceSize)]
	return f, nil
}

// Read returns parts of the item, given by rising offset and size, one after the other.
func (f *File) Read(ctx context.Context, parts iter.Seq2[int, int]) ([]byte, error) {
	type span struct{ from, to int }
	var spans []span
	total := 0
	for offset, size := range parts {
		if total += size; f.opened && offset+size > int(f.size) || total > maxItem {
			return nil, errors.New("the holder's item is shorter than its list says, or too large")
		}
		if last := len(spans) - 1; last >= 0 && spans[last].to == offset {
			spans[last].to += size
		} else {
			spans = append(spans, span{offset, offset + size})
		}
	}
	data := make([]byte, total)
	r, rest := &read{file: f, done: make(chan error, 1)}, data
	for _, s := range spans {
		for offset := s.from; offset < s.to; offset += pieceSize {
			size := min(pieceSize, s.to-offset)
			r.pieces, rest = append(r.pieces, piece{read: r, offset: offset, into: rest[:size]}), rest[size:]
		}
	}
	if r.left = len(r.pieces); r.left == 0 {
		return data, nil
	}
	select {
	case f.client.reads <- r:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	select {
	case err := <-r.done:
		return data, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Await waits until the link has a route.
func (c *Client) Await(ctx context.Context) error {
	select {
	case <-c.link.routed:
		return nil
	case <-time.After(silence):
		return errSilent
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Run works until ctx ends or the holder falls silent.
func (c *Client) Run(ctx context.Context) error {
	now := time.Now()
	c.pacer, c.epoch, c.heard = newPacer(now), now, now
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case r := <-c.reads:
			c.enqueue(r)
		case a := <-c.link.inbox:
			line := c.line()
			c.take(a, line)
			for range len(c.link.inbox) {
				c.take(<-c.link.inbox, line)
			}
		case <-timer.C:
		}
		now = time.Now()
		if len(c.flying) > 0 && now.Sub(c.heard) > silence {
			return errSilent
		}
		timer.Reset(c.step(now).Sub(now))
	}
}

// enqueue lets a short read pass, since a round trip of its caller waits for it.
func (c *Client) enqueue(r *read) {
	if len(r.pieces) <= maxPerPull {
		c.waiting = append(r.pieces, c.waiting...)
	} else {
		c.waiting = append(c.waiting, r.pieces...)
	}
	r.pieces = nil
}

// step asks for what is due, and returns when to call it next.
func (c *Client) step(now time.Time) time.Time {
	if len(c.flying) == 0 {
		c.heard = now
	} else if !now.Before(c.deadline()) {
		c.lose(len(c.flying))
		c.pacer.stalled()
		c.patience = min(c.patience+1, 3)
	}
	if now.Sub(c.spoke) >= greetEvery {
		c.pull(be.AppendUint64([]byte{kindPull}, 0), now)
	}
	next := c.spoke.Add(greetEvery)
	if len(c.waiting) > 0 && c.line() == Full {
		next = when.Sooner(next, now.Add(lookEvery))
	} else if c.ask(now); len(c.waiting) > 0 {
		if c.pacer.round.held = true; c.hasWindow() {
			next = when.Sooner(next, c.pacer.ready())
		}
	}
	if len(c.flying) > 0 {
		next = when.Sooner(next, c.deadline())
	}
	return next
}

func (c *Client) deadline() time.Time {
	return when.Later(c.flying[0].asked, c.heard).Add(c.pacer.timeout() << c.patience)
}

func (c *Client) hasWindow() bool { return len(c.flying) < 2 || c.flyingBytes < c.pacer.window() }

// ask sends Pulls for as many pieces as the pacer allows.
func (c *Client) ask(now time.Time) {
	var frame []byte
	var item Item
	for len(c.waiting) > 0 && c.hasWindow() && !now.Before(c.pacer.ready()) {
		p := c.waiting[0]
		if c.waiting = c.waiting[1:]; p.read.left == 0 {
			continue
		}
		if len(frame) == 0 || p.read.file.item != item || len(frame) == pullHead+maxPerPull*pullEntry {
			c.pull(frame, now)
			item = p.read.file.item
			frame = be.AppendUint64(append(frame[:0], kindPull), uint64(item))
		}
		c.serial++
		p.serial, p.asked = c.serial, now
		frame = be.AppendUint16(be.AppendUint32(be.AppendUint32(frame, p.serial), uint32(p.offset)), uint16(len(p.into)))
		c.flying, c.flyingBytes = append(c.flying, p), c.flyingBytes+len(p.into)+wireOverhead
		c.pacer.asked(len(p.into), now)
	}
	c.pull(frame, now)
}

func (c *Client) pull(frame []byte, now time.Time) {
	if len(frame) == 0 {
		return
	}
	if c.spoke = now; c.link.onUplink() {
		c.link.uplink.Spend(envelope.Overhead+len(frame), now)
	}
	c.link.send(frame)
}

// lose has the n oldest pieces on the way asked for again, first.
func (c *Client) lose(n int) {
	for _, p := range c.flying[:n] {
		c.flyingBytes -= len(p.into) + wireOverhead
	}
	c.waiting, c.flying = slices.Concat(c.flying[:n], c.waiting), c.flying[n:]
	c.pacer.round.lost += n
}

func (c *Client) take(a arrival, line Line) {
	if len(a.frame) < pieceHead || a.frame[0] != kindPiece {
		return
	}
	serial, data := be.Uint32(a.frame[1:]), a.frame[pieceHead:]
	c.heard = a.at
	i := slices.IndexFunc(c.flying, func(p piece) bool { return p.serial == serial })
	if i < 0 {
		return
	}
	p := c.flying[i]
	copy(c.flying[1:], c.flying[:i])
	c.flying, c.flyingBytes, c.patience = c.flying[1:], c.flyingBytes-len(p.into)-wireOverhead, 0
	overtaken := 0
	for overtaken < i && serial-c.flying[overtaken].serial >= reordering {
		overtaken++
	}
	if overtaken > 0 {
		c.lose(overtaken)
	}
	ahead := uint32(a.at.Sub(c.epoch).Microseconds()) - be.Uint32(a.frame[5:])
	if !c.clocked {
		c.ahead, c.clocked = ahead, true
	}
	c.pacer.came(len(data), a.at.Sub(p.asked), time.Duration(int32(ahead-c.ahead))*time.Microsecond, line, a.at)
	p.read.deliver(p, be.Uint32(a.frame[9:]), be.Uint32(a.frame[13:]), data)
}

func (r *read) deliver(p piece, checksum, size uint32, data []byte) {
	switch f := r.file; {
	case r.left == 0:
		return
	case !f.opened:
		f.opened, f.checksum, f.size = true, checksum, min(size, maxItem)
	case checksum != f.checksum || len(data) != len(p.into):
		r.left = 0
		r.done <- ErrChanged
		return
	}
	copy(p.into, data)
	if r.left--; r.left == 0 {
		r.done <- nil
	}
}
