package viewers

import (
	"context"
	"encoding/binary"
	"sync"
	"time"

	"charms/peer/internal/uplink"
)

// The messages to a browser, by their first byte. The page's link.js reads them.
const (
	kindAlive    = 'K' // nothing to say
	kindBeat     = 'B' // to a browser that has paused: the stream is coming in
	kindNew      = 'N' // with the turn of its play command: a new feed begins
	kindContinue = 'C' // likewise, but its feed goes on
	kindPiece    = 'D' // a piece of a unit, which is whole messages of the feed
	kindLast     = 'E' // the length of a place, the place that the unit leads to, and its last piece
)

const (
	// maxPiece fills four packets, so that the uplink's scheduler has a say between them.
	maxPiece = 4*1160 - 2 - placeSize
	// pieceOverhead, a share of a piece, is for the headers of SCTP, DTLS, UDP and IP.
	pieceOverhead = 12

	// What is under way is bounded by what the browser took in a round trip and
	// queueTime. All else waits here, where pictures can still be left out.
	queueTime = 300 * time.Millisecond
	// minWindow is more than a browser leaves unacknowledged, and openingWindow spares a newcomer two round trips.
	minWindow, openingWindow = 16 << 10, 64 << 10
	// maxWindow bounds what the transport holds for one browser.
	maxWindow = 1 << 20
)

// conn carries whole messages, in order toward the browser.
type conn interface {
	Send([]byte) error
	Receive() ([]byte, error)
	// IsLocal reports whether the browser is reached without the node's uplink.
	IsLocal() bool
	Close()
}

// wire sends to one browser no faster than that takes, and than the uplink allows.
// One goroutine sends, and another calls acknowledge.
type wire struct {
	conn    conn
	uplink  *uplink.Uplink
	buffer  []byte
	sentAt  time.Time
	opening time.Time // until when the sender is catching up
	room    chan struct{}

	mu     sync.Mutex
	window window
}

func newWire(c conn, line *uplink.Uplink) *wire {
	return &wire{conn: c, uplink: line, room: make(chan struct{}, 1)}
}

// acknowledge takes the number of bytes that the browser has got so far.
func (w *wire) acknowledge(bytes int64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.window.acknowledge(bytes, time.Now())
	nudge(w.room)
}

// signal sends a message that has no body.
func (w *wire) signal(ctx context.Context, kind byte) error { return w.send(ctx, []byte{kind}) }

// begin answers a play command.
func (w *wire) begin(ctx context.Context, kind byte, turn uint32) error {
	w.opening = time.Time{}
	return w.send(ctx, binary.BigEndian.AppendUint32([]byte{kind}, turn))
}

// unit sends whole messages of the feed, and the place that they lead to, which may be empty.
func (w *wire) unit(ctx context.Context, data, place []byte) error {
	for ; len(data) > maxPiece; data = data[maxPiece:] {
		w.buffer = append(append(w.buffer[:0], kindPiece), data[:maxPiece]...)
		if err := w.send(ctx, w.buffer); err != nil {
			return err
		}
	}
	w.buffer = append(append(append(w.buffer[:0], kindLast, byte(len(place))), place...), data...)
	return w.send(ctx, w.buffer)
}

func (w *wire) send(ctx context.Context, message []byte) error {
	class, least := uplink.Video, int64(minWindow)
	if time.Now().Before(w.opening) {
		class, least = uplink.Opening, openingWindow
	}
	for !w.reserve(len(message), least) {
		select {
		case <-w.room:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	if err := w.uplink.Wait(ctx, class, len(message)+len(message)/pieceOverhead); err != nil {
		return err
	}
	w.sentAt = time.Now()
	return w.conn.Send(message)
}

func (w *wire) reserve(bytes int, least int64) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.window.underWay() >= min(max(w.window.size(), least), maxWindow) {
		return false
	}
	w.window.send(int64(bytes), time.Now())
	return true
}

// count is a number of bytes by a time.
type count struct {
	bytes int64
	at    time.Time
}

// window follows what a browser has been sent and has got.
type window struct {
	sent int64
	// acks are the latest, back to one from before the time that size looks at.
	acks []count
	// timed is the byte whose round trip is being measured, if any, and rtt the shortest so far.
	timed count
	rtt   time.Duration
}

func (w *window) acked() int64 {
	if len(w.acks) == 0 {
		return 0
	}
	return w.acks[len(w.acks)-1].bytes
}

func (w *window) underWay() int64 { return w.sent - w.acked() }

func (w *window) size() int64 {
	if len(w.acks) == 0 {
		return 0
	}
	return w.acked() - w.acks[0].bytes
}

func (w *window) send(bytes int64, now time.Time) {
	w.sent += bytes
	if w.timed.bytes == 0 {
		w.timed = count{w.sent, now}
	}
}

func (w *window) acknowledge(bytes int64, now time.Time) {
	const longestRTT = 2 * time.Second // bounds acks, with the limit on a browser's commands
	if bytes <= w.acked() || bytes > w.sent {
		return
	}
	if w.timed.bytes != 0 && bytes >= w.timed.bytes {
		if took := min(now.Sub(w.timed.at), longestRTT); w.rtt == 0 || took < w.rtt {
			w.rtt = took
		}
		w.timed = count{}
	}
	w.acks = append(w.acks, count{bytes, now})
	for len(w.acks) > 1 && now.Sub(w.acks[1].at) >= w.rtt+queueTime {
		w.acks = w.acks[1:]
	}
}

// nudge puts a token in a channel of one place, unless it has one.
func nudge(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
