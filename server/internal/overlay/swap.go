package overlay

import (
	"time"

	"charms/protocol"
)

// swap puts a host that can relay into the place of a leaf that cannot, and
// the leaf under it. Both new links are open before anything is let go.
//
//	relayer ─► leaf      becomes      relayer ─in─► host ─out─► leaf
type swap struct {
	old, in, out *session
}

// swapAfter lets a tree that is only full for a moment be.
const swapAfter = time.Second

// holds reports whether a session was opened for the swap, which may be nil.
func (w *swap) holds(s *session) bool { return w != nil && (s == w.in || s == w.out) }

func (w *swap) involves(s *seat) bool { return w != nil && (s == w.in.host || s == w.out.host) }

// beginSwap looks for a leaf whose place a waiting or deep host should have.
// A stream has one swap at a time, since each brings room for others.
func (o *Overlay) beginSwap(h *seat) {
	st, share := h.stream, o.config.UplinkShare
	if st.swap != nil || st.opening > 0 || h.slots(share) == 0 || !h.spare(share, false).holds(demandOf(false)) ||
		h.node.isLastResort() || len(h.ups) >= maxUps || h.main == nil && !o.reached(h, h.waitingSince.Add(swapAfter)) {
		return
	}
	v := o.survey(h)
	for depth := range max(len(st.feeders.levels[full]), len(st.feeders.levels[tight])) {
		if h.main != nil && depth+2 >= h.depth {
			return
		}
		for _, level := range []*set[*seat]{st.feeders.level(full, depth), st.feeders.level(tight, depth)} {
			for r := range level.sample(v.seed, choicesPerLevel) {
				if o.swapUnder(v, r) {
					return
				}
			}
		}
	}
}

func (o *Overlay) swapUnder(v *survey, r *seat) bool {
	h, in := v.host, o.route(r.node, v.host.node)
	if !in.plain() || v.loops(r) || r.overloaded(o.config.UplinkShare) {
		return false
	}
	for old := range r.downs.sample(v.seed, choicesPerLevel) {
		leaf := old.host
		// One that is willing and not yet measured may still turn out to relay.
		barren := leaf.slots(o.config.UplinkShare) == 0 && (leaf.node.profile.Uplink > 0 || !leaf.node.profile.Relay || !leaf.node.profile.Reach.UDP)
		if old != leaf.main || old.local || old.tunnel || !barren || leaf.downs.len() > 0 || len(leaf.ups) >= maxUps || leaf.upFrom(h) != nil || !o.movable(leaf) {
			continue
		}
		out := o.route(h.node, leaf.node)
		if !out.plain() {
			continue
		}
		w := &swap{old: old, in: h.upFrom(r), out: o.plan(h, leaf, out, false)}
		if w.in == nil {
			w.in = o.plan(r, h, in, false)
		}
		h.stream.swap = w
		for _, s := range []*session{w.in, w.out} {
			s.candidate = true
			o.book(s)
			if !s.announced {
				o.announce(s)
			}
		}
		return true
	}
	return false
}

// stepSwap takes the next step of the swap that a seat is part of.
func (o *Overlay) stepSwap(s *seat) {
	st := s.stream
	w := st.swap
	if !w.involves(s) {
		return
	}
	h, leaf := w.in.host, w.out.host
	moving := leaf.next == w.out || leaf.main == w.out
	switch {
	case w.in.closed || w.out.closed || !h.node.usable() || !leaf.node.ready || !w.in.relayer.canFeed() ||
		h.next != nil || !moving && (leaf.main != w.old || leaf.next != nil || !h.spare(o.config.UplinkShare, false).holds(demandOf(w.out.local))):
		st.swap = nil
		for _, link := range []*session{w.in, w.out} {
			if link.candidate {
				o.close(link, "the places cannot be swapped after all")
			}
		}
		return
	case w.in.state != protocol.Active || w.out.state != protocol.Active:
		return
	case !moving:
		o.promote(w.out)
	}
	// A host that has the stream takes the leaf over first. One that has none
	// needs the leaf's place, and the leaf asks it for what it missed meanwhile.
	if h.main != nil && leaf.main != w.out {
		return
	}
	st.swap, h.movedAt, leaf.movedAt = nil, o.now, o.now
	o.close(w.old, "its place goes to a host that can relay")
	switch {
	case h.main == w.in:
	case w.in.relayer.spare(o.config.UplinkShare, false).holds(demandOf(w.in.local)):
		o.promote(w.in)
	default:
		o.close(w.in, "its relayer is full")
	}
}
