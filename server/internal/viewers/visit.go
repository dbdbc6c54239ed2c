package viewers

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"charms/internal/contain"
	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/store"
)

// visit is one browser, for as long as its signalling connection stands.
type visit struct {
	service *Service
	term    *term
	page    page
	grant   *grant

	// placements and fromPeers are filled under the service's lock.
	placements chan live.Placement
	fromPeers  chan fromPeer
	// counted is how the visit shows in the views. The service's lock guards it.
	counted store.Audience

	leaf live.Leaf
	// planned is set once the planner has the leaf, which is not before its stream is on air.
	planned   bool
	placement live.Placement
	links     links
	programme []item
}

// fromPeer is a link's answer or, without one, its end.
type fromPeer struct {
	link   *link
	answer *protocol.WebRTC
}

func (s *Service) newVisit(t *term, p page, g *grant, from netip.Addr) *visit {
	const peerWords = 8 // an answer and an end for each link, and to spare
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastLeaf++
	v := &visit{
		service: s, term: t, page: p, grant: g, leaf: live.Leaf{ID: s.lastLeaf, Addr: from},
		placements: make(chan live.Placement, 1), fromPeers: make(chan fromPeer, peerWords),
	}
	v.links.visit = v
	s.visits[v.leaf.ID] = v
	return v
}

// run returns why the visit ended, which is a refusal if the page is to be told.
func (v *visit) run() error {
	defer v.end()
	ctx, stop := context.WithCancelCause(v.term.ctx)
	defer stop(nil)
	signals := make(chan fromPage)
	v.term.workers.Go(func() {
		stop(contain.Run(nil, "a browser's visit", func() error { return v.listen(ctx, signals) }))
	})

	v.send(toPage{STUN: v.service.config.STUN()})
	v.showProgramme()
	review, pulse := time.NewTicker(reviewEvery), time.NewTicker(pulseEvery)
	defer review.Stop()
	defer pulse.Stop()
	for {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-v.grant.valid.Done():
			return context.Cause(v.grant.valid)
		case m := <-signals:
			if err := v.handlePage(m); err != nil {
				return err
			}
		case v.placement = <-v.placements:
			v.arrange()
		case word := <-v.fromPeers:
			v.handlePeer(word)
		case <-review.C:
			v.showProgramme()
			v.arrange()
		case <-pulse.C:
			v.send(toPage{})
		}
	}
}

func (v *visit) listen(ctx context.Context, signals chan<- fromPage) error {
	for {
		m, err := v.page.receive(v.term.ctx) // the end of its context would close the connection before a refusal is sent
		if err != nil {
			return err
		}
		select {
		case signals <- m:
		case <-ctx.Done():
			return nil
		}
	}
}

func (v *visit) send(m toPage) { v.page.send(v.term.ctx, m) }

func (v *visit) end() {
	v.links.closeAll()
	if v.planned {
		v.term.overlay.RemoveLeaf(v.leaf.ID)
	}
	v.service.mu.Lock()
	defer v.service.mu.Unlock()
	delete(v.service.visits, v.leaf.ID)
}

func (v *visit) showProgramme() {
	if items := v.service.programme.shownTo(v.term, v.grant); v.programme == nil || !slices.Equal(items, v.programme) {
		v.programme = items
		v.send(toPage{Programme: items})
	}
	if !v.planned {
		v.plan()
	}
}

// plan gives the planner the leaf as it is now.
func (v *visit) plan() {
	if !v.planned && slices.ContainsFunc(v.programme, func(it item) bool { return it.OnAir && it.Stream == v.leaf.Stream }) {
		v.planned = true
		v.count(nil)
	}
	if v.planned {
		v.term.overlay.SetLeaf(v.leaf)
	}
}

// arrange makes the links those of the placement, and tells the page if they have changed.
func (v *visit) arrange() {
	if v.planned && v.links.follow(v.placement, time.Now()) {
		v.send(toPage{Links: v.links.orders()})
	}
}

func (v *visit) handlePage(m fromPage) error {
	if w := m.Watch; w != nil {
		// A page stays with its first stream.
		if w.Stream.Check() != nil || !v.grant.allows(w.Stream) || v.leaf.Stream != "" && w.Stream != v.leaf.Stream {
			return refusedStream
		}
		v.leaf.Stream, v.leaf.NoPeers, v.leaf.Fallback = w.Stream, w.NoPeers, w.Fallback || w.NoPeers
		v.plan()
	}
	switch l := v.links.find(m.Link); {
	case l == nil:
	case m.Offer != nil:
		l.offer(*m.Offer)
	case m.Failed:
		v.fail(l)
	case m.Playing:
		v.count(l)
		if m.Switched && l.node == v.placement.Backup {
			v.term.overlay.LeafSwitched(v.leaf.ID, l.node)
		}
	}
	return nil
}

func (v *visit) handlePeer(word fromPeer) {
	switch l := word.link; {
	case v.links.find(l.number) == nil:
	case word.answer != nil:
		v.send(toPage{Link: l.number, Answer: word.answer})
	default:
		v.fail(l)
	}
}

// fail gives a link up. The planner's answer, or else the next review, replaces it.
func (v *visit) fail(l *link) {
	v.links.close(l)
	if l.retired.IsZero() {
		v.term.overlay.LeafFailed(v.leaf.ID, l.node)
	}
}

// count notes which link plays, or with nil that none does.
func (v *visit) count(playing *link) {
	v.links.playing = playing
	counted := store.Audience{Stream: v.leaf.Stream, Invite: v.grant.invite.ID}
	if playing != nil {
		counted.Node = playing.node
	}
	v.service.mu.Lock()
	defer v.service.mu.Unlock()
	v.counted = counted
}
