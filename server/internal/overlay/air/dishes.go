package air

import (
	"cmp"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"time"

	"charms/internal/when"
	"charms/protocol"
	"charms/server/internal/live"
	"charms/server/internal/overlay/graph"
	"charms/server/internal/overlay/post"
)

const (
	// minRate keeps quotients in range.
	minRate protocol.Rate = 8_000
	// rateHold keeps a stream's rate through a rain fade or a still picture.
	rateHold = 30 * time.Second
)

// occasion is how an Offer came.
type occasion struct {
	// news is unset in a Resume. carried is set in one that brings open sessions of the stream, just after a start.
	news, carried bool
}

// Offer takes in an Offer that has come by itself.
func (a *Seats) Offer(n *graph.Node, m *protocol.Offer) { a.offer(n, m, occasion{news: true}) }

func (a *Seats) offer(n *graph.Node, m *protocol.Offer, how occasion) {
	if !m.Source {
		if s := n.Seat(m.Stream); s != nil && s.Wants() {
			s.OfferedAt = when.Sooner(s.OfferedAt, a.g.Now)
			a.g.Refresh(n)
			a.g.Touch(s)
		}
		return
	}
	if n.Acts != protocol.RoleRelayer {
		a.refuse(n, m.Stream, protocol.CodeForbidden, "this node may not publish streams: ask the admin for a relayer invite")
		return
	}
	if err := m.Media.Check(); err != nil {
		a.refuse(n, m.Stream, protocol.CodeMalformed, "the stream's description cannot be used: "+err.Error())
		return
	}
	s := a.admit(n, m.Stream)
	if s == nil || !a.settleConflict(s, m, how) {
		return
	}
	st, fresh := s.Stream, s.Source == nil
	if st.Dishes.Len() == 0 || !fresh && !reflect.DeepEqual(s.Source.Media, m.Media) || !st.Media.Same(m.Media) {
		a.describe(st, m.Media)
	}
	if fresh {
		a.addSource(s, how)
	}
	if s.Source.Rate == 0 && m.Rate > 0 {
		s.Report.Health = "" // its last report of silence is out of date
	}
	s.Source.Offer = protocol.Offer{
		Media: m.Media, Rate: min(max(m.Rate, 0), graph.MaxRate),
		Fault: post.Clip(m.Fault), MissingTracks: min(max(m.MissingTracks, 0), protocol.MaxTracks),
		ListedTracks: min(max(m.ListedTracks, 0), protocol.MaxTracks),
	}
	wasSounding := st.Sounding
	a.Listen(st)
	if how.news && (fresh || st.Sounding && !wasSounding) {
		a.PutOnAir(st.Name)
	}
}

// settleConflict reports whether a dish may offer the stream with this media.
// It may not against another that is connected or still has sessions, unless
// it alone has carried sessions over a restart, or it alone hears MPEG-TS that
// the others wrap otherwise: dishes of the first release leave its RTP on.
func (a *Seats) settleConflict(s *graph.Seat, m *protocol.Offer, how occasion) bool {
	st := s.Stream
	if st.Media.Same(m.Media) {
		return true
	}
	conflict := func(loser, winner *graph.Seat) {
		a.refuse(loser.Node, st.Name, protocol.CodeConflict, fmt.Sprintf(
			"%s already offers %q with other tracks or codecs: use the same source, or another name with --stream", winner.Node.Name, st.Name))
	}
	others := slices.DeleteFunc(slices.Clone(st.Dishes.Items()), func(dish *graph.Seat) bool { return dish == s })
	for _, other := range others {
		present := other.Node.Online || len(other.Ups())+len(other.Downs()) > 0
		relieves := m.Rate > 0 && !other.Hears() && isTS(m.Media) && isTS(st.Media)
		if present && !relieves && (!how.carried || other.Source.Carried) {
			conflict(s, other)
			a.Withdraw(s)
			return false
		}
	}
	for _, other := range others {
		conflict(other, s)
		a.Vacate(other, "the stream now has other media")
	}
	return true
}

func isTS(media protocol.Media) bool {
	const payloadType = 33
	return len(media.Tracks) == 1 && (media.Tracks[0].Bare || slices.ContainsFunc(media.Tracks[0].Formats, func(f protocol.Format) bool {
		return f.PayloadType == payloadType || strings.EqualFold(f.Encoding, "MP2T")
	}))
}

// describe changes a stream's media, and tells the hosts that hold it.
func (a *Seats) describe(st *graph.Stream, media protocol.Media) {
	news := len(st.Media.Tracks) > 0 && !reflect.DeepEqual(st.Media, media)
	st.Media = media
	for _, s := range st.Seats.Items() {
		if news && s.Source == nil && len(s.Ups()) > 0 {
			a.post.Tell(s.Node, &protocol.Describe{Stream: st.Name, Media: media})
		}
	}
}

