package viewers

import (
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

// handOver is how long a peer that the planner has replaced plays on, while the page connects to the next.
const handOver = 2 * time.Second

// link is a browser's way to one node. Only its visit's goroutine changes it.
type link struct {
	visit   *visit
	node    protocol.NodeID
	session protocol.SessionID
	// number names it to the page.
	number int
	// sent is set once the node has been sent its Viewer.
	sent bool
	// retired is when the planner took the node away.
	retired time.Time
	// pipe is set for the last resort.
	pipe *pipe
}

// offer passes the page's offer on, once.
func (l *link) offer(offer protocol.WebRTC) {
	if !l.sent {
		l.send(&protocol.Viewer{Offer: offer})
	}
}

func (l *link) send(m *protocol.Viewer) {
	l.sent, m.Session, m.Stream = true, l.session, l.visit.leaf.Stream
	l.visit.term.overlay.Send(l.node, m)
}

// links are those of one visit.
type links struct {
	visit *visit
	all   []*link
	// wanted are those that the page was last told of, in order. It is nil until then.
	wanted     []*link
	playing    *link
	lastNumber int
}

func (ls *links) find(number int) *link {
	if i := slices.IndexFunc(ls.all, func(l *link) bool { return l.number == number }); i >= 0 {
		return ls.all[i]
	}
	return nil
}

// follow opens and closes links to suit a placement, and reports whether the page must be told.
func (ls *links) follow(p live.Placement, now time.Time) (changed bool) {
	wanted := []*link{}
	for _, node := range []protocol.NodeID{p.Main, p.Backup, p.LastResort} {
		if i := slices.IndexFunc(ls.all, func(l *link) bool { return l.node == node }); i >= 0 {
			ls.all[i].retired = time.Time{}
			wanted = append(wanted, ls.all[i])
		} else if node != 0 {
			wanted = append(wanted, ls.open(node, node == p.LastResort))
		}
	}
	for _, l := range slices.Clone(ls.all) {
		if slices.Contains(wanted, l) {
			continue
		}
		if l.retired.IsZero() {
			l.retired = now
		}
		// With nowhere to go there is nothing to wait for, and a host may need the room.
		if l != ls.playing || len(wanted) == 0 || now.Sub(l.retired) >= handOver {
			ls.close(l)
		}
	}
	changed = ls.wanted == nil || !slices.Equal(wanted, ls.wanted)
	ls.wanted = wanted
	return changed
}

func (ls *links) orders() []linkOrder {
	orders := make([]linkOrder, len(ls.wanted))
	for i, l := range ls.wanted {
		orders[i].Number = l.number
		if l.pipe != nil {
			orders[i].Ticket = l.pipe.pageTicket
		}
	}
	return orders
}

func (ls *links) open(node protocol.NodeID, lastResort bool) *link {
	ls.lastNumber++
	l := &link{visit: ls.visit, node: node, number: ls.lastNumber, session: 1 + rand.N[protocol.SessionID](math.MaxInt64)}
	ls.all = append(ls.all, l)
	s := ls.visit.service
	s.mu.Lock()
	s.sessions[l.session] = l
	if lastResort {
		l.pipe = newPipe(ls.visit.term.ctx)
		s.pageTickets[l.pipe.pageTicket], s.peerTickets[l.pipe.peerTicket] = l.pipe, l.pipe
	}
	s.mu.Unlock()
	if lastResort {
		l.send(&protocol.Viewer{Ticket: l.pipe.peerTicket})
	}
	return l
}

func (ls *links) close(l *link) {
	ls.all = slices.DeleteFunc(ls.all, func(other *link) bool { return other == l })
	if l == ls.playing {
		ls.visit.count(nil)
	}
	s := ls.visit.service
	s.mu.Lock()
	delete(s.sessions, l.session)
	if l.pipe != nil {
		delete(s.pageTickets, l.pipe.pageTicket)
		delete(s.peerTickets, l.pipe.peerTicket)
		l.pipe.close()
	}
	s.mu.Unlock()
	if l.sent && ls.visit.term.ctx.Err() == nil {
		ls.visit.term.overlay.Send(l.node, &protocol.ViewerEnd{Session: l.session, Reason: "the server has taken the browser away"})
	}
}

func (ls *links) closeAll() {
	for len(ls.all) > 0 {
		ls.close(ls.all[0])
	}
}
