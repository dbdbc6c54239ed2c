package netio

import (
	"net"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// Messages a read, for a socket with and without Options.Buffer.
	largeBatch = 32
	smallBatch = 8
	// keptBytes is the most that a socket keeps once a burst is over.
	keptBytes = 256 << 10
	// oldestStamp tells a datagram that waited from a clock that was set.
	oldestStamp = 5 * time.Second
)

// An inbox is where the kernel puts a batch. Any message may be 64 kB long, so
// sockets borrow an inbox for the length of a call and copy out what came. Its
// memory lies outside the Go heap, and only the pages that were written count.
type inbox struct {
	headers   [largeBatch]mmsghdr
	envelopes [largeBatch]envelope
	data      []byte
	mapped    bool
}

// inboxes holds the spare ones.
var inboxes = make(chan *inbox, 8)

func borrowInbox() *inbox {
	select {
	case in := <-inboxes:
		return in
	default:
	}
	const size = largeBatch * maxDatagram
	data, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err == nil {
		_ = unix.Madvise(data, unix.MADV_NOHUGEPAGE)
	} else {
		data = make([]byte, size)
	}
	in := &inbox{data: data, mapped: err == nil}
	in.reset(largeBatch)
	return in
}

func (in *inbox) slot(i int) []byte { return in.data[i*maxDatagram:][:maxDatagram] }

func (in *inbox) reset(used int) {
	for i := range used {
		e := &in.envelopes[i]
		e.attach(&in.headers[i], in.slot(i), len(e.name), len(e.control))
	}
}

func (in *inbox) release() {
	select {
	case inboxes <- in:
	default:
		if in.mapped {
			_ = unix.Munmap(in.data)
		}
	}
}

// reader is the state of the one goroutine that reads a socket.
type reader struct {
	conn  *batchConn
	limit int
	batch []Datagram
	data  []byte
	drops uint32
	done  bool // the last attempt gave datagrams or an error, so there is no need to wait

	// These are bound once, since a closure for each call would allocate.
	attempt func(uintptr) bool
	receive func(uintptr)
}

func (r *reader) init(c *batchConn) {
	r.conn, r.limit, r.receive = c, smallBatch, r.recvmmsg
	if c.options.Buffer > 0 {
		r.limit = largeBatch
	}
	r.attempt = func(uintptr) bool { return c.socket.Control(r.receive) != nil || r.done }
}

func (c *batchConn) ReadBatch() ([]Datagram, error) {
	r := &c.reader
	r.batch = r.batch[:0]
	for failures := 0; len(r.batch) == 0; failures++ {
		if failures >= errorRun {
			time.Sleep(errorPause)
		}
		if c.ready.Read(r.attempt) != nil {
			return nil, net.ErrClosed
		}
	}
	return r.batch, nil
}

func (r *reader) recvmmsg(fd uintptr) {
	in := borrowInbox()
	n, errno := mmsg(unix.SYS_RECVMMSG, fd, in.headers[:r.limit])
	r.done = errno != unix.EAGAIN
	if errno == 0 {
		r.unpack(in, n)
		in.reset(n)
	}
	in.release()
}

func (r *reader) unpack(in *inbox, n int) {
	size := 0
	for i := range n {
		size += int(in.headers[i].length)
	}
	if size > cap(r.data) || cap(r.data) > keptBytes && size < keptBytes/16 {
		r.data = make([]byte, size+size/2)
	}
	free, now := r.data, time.Now()
	for i := range n {
		h, e := &in.headers[i], &in.envelopes[i]
		length := copy(free, in.slot(i)[:h.length])
		a := e.arrival(int(h.Controllen))
		from, at := e.addr(), now
		// Going back from now keeps the monotonic reading.
		if age := time.Duration(now.UnixNano() - a.unixNano); age > 0 && age < oldestStamp {
			at = now.Add(-age)
		}
		if more := int32(a.drops - r.drops); a.drops != 0 && more > 0 {
			r.drops = a.drops
			r.conn.dropped.Add(uint64(more))
		}
		if a.to.IsValid() {
			r.conn.sources.note(from, a.to)
		}
		for data := range (Datagram{Data: free[:length], Segment: a.segment}).Segments() {
			r.batch = append(r.batch, Datagram{Data: data, Addr: from, At: at})
		}
		free = free[length:]
	}
}
