package session

import (
	"slices"
	"time"

	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/overlay/graph"
	"charms/server/internal/overlay/post"
)

// This file follows which of a host's sessions are its mains.
//
//	Order ─► all open ─► Switched or Shares ─► mains      the host may also switch by itself

// Order tells a host to change its mains, in place of any earlier order.
func (k *Keeper) Order(h *graph.Seat, order graph.Parts) error {
	earlier := h.Order()
	if err := k.g.Order(h, order); err != nil {
		return err
	}
	if h.Node.IsBrowser() {
		return k.g.SetMains(h, order)
	}
	for _, p := range earlier {
		if p.Idle() {
			k.Close(p.Session, "another link opened first")
		}
	}
	shares := &protocol.Shares{Stream: h.Stream.Name}
	for _, p := range order {
		if p.State == graph.Open {
			k.lives[p.ID].deadline = time.Time{}
		}
		switch shares.Mains = append(shares.Mains, protocol.MainShare{Session: p.ID, Share: p.Share}); {
		case p.State != graph.Held && len(order) == 1:
			k.post.Tell(h.Node, &protocol.Assign{Session: p.ID, Role: protocol.Main})
		case len(order) == 1:
			k.Announce(p.Session, graph.Main)
		case p.State == graph.Held:
			k.Announce(p.Session, graph.Candidate)
		}
	}
	if len(order) > 1 {
		k.post.Tell(h.Node, shares)
	}
	k.awaitSwitch(h)
	return nil
}

// awaitSwitch follows the opening of all that a host was ordered to play. Without other mains, it plays them at once.
func (k *Keeper) awaitSwitch(h *graph.Seat) {
	order := h.Order()
	switch {
	case len(order) == 0 || !order.AllOpen():
	case len(h.Mains()) == 0:
		_ = k.g.SetMains(h, order) // the graph took them as an order
	case k.lives[order[0].ID].deadline.IsZero():
		k.allow(k.lives[order[0].ID], switchWithin)
	}
}

// dropOrder gives up on a host that has not switched.
func (k *Keeper) dropOrder(h *graph.Seat) {
	order := h.Order()
	_ = k.g.Order(h, nil) // no order is always in order
	for _, p := range order {
		if p.Share > h.Mains().Of(p.Session) {
			k.avoid(p.Session, 10*time.Second, "the host could not play from it")
		}
		if p.Idle() {
			k.Close(p.Session, "the host did not switch to it")
		}
	}
}

// Switched takes in that a host now plays one session.
func (k *Keeper) Switched(n *graph.Node, m *protocol.Switched) {
	k.played(n, []protocol.MainShare{{Session: m.To, Share: graph.Whole}}, m.From, m.Cause, m.Pause)
}

// Shared takes in what a host now plays of each of its mains.
func (k *Keeper) Shared(n *graph.Node, m *protocol.Shares) {
	k.played(n, m.Mains[:min(len(m.Mains), int(graph.Whole))], 0, m.Cause, m.Pause)
}

func (k *Keeper) played(n *graph.Node, told []protocol.MainShare, from protocol.SessionID, cause protocol.Cause, pause time.Duration) {
	var mains graph.Parts
	for _, main := range told {
		// One that the server has closed meanwhile leaves a share missing.
		if s := k.Find(n, main.Session); s != nil && s.Host.Node == n && s.Role() != graph.Fill {
			mains = append(mains, graph.Part{Session: s, Share: main.Share})
		}
	}
	if len(mains) == 0 {
		return
	}
	h, to := mains[0].Host, mains[0]
	old := h.Mains()
	for _, p := range mains {
		if p.State != graph.Open {
			k.markOpen(n, p.Session, &protocol.SessionState{})
		}
		if int(p.Share)-int(old.Of(p.Session)) > int(to.Share)-int(old.Of(to.Session)) {
			to = p
		}
	}
	left := slices.DeleteFunc(slices.Clone(old), func(p graph.Part) bool { return mains.Of(p.Session) > 0 })
	if s := k.Find(n, from); len(left) == 0 && s != nil && s.Host == h && mains.Of(s) == 0 {
		left = graph.Parts{{Session: s}} // it switched while the server was away
	}
	if k.g.SetMains(h, mains) != nil {
		return
	}
	event := live.Event{
		Kind: live.EventFailover, Stream: h.Stream.Name, From: h.LostMain, To: to.Relayer.Node.Name,
		Cause: protocol.Cause(post.Clip(string(cause))), Pause: min(max(pause, 0), 24*time.Hour),
	}
	h.LostMain = ""
	for _, p := range left {
		event.From = p.Relayer.Node.Name
		switch cause {
		case protocol.CauseSilence, protocol.CauseStarved, protocol.CauseLeaving:
			k.suspect(p.Relayer.Node)
		}
	}
	if cause == protocol.CauseMoved {
		event.Kind = live.EventMove
	} else if len(left) > 0 {
		h.MovedAt = k.g.Now
	}
	if event.From != "" || from != 0 {
		k.post.Record(k.g.Now, n, event)
	}
}

// Exchange opens the links of an exchange. Nothing is let go before all are open.
func (k *Keeper) Exchange(x *graph.Exchange) {
	x.Taker.Stream.Exchange = x
	for _, p := range slices.Concat(x.Takes, x.Gets) {
		if p.State == graph.Held {
			k.Announce(p.Session, graph.Candidate)
		}
	}
	k.StepExchange(x.Taker)
}

// StepExchange carries out or gives up the exchange that a seat is part of, once either is due.
func (k *Keeper) StepExchange(s *graph.Seat) {
	x := s.Stream.Exchange
	if !x.Involves(s) {
		return
	}
	links, held := slices.Concat(x.Takes, x.Gets), x.Giver.Mains()
	sound := x.Taker.Node.Present() && (x.Giver.Node.Ready || x.Gets == nil) &&
		!slices.ContainsFunc(links, func(p graph.Part) bool { return p.State == graph.Closed }) &&
		!slices.ContainsFunc(x.Takes, func(p graph.Part) bool { return held.Of(x.Giver.UpFrom(p.Relayer)) != p.Share })
	if sound && !links.AllOpen() {
		return
	}
	s.Stream.Exchange = nil
	k.g.Stirred.Add(s.Stream)
	k.g.Touch(x.Taker)
	k.g.Touch(x.Giver)
	// The giver asks the taker for what it misses meanwhile.
	if sound && (x.Gets == nil || k.Order(x.Giver, x.Gets) == nil) {
		x.Taker.MovedAt, x.Giver.MovedAt = k.g.Now, k.g.Now
		for _, p := range held {
			if x.Gets.Of(p.Session) == 0 {
				k.Close(p.Session, "its place goes to "+x.Taker.Node.Name)
			}
		}
		if len(x.Giver.Order()) > 0 {
			_ = k.g.SetMains(x.Giver, x.Gets) // the graph took them as an order
		}
		if k.Order(x.Taker, x.Takes) == nil {
			return
		}
	}
	for _, p := range links {
		if p.Idle() && p.Role() == graph.Candidate {
			k.Close(p.Session, "the places cannot be exchanged after all")
		}
	}
}
