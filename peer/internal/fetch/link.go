// Package fetch carries numbered items of bytes over a link, behind all live traffic.
//
//	Client                                       Serve
//	  │ Pull: an item, and pieces of it ─────────► │
//	  │ ◄───────────────── one Piece for each ──── │   as the holder's uplink has room
//
// The client decides what is sent and when, and asks again for what is lost.
// It slows down as soon as pieces take longer on the way, which shows a queue
// before that queue is long enough to cost live media anything.
package fetch

import (
	"encoding/binary"
	"errors"
	"sync"
	"time"

	"charms/internal/netio"
	"charms/peer/internal/envelope"
	"charms/peer/internal/mesh"
	"charms/peer/internal/uplink"
	"charms/protocol"
)

// The frames. A Pull without pieces only shows that the client is there.
//
//	Pull   32(8) item(64) { serial(32) offset(32) size(16) }…
//	Piece  33(8) serial(32) microseconds(32) item's checksum(32) item's size(32) bytes
const (
	kindPull, kindPiece = 32, 33

	pullHead, pullEntry, pieceHead = 9, 10, 17
	// maxDatagram passes any path that IPv6 does.
	maxDatagram = 1200
	pieceSize   = maxDatagram - envelope.Overhead - pieceHead
	maxPerPull  = 32
)

const (
	// inboxSize holds a tenth of a second at the highest rate.
	inboxSize = 512
	// silence ends a link. It allows for a few round trips of 4 s, and for a punch before the first.
	silence = 30 * time.Second
	// bulkChannel is that of video, where a network expects bulk.
	bulkChannel = 0
)

var (
	be = binary.BigEndian

	errSilent = errors.New("the other end does not answer")
)

// Item numbers what a holder offers.
type Item int64

// arrival is a frame that has opened.
type arrival struct {
	frame []byte
	at    time.Time
}

// Link is one end of a session. It is safe for concurrent use.
type Link struct {
	uplink *uplink.Uplink
	inbox  chan arrival
	// routed is closed when there first is a route.
	routed chan struct{}

	in struct {
		sync.Mutex
		opener *envelope.Opener
	}
	out struct {
		sync.Mutex
		sealer *envelope.Sealer
		route  mesh.Route
		local  bool
		buffer [maxDatagram]byte
	}
}

// NewLink returns a link that has no route yet.
func NewLink(session *protocol.Session, up *uplink.Uplink) (*Link, error) {
	sealer, sendErr := envelope.NewSealer(session.ID, session.SendKey)
	opener, receiveErr := envelope.NewOpener(session.ReceiveKey)
	l := &Link{uplink: up, inbox: make(chan arrival, inboxSize), routed: make(chan struct{})}
	l.out.sealer, l.in.opener = sealer, opener
	return l, errors.Join(sendErr, receiveErr)
}

// Route takes the mesh's routes.
func (l *Link) Route(routes mesh.Routes) {
	l.out.Lock()
	defer l.out.Unlock()
	if l.out.route.Writer == nil {
		close(l.routed)
	}
	l.out.route, l.out.local = routes.Channels[bulkChannel], routes.Path == protocol.PathLocal
}

// Receive takes a datagram of the link's session, and never waits.
func (l *Link) Receive(d *netio.Datagram) {
	if len(d.Data) > maxDatagram {
		return
	}
	l.in.Lock()
	frame, err := l.in.opener.Open(nil, d.Data)
	l.in.Unlock()
	if err != nil {
		return
	}
	select {
	case l.inbox <- arrival{frame, time.Now()}:
	default: // a loss like any other
	}
}

// onUplink reports whether the link's datagrams leave the site.
func (l *Link) onUplink() bool {
	l.out.Lock()
	defer l.out.Unlock()
	return !l.out.local
}

func (l *Link) send(frame []byte) {
	l.out.Lock()
	defer l.out.Unlock()
	datagram := l.out.buffer[:len(frame)+envelope.Overhead]
	if route := l.out.route; route.Writer != nil && l.out.sealer.Seal(datagram, frame) {
		_ = route.Writer.WriteBatch([]netio.Datagram{{Data: datagram, Addr: route.Addr}}) // it is asked for again
	}
}
