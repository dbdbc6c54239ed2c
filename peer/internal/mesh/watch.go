package mesh

import (
	"net/netip"
	"slices"
	"time"
)

const (
	// watchGap leaves a host whose address changed three of its five seconds.
	watchGap = 2 * time.Second
	// clockSlack is more than a busy machine is late, or a clock is slewed.
	clockSlack = 2 * time.Second
)

// watch notices what may have changed the peer's address.
type watch struct {
	last, next time.Time
	interfaces []netip.Prefix
}

func (m *Mesh) startWatch(now time.Time) {
	m.watch.last, m.watch.next = now, now.Add(watchGap)
	m.readInterfaces()
	m.wakeAt(m.watch.next)
}

func (m *Mesh) tickWatch(now time.Time) {
	w := &m.watch
	if !now.Before(w.next) {
		// During sleep some systems stop the monotonic clock, and others do not.
		monotonic, wall := now.Sub(w.last), now.Round(0).Sub(w.last.Round(0))
		slept := monotonic > watchGap+clockSlack || (wall-monotonic).Abs() > clockSlack
		w.last, w.next = now, now.Add(watchGap)
		if m.readInterfaces() || slept {
			m.recheck(now)
		}
		m.closeRetired()
		m.hangUpIfUnused(now)
	}
	m.wakeAt(w.next)
}

// readInterfaces reports whether the machine's addresses have changed.
func (m *Mesh) readInterfaces() bool {
	interfaces, err := m.cfg.Network.Addrs()
	if err != nil {
		m.cfg.Log.Debug("cannot list this machine's addresses", "error", err)
		return false
	}
	changed := !slices.Equal(interfaces, m.watch.interfaces)
	m.watch.interfaces = interfaces
	return changed
}

// closeRetired closes the old sockets that nothing uses any more.
func (m *Mesh) closeRetired() {
	m.retired = slices.DeleteFunc(m.retired, func(set *socketSet) bool {
		if r := m.discovery.round; r != nil && r.sockets == set {
			return false
		}
		for _, l := range m.links {
			if l.ports.set == set {
				return false
			}
		}
		set.close()
		return true
	})
}
