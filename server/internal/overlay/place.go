package overlay

import (
	"slices"
	"time"

	"charms/internal/when"
	"charms/protocol"
)

// This file gives a host a main when it has none, or cannot keep the one it has.

const (
	// hedgeAfter is when a second link is tried beside a first main that has not opened.
	hedgeAfter = 1500 * time.Millisecond
	// A host waits this long for a place that is about to appear: under a
	// neighbour, or near the top of a tree that is still growing.
	neighbourPatience = 2500 * time.Millisecond
	growthPatience    = 6 * time.Second
	// dryAfter is how long a relayer may be without a main before its hosts
	// look elsewhere. It is usually placed again at once, and they need not move.
	dryAfter = 3 * time.Second
	// troubleAfter is how long bad quality must last to be the relayer's fault.
	troubleAfter = 4 * time.Second
	// moveEvery is the least time between moves of a host that are not forced.
	moveEvery = 30 * time.Second
	// strikesOut is how many failed punches in a row send a host to the last resort.
	strikesOut = 2
)

func (o *Overlay) placeMain(h *seat) {
	switch {
	case h.main == nil && h.next != nil:
		o.hedge(h)
	case h.main == nil:
		o.placeFirst(h)
	case h.next != nil:
		if h.next.relayer.node.unfit() != "" && h.next.state == protocol.Punching {
			o.close(h.next, "its relayer can no longer take hosts")
		}
	default:
		if o.mustLeave(h) && o.reached(h, h.mainRetry.at) && (h.main.relayer.node.unfit() != "" || o.reached(h, h.node.restUntil)) {
			o.replaceMain(h)
		}
	}
}

// placeFirst finds a main for a host that has none, and reports whether it did.
func (o *Overlay) placeFirst(h *seat) bool {
	st := h.stream
	h.waitingSince = when.Sooner(h.waitingSince, o.now)
	if st.dishes.len() == 0 {
		o.wait(h, "no relayer offers this stream yet")
		return false
	}
	v := o.findMain(h)
	best := v.best
	if o.worthWaiting(h, best) {
		st.queue.add(h, h.slots(o.config.UplinkShare))
		return false
	}
	struck := h.node.strikes >= strikesOut && (!best.found() || !h.linkedTo(best.relayer))
	switch {
	case struck && o.useLastResort(h):
	case best.found():
		o.take(h, best)
	case o.stranded(v) && o.useLastResort(h):
	case v.searched.found():
		o.take(h, v.searched)
	default:
		o.beginSwap(h)
		o.wait(h, o.whyWaiting(v))
		return false
	}
	st.queue.remove(h)
	h.reason = ""
	return true
}

// worthWaiting reports whether a much better place is about to appear.
func (o *Overlay) worthWaiting(h *seat, best choice) bool {
	if best.route.local || h.offered {
		return false
	}
	if o.neighbourIsComing(h) && !o.reached(h, h.waitingSince.Add(neighbourPatience)) {
		return true
	}
	crowded := best.found() && (!best.reserved || best.relayer.depth >= o.maxDepth(h.stream))
	if crowded && h.stream.opening > 0 && o.now.Before(h.waitingSince.Add(growthPatience)) {
		o.wake(h, o.now.Add(spread(h.node, 500*time.Millisecond)))
		return true
	}
	return false
}

// neighbourIsComing reports whether a node on the host's LAN is being given the stream.
func (o *Overlay) neighbourIsComing(h *seat) bool {
	if len(h.node.network.locals) == 0 {
		return false
	}
	for r := range h.stream.feeders.sites[h.node.network.site].sample(0, looksPerList) {
		if r != h && r.feed() != nil && !r.has() && o.route(r.node, h.node).local {
			o.wake(h, o.now.Add(100*time.Millisecond))
			return true
		}
	}
	return false
}

// stranded reports whether it is the network, and not only a want of room,
// that leaves a host without a plain choice.
func (o *Overlay) stranded(v *survey) bool {
	h := v.host
	if !v.reachesFull() {
		return v.barred || h.stream.feeders.count[full] > 0
	}
	return v.barred && (h.stream.opening == 0 || o.reached(h, h.waitingSince.Add(hedgeAfter)))
}

