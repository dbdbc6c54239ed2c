package ingest

import (
	"net"
	"slices"
	"time"

	"charms/peer/internal/multicast"
)

// A group is joined on the interface named or, without one, like this:
//
//	searching ── media arrives on one interface ──► settled
//	(joined on all) ◄────── searchAfter of silence ── (joined on that one)
const (
	// interfacePoll is how soon a new interface is noticed. Nothing is polled while packets come.
	interfacePoll = 250 * time.Millisecond
	// searchAfter is a silence that no live stream has.
	searchAfter = time.Second
	// renewAfter is the age at which a silent membership is made anew. An
	// interface can come back under its old index between two polls, without its groups.
	renewAfter = 5 * time.Second
	// drainPolls pass before that. After a stall of ours a group looks silent,
	// while its socket is full of packets that are yet to be read.
	drainPolls = 2
)

// arrival is where a group's media last arrived.
type arrival struct {
	iface string
	index int
	at    time.Time
}

// arrivesOn reports whether a socket's interface is the one that its group is
// taken from: two that both carry it would give every packet twice. The
// listener's lock must be held.
func (l *listener) arrivesOn(s *socket, at time.Time) bool {
	group := s.port.Addr.Addr()
	if last := l.arrivals[group]; last.iface != s.iface && at.Sub(last.at) < searchAfter {
		return false
	}
	if s.port.purpose == forMedia {
		l.arrivals[group] = arrival{s.iface, s.index, at}
	}
	return true
}

func (l *listener) arrivalOf(p *port) arrival {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.arrivals[p.Addr.Addr()]
}

// rejoin opens and closes multicast sockets to suit the interfaces as they are now.
func (l *listener) rejoin(now time.Time) {
	var interfaces []net.Interface
	listed := false
	for _, p := range l.ports {
		if !p.Addr.Addr().IsMulticast() {
			continue
		}
		if last := l.arrivalOf(p); now.Sub(last.at) < searchAfter {
			p.quietPolls = 0
			l.leave(p, func(s *socket) bool { return s.index != last.index })
			if l.socketOn(p, last.index) == nil {
				l.join(p, net.Interface{Index: last.index, Name: last.iface}, now)
			}
			continue
		}
		if !listed {
			interfaces, listed = multicast.Interfaces(l.source.config.Interface), true
		}
		p.quietPolls++
		l.search(p, interfaces, now)
	}
}

// search has a port joined on these interfaces and no others.
func (l *listener) search(p *port, interfaces []net.Interface, now time.Time) {
	l.leave(p, func(s *socket) bool {
		return !slices.ContainsFunc(interfaces, func(ifi net.Interface) bool { return ifi.Index == s.index })
	})
	for _, ifi := range interfaces {
		old := l.socketOn(p, ifi.Index)
		stale := old != nil && now.Sub(old.opened) > renewAfter && p.quietPolls > drainPolls
		// The new socket comes first, so that the group is never left.
		if (old == nil || stale) && l.join(p, ifi, now) {
			l.leave(p, func(s *socket) bool { return s == old })
		}
	}
}

func (l *listener) join(p *port, ifi net.Interface, now time.Time) bool {
	conn, err := multicast.Join(p.Group, ifi, p.options())
	if err == nil {
		l.sockets = append(l.sockets, &socket{port: p, conn: conn, iface: ifi.Name, index: ifi.Index, opened: now})
		return true
	}
	// In a search some interfaces are bound to refuse, such as those without IPv6.
	expected := l.source.config.Interface == "" && ifi.Flags&net.FlagLoopback == 0
	if p == l.ports[0] && !expected && err.Error() != l.joinError {
		l.joinError = err.Error()
		l.log.Warn("the group cannot be joined, and is tried again; a program that does not share the port may have it open", "error", err)
	}
	return false
}

func (l *listener) leave(p *port, unwanted func(*socket) bool) {
	l.sockets = slices.DeleteFunc(l.sockets, func(s *socket) bool {
		if s.port != p || !unwanted(s) {
			return false
		}
		_ = s.conn.Close()
		return true
	})
}

func (l *listener) socketOn(p *port, index int) *socket {
	for _, s := range l.sockets {
		if s.port == p && s.index == index {
			return s
		}
	}
	return nil
}
