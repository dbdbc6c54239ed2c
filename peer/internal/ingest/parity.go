package ingest

import (
	"net/netip"
	"slices"
	"time"

	"charms/peer/internal/sequence"
)

// parityLook is how long the ports above a stream's are listened to for parity, when the
// stream begins and after each loss. They are not held for good, as they may be meant for another program.
const parityLook = 5 * time.Second

// parityAddrs returns where SMPTE 2022-1 sends the parity of columns and of rows.
func parityAddrs(media netip.AddrPort) []netip.AddrPort {
	var addrs []netip.AddrPort
	for _, above := range []uint16{2, 4} {
		if port := media.Port() + above; port > media.Port() {
			addrs = append(addrs, netip.AddrPortFrom(media.Addr(), port))
		}
	}
	return addrs
}

// wantsParity reports whether a port is worth listening to for the parity of its tracks.
func (f *feed) wantsParity(r route, now time.Time) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return slices.ContainsFunc(r.parity, func(i int) bool {
		track := f.tracks[i]
		return track.Form() == sequence.FormTSInRTP && (now.Sub(f.troubleAt) < parityLook || now.Sub(track.ParityAt()) < parityLook)
	})
}

// reopen opens and closes the unicast ports that are only listened to while they are wanted.
func (l *listener) reopen(p *port, wanted bool) {
	if !wanted {
		l.leave(p, func(*socket) bool { return true })
		return
	}
	if l.socketOn(p, 0) == nil && l.source.checkOutput(p.Addr) == nil {
		if conn, err := l.openUnicast(p); err == nil { // if not, it is another program's
			l.sockets = append(l.sockets, &socket{port: p, conn: conn})
		}
	}
}
