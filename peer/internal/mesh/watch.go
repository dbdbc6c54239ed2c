package mesh

import (
	"net/netip"
	"slices"
	"time"

	"charms/internal/clock"
)

const (
	// watchGap leaves a host whose address changed three of its five seconds.
	watchGap = 2 * time.Second
	// lateness is more than a busy machine is late by.
	lateness = 2 * time.Second
)

// watch notices what may have changed the peer's address.
type watch struct {
	next       time.Time
	clock      clock.Watch
	interfaces []netip.Prefix
}

func (m *Mesh) startWatch(now time.Time) {
	m.watch.next = now.Add(watchGap)
	m.watch.clock.Look(now, now)
	m.readInterfaces()
	m.wakeAt(m.watch.next)
}

func (m *Mesh) tickWatch(now time.Time) {
	w := &m.watch
	if !now.Before(w.next) {
		// During sleep some systems stop the monotonic clock, and others do not.
		jump := w.clock.Look(now, now)
		slept := jump != 0 || now.Sub(w.next) > lateness
		w.next = now.Add(watchGap)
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
