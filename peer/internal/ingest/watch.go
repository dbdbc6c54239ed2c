package ingest

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"time"

	"charms/peer/internal/multicast"
)

const (
	// watchTick is how late a message about the packets may come.
	watchTick = 500 * time.Millisecond
	// silenceLimit is longer than a switch takes to act on a join, or an encoder to restart.
	silenceLimit = 5 * time.Second
	// diagnoseEvery is how often the cause of a lasting silence is looked for again.
	diagnoseEvery = 30 * time.Second
)

// noPackets begins every message about a silence.
const noPackets = "no packets"

// watch says when a listener's media comes, stops and is back.
func (l *listener) watch(ctx context.Context) {
	first := l.ports[0]
	if first.purpose != forMedia {
		return
	}
	l.log.Info("waiting for packets " + l.source.place(first.Addr))
	w := watcher{listener: l, began: time.Now(), missed: map[*port]bool{}}
	ticker := time.NewTicker(watchTick)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			w.check(ctx, time.Now())
		}
	}
}

// watcher remembers what has been said, so that nothing is said twice.
type watcher struct {
	*listener
	began       time.Time
	flowingFrom time.Time // zero during a silence
	iface       string
	cause       string // of the present silence
	diagnosedAt time.Time
	missed      map[*port]bool
}

func (w *watcher) check(ctx context.Context, now time.Time) {
	var liveliest *port
	var heardAt time.Time
	for _, p := range w.ports {
		if at, _ := w.heard(p); p.purpose == forMedia && at.After(heardAt) {
			liveliest, heardAt = p, at
		}
	}
	if liveliest != nil && now.Sub(heardAt) < silenceLimit {
		w.flowing(ctx, liveliest, now)
		return
	}
	w.flowingFrom = time.Time{}
	silence := now.Sub(cmp.Or(heardAt, w.began))
	if silence < silenceLimit || now.Sub(w.diagnosedAt) < diagnoseEvery {
		return
	}
	w.diagnosedAt = now
	if cause := w.diagnose(ctx, w.ports[0]); cause != "" && cause != w.cause {
		w.cause = cause
		w.log.Warn(w.source.silenceMessage(w.ports[0].Addr, silence, cause))
	}
}

func (w *watcher) flowing(ctx context.Context, p *port, now time.Time) {
	if w.flowingFrom.IsZero() || w.arrivalOf(w.ports[0]).iface != w.iface {
		place := "at " + describe(p.Addr)
		if iface := w.arrivalOf(p).iface; iface != "" {
			place = fmt.Sprintf("from %s on %s", p.Addr, iface)
		}
		if w.cause != "" {
			w.log.Info("packets " + place + " are coming now")
		} else {
			w.log.Info("receiving packets " + place)
		}
		w.flowingFrom, w.iface, w.cause, w.diagnosedAt = now, w.arrivalOf(w.ports[0]).iface, "", time.Time{}
	}
	// A track may be quiet for long, as subtitles are; only one that never spoke is missed.
	for _, other := range w.ports {
		if at, _ := w.heard(other); other.purpose != forMedia || !at.IsZero() || w.missed[other] || now.Sub(w.flowingFrom) < silenceLimit {
			continue
		}
		w.missed[other] = true
		if cause := w.diagnose(ctx, other); cause != "" {
			w.log.Warn("one track is missing: " + w.source.silenceMessage(other.Addr, silenceLimit, cause))
		}
	}
}

func (l *listener) heard(p *port) (at time.Time, refused netip.Addr) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return p.heardAt, p.refused
}

func (l *listener) diagnose(ctx context.Context, p *port) string {
	_, refused := l.heard(p)
	if cause := l.source.diagnose(ctx, p.Group, refused); ctx.Err() == nil {
		return cause
	}
	return ""
}

// diagnose returns the end of a silenceMessage, or nothing if packets do arrive.
func (s *Source) diagnose(ctx context.Context, group multicast.Group, refused netip.Addr) string {
	switch {
	case group.Addr.Addr().IsMulticast():
		return multicast.Diagnose(ctx, group, s.config.Interface, s.config.Own)
	case refused.IsValid():
		return fmt.Sprintf(", but they do arrive from %s, which the source filter keeps out: name that sender in the filter, or remove it", refused)
	case group.Addr.Addr().IsLoopback():
		return ": only programs on this machine can send to that address; start the encoder"
	}
	return ": check that the encoder sends to this machine's address and that port, and that no firewall blocks it"
}

func (s *Source) silenceMessage(addr netip.AddrPort, silence time.Duration, cause string) string {
	if silence > time.Second {
		silence = silence.Truncate(time.Second)
	}
	return fmt.Sprintf("%s %s in %g s%s", noPackets, s.place(addr), silence.Seconds(), cause)
}

// place says where packets are expected.
func (s *Source) place(addr netip.AddrPort) string {
	if !addr.Addr().IsMulticast() {
		return "at " + describe(addr)
	}
	return fmt.Sprintf("from %s on %s", addr, cmp.Or(s.config.Interface, "any interface"))
}
