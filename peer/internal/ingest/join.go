package ingest

import (
	"net"
	"net/netip"
	"slices"
	"sync"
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
	// renewAfter is how often a silent group is left and joined again, the first time at once. A switch
	// may have forgotten us, or an interface have come back between two polls without its groups.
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

// rejoin opens and closes sockets to suit the interfaces and the streams as they are now.
func (l *listener) rejoin(now time.Time) {
	l.leaveSilent(now)
	interfaces := sync.OnceValue(func() []net.Interface { return multicast.Interfaces(l.source.config.Interface) })
	for _, p := range l.ports {
		last, wanted := l.arrivalOf(p), p.wanted == nil || p.wanted(now)
		switch {
		case !p.Addr.Addr().IsMulticast():
			if p.wanted != nil {
				l.reopen(p, wanted)
			}
		case !wanted:
			l.keepOn(p, nil)
		case now.Sub(last.at) < searchAfter:
			l.keepOn(p, []net.Interface{{Index: last.index, Name: last.iface}})
		default:
			l.keepOn(p, interfaces())
		}
	}
}

// silence is how a group that brings nothing has been dealt with.
type silence struct {
	polls   int
	renewAt time.Time
}

// leaveSilent leaves the groups that are due to be joined anew. Only when all
// of a group's sockets have left does joining tell the switch again.
func (l *listener) leaveSilent(now time.Time) {
	polled := map[netip.Addr]bool{}
	for _, p := range l.ports {
		group, last := p.Addr.Addr(), l.arrivalOf(p)
		if !group.IsMulticast() || polled[group] {
			continue
		}
		polled[group] = true
		s := l.silences[group]
		s.polls++
		switch {
		case now.Sub(last.at) < searchAfter:
			s = silence{}
		case last.at.IsZero() && s.renewAt.IsZero(): // it has just been joined
			s.renewAt = now.Add(renewAfter)
		case s.polls > drainPolls && now.After(s.renewAt):
			s.renewAt = now.Add(renewAfter)
			for _, other := range l.ports {
				l.leave(other, func(*socket) bool { return other.Addr.Addr() == group })
			}
		}
		l.silences[group] = s
	}
}

// keepOn has a port joined on these interfaces and no others.
func (l *listener) keepOn(p *port, interfaces []net.Interface) {
	l.leave(p, func(s *socket) bool {
		return !slices.ContainsFunc(interfaces, func(ifi net.Interface) bool { return ifi.Index == s.index })
	})
	for _, ifi := range interfaces {
		if l.socketOn(p, ifi.Index) == nil {
			l.join(p, ifi)
		}
	}
}

func (l *listener) join(p *port, ifi net.Interface) {
	conn, err := multicast.Join(p.Group, ifi, p.options())
	if err == nil {
		l.sockets = append(l.sockets, &socket{port: p, conn: conn, iface: ifi.Name, index: ifi.Index})
		return
	}
	// In a search some interfaces are bound to refuse, such as those without IPv6.
	expected := l.source.config.Interface == "" && ifi.Flags&net.FlagLoopback == 0
	if p == l.ports[0] && !expected && err.Error() != l.joinError {
		l.joinError = err.Error()
		l.log.Warn("the group cannot be joined, and is tried again; a program that does not share the port may have it open", "error", err)
	}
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
