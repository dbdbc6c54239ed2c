package overlay

import (
	"fmt"
	"reflect"
	"slices"
	"time"

	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/live"
)

const (
	// assumedRate stands in until a dish has heard the stream.
	assumedRate protocol.Rate = 1_000_000
	// The bounds of a rate that a node reports keep sums and quotients in range.
	minRate protocol.Rate = 8_000
	maxRate protocol.Rate = 1_000_000_000_000
	// rateHold keeps a stream's rate through a rain fade or a still picture.
	rateHold = 30 * time.Second
)

type stream struct {
	name  protocol.StreamName
	media protocol.Media
	// rate is 0 until known; lowSince is set while the dishes report less.
	rate     protocol.Rate
	lowSince time.Time
	// sounding is set while some dish hears it.
	sounding bool
	since    time.Time
	// ended says why it is held off the air, or is empty.
	ended string

	seats, dishes set[*seat]
	feeders       feeders
	queue         queue
	// serveAt is the earliest time at which the queue is served again.
	serveAt time.Time
	// opening counts the hosts whose first main is being opened, each of which may bring room.
	opening int
	limit   depthLimit
	swap    *swap
}

// cost is what one host takes of an uplink.
func (st *stream) cost() protocol.Rate {
	if st.rate == 0 {
		return assumedRate
	}
	return st.rate
}

func (st *stream) onAir() bool { return st.dishes.len() > 0 && st.ended == "" }

// occasion is how an Offer came.
type occasion int

const (
	announced occasion = iota // by itself, as news
	repeated                  // in a Resume
	carried                   // just after a start, in a Resume with open sessions of the stream
)

// offer takes in an Offer.
func (o *Overlay) offer(n *node, m *protocol.Offer, how occasion) {
	if !m.Source {
		if s := n.seat(m.Stream); s != nil && s.wants() {
			s.offered, s.offeredAt = true, o.now
			o.beginTrial(s)
			o.refresh(n)
			o.touch(s)
		}
		return
	}
	if n.acts != protocol.RoleRelayer {
		o.refuse(n, m.Stream, protocol.CodeForbidden, "this node may not publish streams: ask the admin for a relayer invite")
		return
	}
	if err := m.Media.Check(); err != nil {
		o.refuse(n, m.Stream, protocol.CodeMalformed, "the stream's description cannot be used: "+err.Error())
		return
	}
	s := o.admit(n, m.Stream)
	if s == nil || !o.settleConflict(s, m.Media, how) {
		return
	}
	st, fresh := s.stream, !s.source
	if st.dishes.len() == 0 || !fresh && !reflect.DeepEqual(s.media, m.Media) || !st.media.Same(m.Media) {
		o.describe(st, m.Media)
	}
	if s.rate == 0 && m.Rate > 0 {
		s.report.Health = "" // its last report of silence is out of date
	}
	s.media, s.rate = m.Media, min(max(m.Rate, 0), maxRate)
	if fresh {
		s.carried = how == carried
		o.dishArrives(st)
		o.addSource(s)
	}
	wasSounding := st.sounding
	o.settleRate(st)
	if how == announced && (fresh || st.sounding && !wasSounding) {
		o.putOnAir(st)
	}
}

// admit returns the node's seat in a stream, or refuses it.
func (o *Overlay) admit(n *node, name protocol.StreamName) *seat {
	if err := name.Check(); err != nil {
		o.refuse(n, "", protocol.CodeMalformed, err.Error())
		return nil
	}
	if !n.allows(name) {
		o.refuse(n, name, protocol.CodeForbidden, fmt.Sprintf("this node's invite does not cover the stream %q: ask the admin for one that does", name))
		return nil
	}
	s := o.seatOf(n, name)
	if s == nil {
		o.refuse(n, name, protocol.CodeForbidden, fmt.Sprintf("a node can take part in at most %d streams", maxSeats))
	}
	return s
}

func (o *Overlay) refuse(n *node, name protocol.StreamName, code protocol.ErrorCode, reason string) {
	if name.Check() != nil {
		name = ""
	}
	o.send(n, &protocol.Error{Code: code, Reason: reason, Stream: name})
	o.record(n, live.Event{Kind: live.EventRefused, Stream: name, Detail: reason})
}

