package control

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/coder/websocket"
	"golang.org/x/time/rate"

	"charms/protocol"
)

const (
	// strangerLimit is the largest message that the server reads before it has sent Welcome.
	strangerLimit = 4 << 10
	// maxQueued holds a Session for each of a large relayer's hosts at once.
	maxQueued = 8 << 20
	// maxMalformed is how many malformed messages a connection may send.
	maxMalformed = 16
	// closeTimeout covers a flush and the closing handshake at a 700 ms round trip.
	closeTimeout = 2 * time.Second

	// A peer's inbox is the deeper one, so that its Ping is answered even while
	// it is not in Receive. The server's is paid for ten thousand times.
	peerInbox   = 64
	serverInbox = 2

	// The server ends a connection that sends more than this. It limits the
	// messages that it knows by their kind, after Receive.
	unknownPerSecond, unknownBurst = 50, 1_000
)

// ErrMalformed is the one error of Receive that leaves the connection open.
// The message has been answered with an Error already.
var ErrMalformed = protocol.ErrMalformed

var errGarbage = errors.New("the other end keeps sending malformed messages")

// Conn is a control connection. Its methods are safe for concurrent use. Its
// owner must call Close or CloseNow.
type Conn struct {
	*socket
	server    string
	inbox     chan received
	malformed int // the reader's own
	// unknown limits the messages of unknown types. It is nil on a peer.
	unknown *rate.Limiter

	out struct {
		sync.Mutex
		seq     uint32
		queue   [][]byte
		bytes   int
		writing bool
		closing bool
	}
}

type received struct {
	body protocol.Body
	err  error
}

func newConn(s *socket, server string, inbox int, limit int64) *Conn {
	c := &Conn{socket: s, server: server, inbox: make(chan received, inbox)}
	if server == "" {
		c.unknown = rate.NewLimiter(unknownPerSecond, unknownBurst)
	}
	s.ws.SetReadLimit(limit)
	go func() {
		defer close(c.inbox)
		s.readAll(c.handle)
	}()
	return c
}

// Server is the entry of Options.Servers that answered. It is empty on the server.
func (c *Conn) Server() string { return c.server }

// Send queues a message, and never blocks. The body is encoded before Send
// returns. A message that cannot be encoded or queued ends the connection, and
// Receive then says why. Sending Welcome lifts the size limit for strangers.
func (c *Conn) Send(body protocol.Body) {
	if _, ok := body.(*protocol.Welcome); ok {
		c.ws.SetReadLimit(protocol.MaxSize)
	}
	if err := c.enqueue(body); err != nil {
		c.fail(err)
	}
}

func (c *Conn) enqueue(body protocol.Body) error {
	c.out.Lock()
	defer c.out.Unlock()
	if c.out.closing || c.life.Err() != nil {
		return nil
	}
	c.out.seq++
	data, err := protocol.Marshal(protocol.Message{Seq: c.out.seq, Body: body})
	if err != nil {
		// Not wrapped: unlike ErrMalformed, this is the end of the connection.
		return errors.New("cannot send a " + err.Error())
	}
	if c.out.bytes += len(data); c.out.bytes > maxQueued {
		return errSlow
	}
	c.out.queue = append(c.out.queue, data)
	c.wakeWriter()
	return nil
}

// wakeWriter needs c.out locked.
func (c *Conn) wakeWriter() {
	if !c.out.writing {
		c.out.writing = true
		go c.write()
	}
}

func (c *Conn) write() {
	for {
		data, closing := c.dequeue()
		if data == nil {
			if closing {
				// Waiting for the answer keeps a TCP reset from overtaking the last message.
				_ = c.ws.Close(websocket.StatusNormalClosure, "")
				c.CloseNow()
			}
			return
		}
		if err := c.ws.Write(context.Background(), websocket.MessageText, data); err != nil {
			c.writeFailed(err)
			return
		}
	}
}

// dequeue returns nil when the writer is to stop.
func (c *Conn) dequeue() (data []byte, closing bool) {
	c.out.Lock()
	defer c.out.Unlock()
	if len(c.out.queue) == 0 {
		c.out.queue, c.out.writing = nil, c.out.closing
		return nil, c.out.closing
	}
	data, c.out.queue[0] = c.out.queue[0], nil
	c.out.queue = c.out.queue[1:]
	c.out.bytes -= len(data)
	return data, false
}

// writeFailed lets the reader finish first: the other end may have said why it hung up.
func (c *Conn) writeFailed(err error) {
	select {
	case <-c.Done():
	case <-time.After(closeTimeout):
		c.fail(err)
	}
}

func (c *Conn) handle(_ websocket.MessageType, data []byte) error {
	message, err := protocol.Unmarshal(data)
	if errors.Is(err, protocol.ErrUnknownType) {
		if c.unknown != nil && !c.unknown.Allow() {
			return errFlood
		}
		return nil
	}
	if err != nil {
		if c.malformed++; c.malformed > maxMalformed {
			return fmt.Errorf("%w, such as: %s", errGarbage, err.Error())
		}
		c.Send(&protocol.Error{Code: protocol.CodeMalformed, Reason: err.Error()})
	}
	if !c.isClosing() {
		deliver(c.socket, c.inbox, received{message.Body, err})
	}
	return nil
}

func (c *Conn) isClosing() bool {
	c.out.Lock()
	defer c.out.Unlock()
	return c.out.closing
}

// Receive returns the next message, and skips those of unknown types. After
// ErrMalformed, or the end of ctx, the connection can still be used.
func (c *Conn) Receive(ctx context.Context) (protocol.Body, error) {
	next, err := take(ctx, c.socket, c.inbox)
	if err != nil {
		return nil, err
	}
	return next.body, next.err
}

// Close sends what is queued and ends the connection. It blocks for at most two seconds.
func (c *Conn) Close() {
	c.out.Lock()
	c.out.closing = true
	if c.life.Err() == nil {
		c.wakeWriter()
	}
	c.out.Unlock()

	select {
	case <-c.Done():
	case <-time.After(closeTimeout):
	}
	c.CloseNow()
}
