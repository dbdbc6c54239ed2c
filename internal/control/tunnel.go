package control

import (
	"context"
	"encoding/binary"
	"errors"
	"math"
	"sync"
	"time"

	"github.com/coder/websocket"

	"charms/protocol"
)

// A tunnel's WebSocket messages are binary, and hold one or more frames:
//
//	┌────────────────┬───────────────┬──────────┐
//	│ session ID (8) │ length (2)    │ datagram │   big-endian
//	└────────────────┴───────────────┴──────────┘

const (
	frameHeader = 10
	// batchSize is when a message is full: about one TLS record.
	batchSize  = 14 << 10
	maxMessage = batchSize + frameHeader + math.MaxUint16

	// staleAfter is when a queued datagram does more harm late than lost.
	staleAfter = 300 * time.Millisecond
	// maxBacklog holds staleAfter of 100 Mbit/s.
	maxBacklog = 4 << 20
	// kernelBacklog is what the kernel may hold unsent, where it cannot be dropped.
	kernelBacklog = 32 << 10
	tunnelInbox   = 64
)

var errFrame = errors.New("the tunnel carried a malformed frame")

// Tunnel carries the datagrams of a node's sessions over TLS. Like UDP, it
// drops rather than lags. Its methods are safe for concurrent use. Its owner
// must call Close.
type Tunnel struct {
	*socket
	inbox chan frame
	wake  chan struct{}

	out struct {
		sync.Mutex
		queue []batch
		bytes int
	}
}

type frame struct {
	session  protocol.SessionID
	datagram []byte
}

// batch is one message in the making.
type batch struct {
	begun time.Time
	data  []byte
}

func newTunnel(s *socket) *Tunnel {
	t := &Tunnel{socket: s, inbox: make(chan frame, tunnelInbox), wake: make(chan struct{}, 1)}
	s.ws.SetReadLimit(maxMessage)
	go t.write(limitUnsent(s.wire.transport(), kernelBacklog))
	go func() {
		defer close(t.inbox)
		s.readAll(t.handle)
	}()
	return t
}

// Send queues a copy of the datagram, and never blocks.
func (t *Tunnel) Send(session protocol.SessionID, datagram []byte) {
	if len(datagram) > math.MaxUint16 || t.life.Err() != nil {
		return
	}
	now := time.Now()
	t.out.Lock()
	t.dropStale(now)
	// A batch is dropped whole, so it must not span much time.
	if n := len(t.out.queue); n == 0 || len(t.out.queue[n-1].data) >= batchSize ||
		now.Sub(t.out.queue[n-1].begun) > staleAfter/10 {
		t.out.queue = append(t.out.queue, batch{begun: now, data: make([]byte, 0, frameHeader+len(datagram))})
	}
	last := &t.out.queue[len(t.out.queue)-1]
	last.data = appendFrame(last.data, frame{session, datagram})
	t.out.bytes += frameHeader + len(datagram)
	t.out.Unlock()

	select {
	case t.wake <- struct{}{}:
	default:
	}
}

// dropStale and pop need t.out locked.
func (t *Tunnel) dropStale(now time.Time) {
	for len(t.out.queue) > 0 && (t.out.bytes > maxBacklog || now.Sub(t.out.queue[0].begun) > staleAfter) {
		t.pop()
	}
}

func (t *Tunnel) pop() (first batch) {
	if len(t.out.queue) > 0 {
		first, t.out.queue[0] = t.out.queue[0], batch{}
		t.out.queue = t.out.queue[1:]
		t.out.bytes -= len(first.data)
	}
	return first
}

func (t *Tunnel) write(awaitRoom func()) {
	for t.life.Err() == nil {
		awaitRoom()
		t.out.Lock()
		t.dropStale(time.Now())
		next := t.pop()
		t.out.Unlock()

		if len(next.data) == 0 {
			select {
			case <-t.wake:
			case <-t.Done():
			}
		} else if err := t.ws.Write(context.Background(), websocket.MessageBinary, next.data); err != nil {
			t.fail(err)
		}
	}
}

func (t *Tunnel) handle(kind websocket.MessageType, data []byte) error {
	t.wire.charge(frameCost) // the next read fails, if that was too much
	// Text messages are left for later versions.
	for kind == websocket.MessageBinary && len(data) > 0 {
		next, rest, err := cutFrame(data)
		if err != nil {
			return err
		}
		t.wire.charge(frameCost)
		deliver(t.socket, t.inbox, next)
		data = rest
	}
	return nil
}

// Receive returns the next datagram, which is the caller's to keep. After the
// end of ctx the tunnel can still be used.
func (t *Tunnel) Receive(ctx context.Context) (protocol.SessionID, []byte, error) {
	next, err := take(ctx, t.socket, t.inbox)
	return next.session, next.datagram, err
}

// Close ends the tunnel at once.
func (t *Tunnel) Close() { t.CloseNow() }

func appendFrame(data []byte, f frame) []byte {
	data = binary.BigEndian.AppendUint64(data, uint64(f.session))
	data = binary.BigEndian.AppendUint16(data, uint16(len(f.datagram)))
	return append(data, f.datagram...)
}

func cutFrame(data []byte) (first frame, rest []byte, err error) {
	if len(data) < frameHeader {
		return frame{}, nil, errFrame
	}
	end := frameHeader + int(binary.BigEndian.Uint16(data[8:]))
	if end > len(data) {
		return frame{}, nil, errFrame
	}
	return frame{protocol.SessionID(binary.BigEndian.Uint64(data)), data[frameHeader:end:end]}, data[end:], nil
}
