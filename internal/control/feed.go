package control

import (
	"context"
	"net/http"

	"github.com/coder/websocket"

	"charms/protocol"
)

// FeedPath is where the last resort reaches a browser that the server sent it.
const FeedPath = "/charms/v1/feed"

// FeedGet, and then a name, asks the last resort for a file of HLS. It answers
// with the file in pieces, and then an empty message.
const FeedGet = "get "

// MaxFeedMessage bounds a message of a Feed.
const MaxFeedMessage = 32 << 10

// Feed carries one browser's messages between the last resort and the server,
// whole and in order. Its owner must call CloseNow.
type Feed struct {
	*socket
	inbox chan []byte
}

// DialFeed shows the ticket of a protocol.Viewer, and connects as Dial does.
func DialFeed(ctx context.Context, options Options, ticket protocol.Secret) (*Feed, error) {
	s, _, err := options.race(ctx, FeedPath, http.Header{"Authorization": {bearer + string(ticket)}})
	if err != nil {
		return nil, err
	}
	return newFeed(s), nil
}

// FeedTicket returns the ticket that a request for FeedPath shows. Check it before AcceptFeed.
func FeedTicket(r *http.Request) protocol.Secret { return TunnelCookie(r) }

// AcceptFeed turns a request for FeedPath into a Feed, which may outlive the
// handler. On failure it has answered the request.
func AcceptFeed(w http.ResponseWriter, r *http.Request) (*Feed, error) {
	s, err := accept(w, r, nil)
	if err != nil {
		return nil, err
	}
	return newFeed(s), nil
}

func newFeed(s *socket) *Feed {
	f := &Feed{socket: s, inbox: make(chan []byte, 1)}
	s.ws.SetReadLimit(MaxFeedMessage)
	go func() {
		defer close(f.inbox)
		s.readAll(func(_ websocket.MessageType, data []byte) error {
			deliver(s, f.inbox, data)
			return nil
		})
	}()
	return f
}

// Send blocks while the other end does not read, until the feed ends.
func (f *Feed) Send(message []byte) error {
	return f.ws.Write(context.Background(), websocket.MessageBinary, message)
}

// Receive returns the next message.
func (f *Feed) Receive() ([]byte, error) { return take(context.Background(), f.socket, f.inbox) }
