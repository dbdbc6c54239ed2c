package link

import (
	"charms/internal/netio"
	"charms/peer/internal/mesh"
)

// outboxSize holds one picture for a dozen hosts, and stays in the CPU's cache.
const outboxSize = 256 << 10

// outbox gathers datagrams, so that each socket gets one system call and each
// host's equal-sized datagrams cross the kernel as one.
type outbox struct {
	arena   []byte
	batches []batch
	// open is the batch whose last datagram ends the arena, counted from 1.
	open int
}

type batch struct {
	writer    netio.Writer
	datagrams []netio.Datagram
}

// reserve queues a datagram, which the caller fills before its next call.
func (o *outbox) reserve(route mesh.Route, size int) []byte {
	if len(o.arena)+size > cap(o.arena) {
		o.flush()
		if o.arena == nil {
			o.arena = make([]byte, 0, outboxSize)
		}
	}
	from := len(o.arena)
	o.arena = o.arena[:from+size]
	if !o.extend(route, size) {
		b := o.batchFor(route.Writer)
		b.datagrams = append(b.datagrams, netio.Datagram{Data: o.arena[from:], Addr: route.Addr})
	}
	return o.arena[from:]
}

// extend adds the arena's last size bytes to the run before them, if they fit it.
func (o *outbox) extend(route mesh.Route, size int) bool {
	if o.open == 0 || o.batches[o.open-1].writer != route.Writer {
		return false
	}
	datagrams := o.batches[o.open-1].datagrams
	run := &datagrams[len(datagrams)-1]
	segment := run.Segment
	if segment == 0 {
		segment = len(run.Data)
	}
	if run.Addr != route.Addr || size > segment || len(run.Data)%segment != 0 {
		return false
	}
	run.Data, run.Segment = run.Data[:len(run.Data)+size], segment
	return true
}

// cut ends the current run, so that the next datagram is sent by itself.
func (o *outbox) cut() { o.open = 0 }

func (o *outbox) batchFor(writer netio.Writer) *batch {
	for i := range o.batches {
		if b := &o.batches[i]; b.writer == writer || b.writer == nil {
			b.writer, o.open = writer, i+1
			return b
		}
	}
	o.batches = append(o.batches, batch{writer: writer})
	o.open = len(o.batches)
	return &o.batches[o.open-1]
}

func (o *outbox) flush() {
	for i := range o.batches {
		b := &o.batches[i]
		if b.writer == nil {
			break
		}
		// What cannot be sent is a loss like any other, and is repaired like one.
		_ = b.writer.WriteBatch(b.datagrams)
		b.writer, b.datagrams = nil, b.datagrams[:0]
	}
	o.arena, o.open = o.arena[:0], 0
}
