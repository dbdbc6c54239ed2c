package relay

import (
	"cmp"
	"slices"
	"time"

	"charms/peer/internal/merge"
	"charms/protocol"
)

const (
	// healthMemory is how long a loss colours a stream's health.
	healthMemory = 4 * time.Second
	// offAir is the pause after which a stream counts as silent.
	offAir = 2 * time.Second
)

// counters are a stream's running totals.
type counters struct {
	packets, received, relayed int64
	loss                       protocol.LossCount
	repairedAt, lostAt         time.Time
	narrowAt                   time.Time
}

// Standing is a stream's state at this node.
type Standing struct {
	// StreamReport holds totals since the node took the stream up.
	protocol.StreamReport
	// Since tells one taking-up of a name from the next.
	Since  time.Time
	Media  protocol.Media
	Source bool
	// Main and Backup name the relayers of open links.
	Main, Backup string
	// Total sums the causes of loss.
	Total protocol.LossCount
}

// Standings describes every stream that the node holds, by name.
func (e *Engine) Standings() []Standing {
	now := e.lock()
	defer e.unlock()
	var all []Standing
	for _, s := range e.streams {
		all = append(all, s.standing(now))
	}
	slices.SortFunc(all, func(a, b Standing) int { return cmp.Compare(a.Stream, b.Stream) })
	return all
}

func (s *liveStream) standing(now time.Time) Standing {
	st := Standing{Since: s.began, Media: s.media, Source: s.dish != nil, Total: s.loss, StreamReport: protocol.StreamReport{
		Stream: s.name, Health: s.health(now), Rate: s.rate(),
		Packets: s.packets, ReceivedBytes: s.received, RelayedBytes: s.relayed, Viewers: len(s.readers),
		Dish: s.tally.Count(merge.Dish), Socket: s.tally.Count(merge.Socket),
		Path: s.tally.Count(merge.Path), Congestion: s.tally.Count(merge.Congestion),
	}}
	for _, p := range s.pulls {
		switch {
		case !p.open:
		case p == s.main:
			st.Main, st.RTT, st.Jitter, st.Loss = p.peerName, p.gauge.rtt, p.gauge.jitter, p.gauge.loss()
		case p.role == protocol.Backup && p.alive(now):
			st.Backup = p.peerName
		}
	}
	return st
}

func (s *liveStream) noteLoss(now time.Time) {
	loss := s.tally.Total()
	if loss.Repaired > s.loss.Repaired {
		s.repairedAt = now
	}
	if loss.Unrepaired > s.loss.Unrepaired {
		s.lostAt = now
		if s.main != nil && s.main.gauge.narrow(now) {
			s.narrowAt = now
		}
	}
	s.loss = loss
}

// hopUnrepaired counts the packets that links lost for good.
func (s *liveStream) hopUnrepaired() int64 {
	return s.tally.Count(merge.Path).Unrepaired + s.tally.Count(merge.Congestion).Unrepaired
}

func (s *liveStream) health(now time.Time) protocol.Health {
	switch {
	case now.Sub(s.log.Newest()) > offAir:
		return protocol.Silent
	case now.Sub(s.narrowAt) < healthMemory:
		return protocol.Narrow
	case now.Sub(s.lostAt) < healthMemory, s.dual && s.outdone(s.bestHelper(now), now):
		return protocol.Degraded
	case now.Sub(s.repairedAt) < healthMemory:
		return protocol.Repairing
	}
	return protocol.Healthy
}
