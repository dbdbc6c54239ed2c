package viewers

import (
	"bytes"
	"context"
	"crypto/rand"
	"net/http"
	"path"
	"sync/atomic"
	"time"

	"github.com/coder/websocket"
	"golang.org/x/time/rate"

	"charms/internal/control"
	"charms/protocol"
)

const (
	// maxCommand is far more than the page's longest command to a peer.
	maxCommand = 1 << 10
	// An HLS player needs a playlist and a segment about once a second, and several of each when it starts.
	filesPerSecond, fileBurst = 4, 16
	// fileWithin covers the first playlist, which waits for its segments.
	fileWithin = 30 * time.Second
)

// pipe joins the last resort's connection to a browser's. Each shows a ticket of its own.
type pipe struct {
	pageTicket, peerTicket protocol.Secret
	// plugged is set once the last resort has connected.
	plugged atomic.Bool
	ctx     context.Context
	close   context.CancelFunc
	// feed holds the last resort's connection while no request of the browser's uses it.
	feed  chan *control.Feed
	files *rate.Limiter
}

func newPipe(ctx context.Context) *pipe {
	p := &pipe{
		pageTicket: protocol.Secret(rand.Text()), peerTicket: protocol.Secret(rand.Text()),
		feed: make(chan *control.Feed, 1), files: rate.NewLimiter(filesPerSecond, fileBurst),
	}
	p.ctx, p.close = context.WithCancel(ctx)
	return p
}

// pipeIn returns nil for a ticket that one of the service's tables lacks.
func (s *Service) pipeIn(table map[protocol.Secret]*pipe, ticket protocol.Secret) *pipe {
	s.mu.Lock()
	defer s.mu.Unlock()
	return table[ticket]
}

// take waits for the last resort's connection, and returns nil if the pipe or ctx ends first.
func (p *pipe) take(ctx context.Context) *control.Feed {
	select {
	case feed := <-p.feed:
		return feed
	case <-p.ctx.Done():
	case <-ctx.Done():
	}
	return nil
}

// serveFeed takes the last resort's end of a pipe.
func (s *Service) serveFeed(w http.ResponseWriter, r *http.Request) {
	p := s.pipeIn(s.peerTickets, control.FeedTicket(r))
	if p == nil {
		http.Error(w, "no browser waits for this ticket", http.StatusUnauthorized)
		return
	}
	feed, err := control.AcceptFeed(w, r)
	if err != nil {
		return
	}
	if !p.plugged.CompareAndSwap(false, true) {
		feed.CloseNow()
		return
	}
	context.AfterFunc(p.ctx, feed.CloseNow)
	p.feed <- feed
}

// serveMedia takes the page's end of a pipe, and passes messages both ways as a data channel would.
func (s *Service) serveMedia(w http.ResponseWriter, r *http.Request) {
	conn, err := websocket.Accept(w, r, nil)
	if err != nil {
		return
	}
	defer func() { _ = conn.CloseNow() }()
	conn.SetReadLimit(maxCommand)
	opening, cancel := context.WithTimeout(r.Context(), silentAfter)
	defer cancel()
	_, ticket, err := conn.Read(opening)
	p := s.pipeIn(s.pageTickets, protocol.Secret(ticket))
	if err != nil || p == nil {
		return
	}
	feed := p.take(opening)
	if feed == nil {
		return
	}
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		defer p.close()
		for {
			message, err := feed.Receive()
			if err != nil || conn.Write(p.ctx, websocket.MessageBinary, message) != nil {
				return
			}
		}
	}()
	for {
		_, command, err := conn.Read(p.ctx)
		if err != nil || feed.Send(command) != nil {
			break
		}
	}
	p.close()
	<-sent
}

// serveHLS fetches a playlist or a segment from the last resort.
func (s *Service) serveHLS(w http.ResponseWriter, r *http.Request) {
	p, file := s.pipeIn(s.pageTickets, protocol.Secret(r.PathValue("ticket"))), r.PathValue("file")
	if p == nil || len(file) > maxCommand/2 {
		http.NotFound(w, r)
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), fileWithin)
	defer cancel()
	var data []byte
	if p.files.Wait(ctx) == nil {
		data = p.fetch(ctx, file)
	}
	if len(data) == 0 {
		http.NotFound(w, r)
		return
	}
	kind := "video/mp4"
	if path.Ext(file) == ".m3u8" {
		kind = "application/vnd.apple.mpegurl"
	}
	w.Header().Set("Content-Type", kind)
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(data))
}

// fetch returns nothing for a file that the last resort lacks. The file comes in pieces, and an empty one ends it.
func (p *pipe) fetch(ctx context.Context, file string) (data []byte) {
	const maxFile = 16 << 20 // twice the largest segment
	feed := p.take(ctx)
	if feed == nil {
		return nil
	}
	defer func() { p.feed <- feed }()
	for err := feed.Send([]byte(control.FeedGet + file)); err == nil && len(data) < maxFile; {
		var piece []byte
		if piece, err = feed.Receive(); err == nil && len(piece) == 0 {
			return data
		}
		data = append(data, piece...)
	}
	p.close()
	return nil
}
