package rtc

import (
	"net/netip"
	"sync"

	"charms/internal/netio"
)

// outboxSize holds a usual picture for a few browsers.
const outboxSize = 128 << 10

// outbox gathers what SCTP sends a packet at a time, so that a run of packets to one
// browser crosses the kernel as one. Nothing waits longer than for its goroutine's turn.
type outbox struct {
	socket netio.PacketConn
	filled chan struct{}

	mu sync.Mutex
	// The runs lie one after another in data, which never grows.
	runs []netio.Datagram
	data []byte
}

func newOutbox(socket netio.PacketConn) *outbox {
	return &outbox{socket: socket, filled: make(chan struct{}, 1), data: make([]byte, 0, outboxSize)}
}

// add takes a copy of a packet, which is neither empty nor larger than outboxSize.
func (o *outbox) add(packet []byte, to netip.AddrPort) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.data)+len(packet) > outboxSize {
		o.write()
	}
	start := len(o.data)
	o.data = append(o.data, packet...)
	if n := len(o.runs); n > 0 && continues(o.runs[n-1], len(packet), to) {
		o.runs[n-1].Data = o.data[start-len(o.runs[n-1].Data):]
	} else {
		o.runs = append(o.runs, netio.Datagram{Data: o.data[start:], Addr: to, Segment: len(packet)})
	}
	select {
	case o.filled <- struct{}{}:
	default:
	}
}

// continues reports whether a packet can join a run, of which only the last may be shorter than the others.
func continues(run netio.Datagram, size int, to netip.AddrPort) bool {
	return run.Addr == to && size <= run.Segment && len(run.Data)%run.Segment == 0
}

// run sends what is added, until closed is.
func (o *outbox) run(closed <-chan struct{}) {
	for {
		select {
		case <-o.filled:
			o.flush()
		case <-closed:
			return
		}
	}
}

func (o *outbox) flush() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.write()
}

// write needs the lock.
func (o *outbox) write() {
	if len(o.runs) > 0 {
		_ = o.socket.WriteBatch(o.runs) // as good as lost on the way
	}
	o.runs, o.data = o.runs[:0], o.data[:0]
}