func (a *Seats) addSource(s *graph.Seat, how occasion) {
	st := s.Stream
	// An ended stream comes back for a new broadcast, and otherwise stays ended.
	if a.Endings.Of(a.g.Now, st.Name).Reason != "" {
		a.Endings.LapseAt(st.Name, time.Time{})
	} else if st.Dishes.Len() == 0 {
		a.PutOnAir(st.Name)
	}
	for _, up := range slices.Clone(s.Ups()) {
		if up.Role() != graph.Fill {
			a.keeper.Close(up, s.Node.Name+" now has a source of its own")
		}
	}
	st.Waiting.Remove(s)
	a.g.SetSource(s, &graph.Source{Carried: how.carried})
	a.g.Stirred.Add(st)
	if st.Dishes.Len() == 1 && st.Ended == "" {
		st.Since = a.g.Now
		a.post.Record(a.g.Now, s.Node, live.Event{Kind: live.EventOnAir, Stream: st.Name})
		for _, h := range st.Waiting.Items() {
			a.g.Due.Add(h, a.g.Now.Add(h.Node.Spread(time.Second))) // those that the queue does not serve learn the new cause
		}
	}
}

// Withdraw takes back a seat's Offer.
func (a *Seats) Withdraw(s *graph.Seat) {
	st := s.Stream
	s.OfferedAt = time.Time{}
	a.g.Refresh(s.Node)
	if a.g.Touch(s); s.Source == nil {
		return
	}
	a.keeper.CloseAll(s, s.Node.Name+" no longer offers the stream")
	a.g.SetSource(s, nil)
	if a.Listen(st); st.Dishes.Len() > 0 {
		return
	}
	// An ending has no last spell after a dish that said it stops.
	if a.Endings.LapseAt(st.Name, a.g.Now); !s.Node.Leaving {
		a.Endings.LapseAt(st.Name, a.g.Now.Add(live.EndingLasts))
	}
	if st.Ended == "" {
		a.post.Record(a.g.Now, s.Node, live.Event{Kind: live.EventOffAir, Stream: st.Name, Detail: "its last source is gone"})
	}
}

// countLacking adds the tracks that only other dishes list to those that each misses of its own.
func (a *Seats) countLacking(st *graph.Stream) {
	most := 0
	for _, dish := range st.Dishes.Items() {
		most = max(most, dish.Source.ListedTracks)
	}
	for _, dish := range st.Dishes.Items() {
		source := dish.Source
		if lacks := min(source.MissingTracks+most-cmp.Or(source.ListedTracks, most), protocol.MaxTracks); lacks != source.Lacks {
			source.Lacks = lacks
			a.g.Changed(dish.Node)
		}
	}
}

// Listen sums up what a stream's dishes hear. The rate follows the best of
// them: up at once, and down only after rateHold. Small changes are ignored,
// since each alters every relayer's room.
func (a *Seats) Listen(st *graph.Stream) {
	var best protocol.Rate
	fewest := protocol.MaxTracks
	a.countLacking(st)
	for _, dish := range st.Dishes.Items() {
		if dish.Hears() {
			best = max(best, dish.Source.Rate, minRate)
		}
		if dish.Hears() && dish.Node.Present() && dish.Node.Unfit() == "" {
			fewest = min(fewest, dish.Source.Lacks)
		}
	}
	rate, sounding := st.Rate, best > 0
	switch {
	case best > rate+rate/20:
		rate, st.LowSince = best, time.Time{}
	case !sounding || best > rate-rate/10:
		st.LowSince = time.Time{}
	case !st.LowSince.IsZero() && a.g.Now.Sub(st.LowSince) >= rateHold:
		rate, st.LowSince = best, time.Time{}
	default:
		st.LowSince = when.Sooner(st.LowSince, a.g.Now)
		a.g.Due.Add(st.Dishes.Items()[0], st.LowSince.Add(rateHold))
	}
	if fewest != st.FewestMissing {
		st.FewestMissing = fewest
		for _, dish := range st.Dishes.Items() {
			a.g.Changed(dish.Node)
		}
	}
	if rate == st.Rate && sounding == st.Sounding {
		return
	}
	st.Rate, st.Sounding = rate, sounding
	for _, s := range st.Seats.Items() {
		s.TroubleFrom = time.Time{}
		if a.g.Refresh(s.Node); s.Node.Overbooked(0) {
			a.g.WakeHosts(s.Node, a.g.Now)
		}
	}
}