// hedge looks after a host whose first main is still opening: another link
// that opens sooner is played instead.
func (o *Overlay) hedge(h *seat) {
	next := h.next
	if next.state == protocol.Active {
		o.awaitSwitch(next)
		return
	}
	for _, up := range h.ups {
		r := up.relayer
		if up.state == protocol.Active && up.isBackup() && (r.canFeed() || r.node.isLastResort() && r.node.usable()) &&
			r.spare(o.config.UplinkShare, false).holds(demandOf(up.local)) {
			o.close(next, "another link opened first")
			o.promote(up)
			return
		}
	}
	doubt := next.unsure || h.node.strikes > 0
	if doubt && !next.tunnel && len(h.ups) == 1 && o.reached(h, next.created.Add(hedgeAfter)) && !o.findMain(h).best.found() {
		if s := o.planLastResort(h); s != nil {
			o.announce(s)
		}
	}
}

// mustLeave reports whether a host is to be moved even if that gains nothing else.
func (o *Overlay) mustLeave(h *seat) bool {
	r := h.main.relayer
	switch {
	case r.node.unfit() != "":
		return true
	case !o.settled(h):
		return false
	case r.node.isLastResort(), r.overloaded(o.config.UplinkShare):
		return true
	case r.node.ready && !r.source && r.main == nil && o.reached(h, r.depthSince.Add(dryAfter)):
		return true
	}
	return o.troubled(h)
}

// troubled reports whether a host's bad quality has lasted. Where the relayer
// is in trouble too, the host gives it time to be moved first.
func (o *Overlay) troubled(h *seat) bool {
	if h.troubleFrom.IsZero() {
		return false
	}
	patience := troubleAfter
	if !h.main.relayer.troubleFrom.IsZero() {
		patience *= 4
	}
	// A move that did not help makes the next wait longer: the fault may be the host's own.
	rest := troubleAfter << min(h.moves, 7)
	return h.troubleTo.Sub(h.troubleFrom) >= patience && o.reached(h, h.movedAt.Add(rest))
}

func (o *Overlay) replaceMain(h *seat) {
	old, v := h.main, o.findMain(h)
	onLastResort := old.relayer.node.isLastResort()
	troubled := o.troubled(h)
	switch {
	case v.best.found():
		o.take(h, v.best)
	case old.relayer.node.unfit() != "" && !onLastResort && o.stranded(v) && o.useLastResort(h):
	case v.searched.found():
		o.take(h, v.searched)
	default:
		o.inherit(h)
		o.putOff(h, &h.mainRetry)
		return
	}
	h.mainRetry = retry{}
	if troubled && !onLastResort {
		if o.now.Sub(h.movedAt) > 20*time.Minute {
			h.moves = 0
		}
		h.movedAt = o.now
		h.moves++
		o.avoid(old, moveEvery, "the stream came badly from it")
	}
}

// inherit frees the place of a stopping relayer for the last of its hosts,
// where that host has a link there and no other room is to be had.
func (o *Overlay) inherit(h *seat) {
	r := h.main.relayer
	if !r.node.leaving || r.main == nil || r.load.fed.hosts > 1 {
		return
	}
	if up := h.upFrom(r.parent()); up != nil && up.state == protocol.Active && up.local == r.main.local && up.relayer.canFeed() {
		o.close(r.main, "its place goes to the host that it fed")
		o.promote(up)
	}
}

// wait queues a host, and tells it why if that is news.
func (o *Overlay) wait(h *seat, reason string) {
	h.waitingSince = when.Sooner(h.waitingSince, o.now)
	h.stream.queue.add(h, h.slots(o.config.UplinkShare))
	if reason != h.reason {
		h.reason = reason
		o.send(h.node, &protocol.Waiting{Stream: h.stream.name, Reason: reason})
	}
	if h.stream.onAir() {
		// Failures expire without any event.
		o.wake(h, o.now.Add(spread(h.node, min(time.Second+o.now.Sub(h.waitingSince)/4, 8*time.Second))))
	}
}

func (o *Overlay) stopWaiting(h *seat) {
	h.stream.queue.remove(h)
	h.waitingSince, h.reason = time.Time{}, ""
}

func (o *Overlay) whyWaiting(v *survey) string {
	h, f := v.host, &v.host.stream.feeders
	switch {
	case v.reachesFull():
		return "every relayer that this host can reach is full"
	case !v.barred && f.count[full] == 0:
		if slices.ContainsFunc(h.stream.dishes.items, func(d *seat) bool { return d.node.usable() && d.node.profile.Uplink == 0 }) {
			return "the relayer is still measuring its uplink"
		}
		return "no relayer is able to feed a host: each is away, drained, or has too little uplink for this stream"
	}
	reason := "no direct link to any relayer can be opened from this network"
	if !h.node.profile.Reach.UDP {
		reason = "this network blocks UDP"
	}
	if o.lastResorts.len() == 0 {
		return reason + ", and the server runs no last resort"
	}
	return reason + ", and the server's last resort has no room or no feed"
}