// settleConflict reports whether a dish may offer the stream with this media.
// It may not against another that is connected or still has sessions, unless
// it alone has carried sessions over a restart.
func (o *Overlay) settleConflict(s *seat, media protocol.Media, how occasion) bool {
	st := s.stream
	if st.media.Same(media) {
		return true
	}
	conflict := func(loser, winner *seat) {
		o.refuse(loser.node, st.name, protocol.CodeConflict, fmt.Sprintf(
			"%s already offers %q with other tracks or codecs: use the same source, or another name with --stream", winner.node.Name, st.name))
	}
	for _, other := range st.dishes.items {
		present := other.node.online || len(other.ups)+other.downs.len() > 0
		if other != s && present && (how != carried || other.carried) {
			conflict(s, other)
			o.withdraw(s)
			return false
		}
	}
	for _, other := range st.dishes.copied() {
		if other != s {
			conflict(other, s)
			o.vacate(other, "the stream now has other media")
		}
	}
	return true
}

// describe changes a stream's media, and tells the hosts that hold it.
func (o *Overlay) describe(st *stream, media protocol.Media) {
	known := len(st.media.Tracks) > 0
	if reflect.DeepEqual(st.media, media) {
		return
	}
	st.media = media
	for _, s := range st.seats.items {
		if known && !s.source && len(s.ups) > 0 {
			o.send(s.node, &protocol.Describe{Stream: st.name, Media: media})
		}
	}
}

func (o *Overlay) addSource(s *seat) {
	st := s.stream
	for _, up := range slices.Clone(s.ups) {
		if !up.fill {
			o.close(up, s.node.Name+" now has a source of its own")
		}
	}
	s.source, s.offered = true, true
	st.dishes.add(s)
	if st.dishes.len() == 1 && st.ended == "" {
		st.since = o.now
		o.record(s.node, live.Event{Kind: live.EventOnAir, Stream: st.name})
	}
	o.stopWaiting(s)
	o.reroot(s)
	o.refresh(s.node)
	o.touch(s)
	o.stirred.add(st)
}

func (o *Overlay) dropSource(s *seat) {
	if !s.source {
		return
	}
	st := s.stream
	s.source, s.offered, s.rate, s.media = false, false, 0, protocol.Media{}
	st.dishes.remove(s)
	o.closeAll(s, s.node.Name+" no longer offers the stream")
	o.dishGoes(s)
	if st.dishes.len() == 0 && st.ended == "" {
		o.record(s.node, live.Event{Kind: live.EventOffAir, Stream: st.name, Detail: "its last source is gone"})
	}
	o.reroot(s)
	o.settleRate(st)
}

func (o *Overlay) withdraw(s *seat) {
	o.dropSource(s)
	s.offered = false
	o.refresh(s.node)
	o.touch(s)
}

// settleRate follows the best of the dishes: up at once, and down only after
// rateHold. Small changes are ignored, since each alters every relayer's room.
func (o *Overlay) settleRate(st *stream) {
	var best protocol.Rate
	for _, dish := range st.dishes.items {
		if dish.hears() {
			best = max(best, dish.rate, minRate)
		}
	}
	rate, sounding := st.rate, best > 0
	switch {
	case best > rate+rate/20:
		rate, st.lowSince = best, time.Time{}
	case !sounding || best > rate-rate/10:
		st.lowSince = time.Time{}
	default:
		st.lowSince = when.Sooner(st.lowSince, o.now)
		if o.reached(st.dishes.items[0], st.lowSince.Add(rateHold)) {
			rate, st.lowSince = best, time.Time{}
		}
	}
	if rate == st.rate && sounding == st.sounding {
		return
	}
	st.rate, st.sounding, st.limit = rate, sounding, depthLimit{}
	for _, s := range st.seats.items {
		s.troubleFrom = time.Time{}
		o.refresh(s.node)
		if s.main != nil && s.main.relayer.overloaded(o.config.UplinkShare) {
			o.touch(s)
		}
	}
}
