package overlay

import (
	"time"

	"charms/internal/when"
	"charms/protocol"
)

// This file uses the peer that runs beside the server, for hosts that can
// reach no relayer. It is subscribed only while it feeds someone.

// lastResortLinger spares a new set-up when one host follows another.
const lastResortLinger = 3 * time.Second

// useLastResort makes the last resort a host's next main, and reports whether it could.
func (o *Overlay) useLastResort(h *seat) bool {
	s := o.planLastResort(h)
	if s != nil {
		o.promote(s)
	}
	return s != nil
}

// planLastResort returns a session from a last resort, or nil. The last
// resort's own main is opened at the same time, not before.
func (o *Overlay) planLastResort(h *seat) *session {
	if h.node.isLastResort() {
		return nil
	}
	// One that has the stream comes first, so that only one copy is pulled.
	for _, subscribed := range []bool{true, false} {
		for _, n := range o.lastResorts.items {
			if own := n.seat(h.stream.name); (own != nil && own.subscribed) != subscribed || !n.usable() || !n.allows(h.stream.name) {
				continue
			}
			r, way := o.seatOf(n, h.stream.name), o.route(n, h.node)
			if r == nil || way.barred != "" || !r.spare(o.config.UplinkShare, false).holds(demandOf(false)) {
				continue
			}
			if up := h.upFrom(r); up != nil {
				return up
			}
			if len(h.ups) < maxUps && !o.wouldLoop(r, h) && o.feedLastResort(r, h) {
				return o.plan(r, h, way, false)
			}
		}
	}
	return nil
}

// feedLastResort reports whether the last resort has a main, or can be given
// one that does not depend on the host that needs it.
func (o *Overlay) feedLastResort(r, needy *seat) bool {
	if r.feed() != nil {
		return true
	}
	c := o.findMain(r).best
	if !c.found() || o.wouldLoop(c.relayer, needy) {
		return false
	}
	if !r.subscribed {
		o.subscribe(r)
	}
	o.take(r, c)
	return true
}

func (o *Overlay) subscribe(r *seat) {
	r.subscribed = true
	o.send(r.node, &protocol.Subscribe{Stream: r.stream.name})
}

// releaseLastResort lets go of a stream that the last resort has fed nobody for a while.
func (o *Overlay) releaseLastResort(r *seat) {
	if !r.subscribed || r.downs.len() > 0 {
		r.idleSince = time.Time{}
		return
	}
	r.idleSince = when.Sooner(r.idleSince, o.now)
	if o.reached(r, when.Later(r.idleSince.Add(lastResortLinger), o.settling)) {
		o.vacate(r, "no host needs the last resort")
		o.send(r.node, &protocol.Subscribe{Stream: r.stream.name, Off: true})
	}
}
