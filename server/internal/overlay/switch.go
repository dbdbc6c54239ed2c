package overlay

import (
	"time"

	"charms/protocol"
	"charms/server/internal/live"
)

// This file follows which of a host's sessions is its main.
//
//	promote ─► next ─► open ─► Switched ─► main      the host may also switch by itself

// setFeeds sets a host's main and the session that is to replace it. Any
// other that was either becomes a backup.
func (o *Overlay) setFeeds(h *seat, main, next *session) {
	st, changed := h.stream, main != h.main
	if h.main == nil && h.next != nil {
		st.opening--
	}
	if main == nil && next != nil {
		st.opening++
	}
	h.main, h.next = main, next
	for _, s := range h.ups {
		if s == main || s == next {
			s.candidate = false
		}
		if s != next && s.state == protocol.Active {
			s.deadline = time.Time{}
		}
		o.book(s)
	}
	if changed {
		h.troubleFrom, h.mainRetry, h.backupRetry = time.Time{}, retry{}, retry{}
		if main == nil {
			h.depthSince = o.now
		} else {
			o.stopWaiting(h)
		}
		o.reroot(h)
		o.refresh(h.node)
	}
	o.touch(h)
}

// promote makes a session the one that is to become the host's main.
func (o *Overlay) promote(s *session) {
	o.setFeeds(s.host, s.host.main, s)
	if !s.announced {
		o.announce(s)
		return
	}
	o.send(s.host.node, &protocol.Assign{Session: s.id, Role: protocol.Main})
	if s.state == protocol.Active {
		o.awaitSwitch(s)
	}
}

// awaitSwitch follows the opening of a host's next main. Without another, it plays at once.
func (o *Overlay) awaitSwitch(s *session) {
	if s.host.main == nil {
		o.setFeeds(s.host, s, nil)
	} else {
		o.setDeadline(s, switchWithin)
	}
}

// switched takes in that a host has changed its main.
func (o *Overlay) switched(to *session, m *protocol.Switched) {
	h := to.host
	if to.fill {
		return
	}
	if to.state != protocol.Active {
		o.markOpen(to, hostEnd, &protocol.SessionState{})
	}
	from, old := h.lostMain, h.main
	if s := o.sessions[m.From]; old == to && s != nil && s.host == h {
		old = s // it switched while the server was away
	}
	if old != nil && old != to {
		from = old.relayer.node.Name
		switch m.Cause {
		case protocol.CauseSilence, protocol.CauseStarved, protocol.CauseLeaving:
			o.suspectNode(old.relayer.node)
		}
		if m.Cause != protocol.CauseMoved {
			h.movedAt = o.now
		}
	}
	next := h.next
	if next == to {
		next = nil
	}
	o.setFeeds(h, to, next)
	h.lostMain = ""
	if from == "" && m.From == 0 {
		return
	}
	event := live.Event{
		Kind: live.EventFailover, Stream: h.stream.name, From: from, To: to.relayer.node.Name,
		Cause: protocol.Cause(clip(string(m.Cause))), Pause: min(max(m.Pause, 0), 24*time.Hour),
	}
	if m.Cause == protocol.CauseMoved {
		event.Kind = live.EventMove
	}
	o.record(h.node, event)
}
